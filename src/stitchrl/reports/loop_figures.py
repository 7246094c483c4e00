"""A loop's figures in an engineer's words, for the terminal and for the page."""

import math
from collections.abc import Callable

from stitchrl.core.text import duration, rounded
from stitchrl.data.activity import WORDS
from stitchrl.data.names import unit_in
from stitchrl.policies.forms import FORMS, NO_FILTER, Form
from stitchrl.results.job import POLICY, alternative_file
from stitchrl.tasks.retune.result import (
    SETTLING_BAND,
    LoopFigures,
    MarginFigures,
    Performance,
    ResponseFigures,
    Retuning,
    Tuning,
)

APPROXIMATE = 0.98  # of the action's moves; a PID that explains less is only near the running controller


def _figure(value: float, digits: int = 3) -> str:
    return rounded(value, digits) if math.isfinite(value) else "none"


def response_in_words(response: ResponseFigures, unit: str) -> str:
    per = {"s": "second", "samples": "sample"}.get(unit, f"unit of {unit}")
    parts = []
    if response.gain is not None:
        parts.append(f"gain {rounded(response.gain)}")
    elif response.slope is not None:
        parts.append(f"integrating, at {rounded(response.slope)} a {per}")
    if lags := [duration(lag, unit) for lag in response.lags]:
        parts.append(f"time constant{'s' if len(lags) > 1 else ''} {' and '.join(lags)}")
    if resonance := response.resonance:
        parts.append(f"natural period {duration(resonance.period, unit)} with damping {resonance.damping:.2f}")
    parts.append(f"dead time {duration(response.dead_time, unit)}")
    if lead := response.lead:
        parts.append(f"{'an inverse response' if lead < 0 else 'a lead'} of {duration(abs(lead), unit)}")
    if slopes := response.valve_slopes:
        parts.append(f"a curved valve ({slopes[0]:.2f} to {slopes[1]:.2f} times that gain)")
    if response.stiction:
        parts.append(f"stiction {rounded(response.stiction, 2)}")
    return ", ".join(parts)


def tuning_rows(sides: list[Performance], form: str, unit: str) -> list[list[str]]:
    """A label, then a cell for each side's tuning: in the block's own form, and then in one other."""
    time, tunings = "sample" if unit == "samples" else unit, [side.tuning for side in sides]
    standard = [
        _row("Standard form: Kc", tunings, lambda tuning: tuning.Kc),
        _row(f"  Ti ({unit})", tunings, lambda tuning: tuning.Ti),
        _row(f"  Td ({unit})", tunings, lambda tuning: tuning.Td),
    ]
    parallel = [
        _row("Parallel form: Kp", tunings, lambda tuning: tuning.Kp),
        _row(f"  Ki (1/{time})", tunings, lambda tuning: tuning.Ki),
        _row(f"  Kd ({unit})", tunings, lambda tuning: tuning.Kd),
    ]
    own = standard
    if any(side.numbers for side in sides):  # a result that an earlier release stored has none
        own = _number_rows(sides, form, unit, (f"{FORMS[form].title}: ", "  ", "  "))
    return [*own, *(parallel if form == "standard" else standard), *_setting_rows(tunings, FORMS[form], unit)]


def typed_rows(sides: list[Performance], form: str, unit: str) -> list[list[str]]:
    """The same in the block's own form alone."""
    return [*_number_rows(sides, form, unit), *_setting_rows([side.tuning for side in sides], FORMS[form], unit)]


def _number_rows(sides: list[Performance], form: str, unit: str, leads: tuple[str, ...] = ("",) * 3) -> list[list[str]]:
    return [
        [lead + label, *(_figure(side.numbers[place], 6) if side.numbers else "-" for side in sides)]
        for place, (lead, label) in enumerate(zip(leads, FORMS[form].headings(unit), strict=True))
    ]


def _row(label: str, tunings: list[Tuning | None], value_of: Callable[[Tuning], float]) -> list[str]:
    return [label, *(_figure(value_of(tuning), 4) if tuning else "-" for tuning in tunings)]


def _setting_rows(tunings: list[Tuning | None], form: Form, unit: str) -> list[list[str]]:
    known = [tuning for tuning in tunings if tuning]
    rows = [_row(form.weight_label, tunings, lambda tuning: tuning.setpoint_weight)]
    if any(tuning.Kd for tuning in known):
        if form.filter_label:
            rows.append(_row(form.filter_label, tunings, lambda own: own.filter_time / own.Td if own.Td else math.nan))
        elif any(tuning.filter_time * NO_FILTER > 2 * tuning.Td for tuning in known):
            rows.append(_row(f"Derivative filter ({unit})", tunings, lambda tuning: tuning.filter_time))
        rows.append(_row("Set-point weight in D", tunings, lambda tuning: tuning.derivative_weight))
    for name in dict.fromkeys(name for tuning in known for name in tuning.feedforward):
        cells = (_figure(tuning.feedforward.get(name, 0), 4) if tuning else "-" for tuning in tunings)
        rows.append([f"Feed-forward from {name}", *cells])
    return [*rows, [form.direction_label, *(_acting(tuning, form) for tuning in tunings)]]


def _acting(tuning: Tuning | None, form: Form) -> str:
    if tuning is None or not (gain := tuning.Kp or tuning.Ki):
        return "-"
    return form.direction(gain)


def form_note(loop: LoopFigures) -> str:
    """Which block the numbers are for, and what their gain is measured in."""
    form = FORMS[loop.form]
    if form.uses_span:
        scale = f"They take {loop.state} to span {loop.span:g}, and {loop.action} to span {loop.action_span:g}."
    elif form.uses_action_span:
        scale = f"They take {loop.action} to span {loop.action_span:g}."
    else:
        scale = f"The gain is in units of {loop.action} for each unit of {loop.state}."
    return f"The numbers are for the {loop.form} form. {scale}"


def with_unit(name: str, units: dict[str, str]) -> str:
    return f"{name} ({units[name]})" if name in units and not unit_in(name) else name


def margin_rows(sides: list[Performance]) -> list[list[str]]:
    if not any(side.margins for side in sides):
        return []
    labels = ["Peak sensitivity Ms", "Gain margin", "Phase margin (°)"]
    return [list(row) for row in zip(labels, *(_margin_cells(side.margins) for side in sides), strict=True)]


def _margin_cells(margins: MarginFigures | None) -> list[str]:
    if margins is None:
        return ["-"] * 3
    if not math.isfinite(margins.peak_sensitivity):
        return ["unstable"] * 3
    return [_figure(margins.peak_sensitivity), _figure(margins.gain_margin), _figure(margins.phase_margin)]


def step_rows(loop: LoopFigures, sides: list[Performance], unit: str) -> list[list[str]]:
    """What a set-point step and a load would do."""

    def cells(side: Performance) -> list[str]:
        if side.overshoot is None or side.load_peak is None:
            return ["-"] * 3
        settling = "not reached" if side.settling_time is None else duration(side.settling_time, unit)
        return [f"{side.overshoot:.1%}", settling, rounded(side.load_peak)]

    if all(side.overshoot is None for side in sides):
        return []
    labels = ["Overshoot", f"Settling time, to {SETTLING_BAND:.0%}", f"Peak error after a load of 1 in {loop.action}"]
    return [list(row) for row in zip(labels, *map(cells, sides), strict=True)]


def performance_rows(loop: LoopFigures, sides: list[Performance]) -> list[list[str]]:
    """Error and travel in the log's units. Each side after the first also gets its change from the first."""

    def row(label: str, column: str, first: float, *others: float) -> list[str]:
        changes = (rounded(value) + (f" ({value / first - 1:+.0%})" if first else "") for value in others)
        return [f"{label} of {with_unit(column, loop.units)}", rounded(first), *changes]

    return [
        row("RMS error", loop.state, *(side.rms_error for side in sides)),
        row("Travel", loop.action, *(side.travel for side in sides)),
    ]


def choices_table(retuning: Retuning, verdict: str, number: int) -> list[list[str]]:
    """One loop's running tuning, beside the new one, which has this `verdict`, and any alternatives."""
    loop, others = retuning.loops[number], retuning.alternatives or {}
    columns: dict[str, Performance] = {"running": loop.old}
    if not retuning.is_clone:
        columns["new"] = loop.new
    columns |= {name: other.loops[number] for name, other in others.items()}
    sides = list(columns.values())
    rows = [[f"{loop.state} by {loop.action}", *columns]]
    if any(side.tuning for side in sides):
        rows += tuning_rows(sides, loop.form, retuning.time_unit)
    rows += margin_rows(sides) + step_rows(loop, sides, retuning.time_unit) + performance_rows(loop, sides)
    if others:
        rows.append(["Verdict", "-", verdict, *(other.verdict for other in others.values())])
        rows.append(["File", "-", POLICY, *map(alternative_file, others)])
    return rows


def loop_notes(loop: LoopFigures, unit: str) -> list[str]:
    notes = [f"Response found: {response_in_words(loop.response, unit)}."] if loop.response else []
    if FORMS[loop.form].uses_action_span:
        notes.append(form_note(loop))
    if loop.stretches.keys() - {"automatic"}:
        shares = (
            f"{WORDS[key]} {share:.0%}" if share >= 0.005 else f"{WORDS[key]} under 1%"
            for key, share in loop.stretches.items()
        )
        notes.append(f"Its time: {', '.join(shares)}.")
    if loop.old.tuning is None:
        notes.append("The log does not tell which tuning was running, so none is shown.")
    elif loop.old.explained < APPROXIMATE:
        notes.append(f"The running tuning is approximate: it explains {loop.old.explained:.0%} of the action's moves.")
    return notes


def cost_in_words(retuning: Retuning) -> str:
    period, unit = retuning.period, retuning.time_unit
    row = "" if unit == "samples" else f" A row is {duration(period, unit)}."
    if retuning.scan:
        row += f" The block scans every {duration(retuning.scan, unit)}."
    return (
        f"The cost counts each squared move of the action {retuning.move_penalty:g} times (recipe.move_penalty).{row}"
    )
