"""Whether the block, as it was given or recovered, explains the log."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.core.errors import InputError
from stitchrl.core.text import duration, rounded
from stitchrl.data.historian import Kind
from stitchrl.data.schema import Schema
from stitchrl.estimators import Counterfactual
from stitchrl.estimators.response.closed_loop.fitting import agrees
from stitchrl.estimators.response.closed_loop.simulation import BlockTuning
from stitchrl.estimators.response.scenarios import declared_tuning
from stitchrl.policies.block import Block
from stitchrl.policies.forms import FORMS, MINUTE
from stitchrl.tasks.retune.baseline import Baseline
from stitchrl.tasks.retune.checks import is_unknown
from stitchrl.tasks.retune.historian_checks import are_rows_too_slow
from stitchrl.tasks.verdict import Check, doubt, fault, merit

TIME_UNITS = {"seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "milliseconds": 1e-3}
DOUBTFUL_MATCH, HOPELESS_MATCH = 1.4, 3.0  # factors between the running tuning's replayed cost and the logged one
WILD_FACTOR = 2.0  # between the gain that was given and the log's, which is the whole of a usual gain margin
USUAL_MOVES = 0.9  # the quantile at which moves are cut off
WELL_EXPLAINED = 0.85  # of the action's moves. With less, what the rows missed may have misled the fit
NOTABLE_LAG = 0.1  # of the loop's own pace; a shorter lag between the tags is not worth a word
ROUGH_TUNING = "estimated from rows that hide part of what the block saw, so its numbers can be a third off or more."


def check_block(baseline: Baseline, schema: Schema, loop: int) -> list[Check]:
    estimator, action = baseline.estimator, schema.action[loop]
    if estimator.running.is_open[loop] and estimator.blocks[loop].running and not baseline.is_recognised[loop]:
        return [
            doubt(
                "The running tuning that was given would not hold the response that was found, so one of them is "
                "wrong. Check block.running, or add some set-point steps in automatic to the log."
            )
        ]
    if estimator.running.is_open[loop] or not np.ptp(estimator.log.actions[:, loop]):
        return []
    if not baseline.is_recognised[loop] or baseline.scenario.explained[loop] < WELL_EXPLAINED:
        given = "The block that was given does not explain" if estimator.blocks[loop].running else "No PID explains"
        return [
            doubt(
                f"{given} how {action} moves, so the log's rows may not be what the controller saw and did. Check that "
                "the tags are the block's own, and whether an override or other logic acts on it."
            )
        ]
    if _is_rough_likeness(baseline, loop):
        return [
            doubt(
                f"A PID explains only {baseline.scenario.explained[loop]:.0%} of how {action} moves, and no simulated "
                "block matches the log. The block may have a gap or a filter, or the tag may be a position feedback. "
                "Give block.scan and block.running."
            )
        ]
    quirks = _quirks_in_words(estimator, schema, loop) if is_running_known(baseline, loop) else ()
    return [*_check_declared(baseline, action, loop), *map(merit, quirks)]


def _is_rough_likeness(baseline: Baseline, loop: int) -> bool:
    """Whether the running tuning rests only on a regression that the rows do not quite bear out."""
    estimator, running = baseline.estimator, baseline.estimator.running
    is_borne_out = baseline.scenario.is_closed_loop or running.is_exact[loop] or running.is_faithful[loop]
    return not (is_borne_out or estimator.blocks[loop].running or estimator.is_rehearsed or is_unknown(estimator, loop))


def is_running_known(baseline: Baseline, loop: int) -> bool:
    """Whether the running tuning may be shown. A fit that the rows cannot bear out, or that replays amiss, may not."""
    estimator, scenario = baseline.estimator, baseline.scenario
    running, is_declared = estimator.running, estimator.blocks[loop].running is not None
    if not baseline.is_recognised[loop]:
        return False
    if running.is_open[loop]:
        return True  # as it was declared
    if not (scenario.is_closed_loop or is_declared or running.is_sure[loop]):
        return False
    if running.is_exact[loop]:
        return True
    is_explained = scenario.explained[loop] >= WELL_EXPLAINED
    return is_explained and not (are_rows_too_slow(estimator, loop) or check_replay(baseline))


def _check_declared(baseline: Baseline, action: str, loop: int) -> list[Check]:
    estimator, scenario = baseline.estimator, baseline.scenario
    block, period, gains = estimator.blocks[loop], estimator.log.clock.period, scenario.running.at(loop)
    kp, ki, kd, weight = (float(part) for part in gains[:4])
    if not estimator.running.proves_scan[loop] and is_unknown(estimator, loop):
        return []  # too little is known to accuse the block
    pace = scenario.best.own(loop).response_time - 1 + scenario.scan
    found = BlockTuning(kp, ki, kd, weight, 1.0)

    def explains(other: Block, time_unit: float = 1.0, factor: float = 1.0) -> bool:
        declared = declared_tuning(other, period / time_unit, kp)
        assert declared is not None
        scaled = BlockTuning(factor * declared.kp, factor * declared.ki, factor * declared.kd, weight, 1.0)
        return agrees(found, scaled, scenario.scan, pace)

    if isinstance(block.setpoint_weight, float) and not np.ptp(estimator.log.setpoints[:, loop]):
        found = found._replace(setpoint_weight=(weight := block.setpoint_weight))  # no step shows it
    is_weight_off = isinstance(block.setpoint_weight, float) and not agrees(
        found, found._replace(setpoint_weight=block.setpoint_weight), 0, pace
    )
    if block.running is None or explains(block):
        if is_weight_off:
            return [
                doubt(
                    f"{action} answers the set point with a weight of {weight:.2g}, and not the "
                    f"{block.setpoint_weight:g} that the block was taken to have. Check block.setpoint_weight."
                )
            ]
        return [merit(f"The block's running tuning explains how {action} moves.")] if block.running else []
    given = ", ".join(f"{number:g}" for number in block.running)
    problem = f"The running tuning {given} in the {block.form} form does not explain how {action} moves."
    for other in _other_forms(block):
        if explains(other):
            return [fault(f"{problem} It does in the {other.form} form. Give block={other.form}.")]
    for other in (block, *_other_forms(block)):
        own = FORMS[other.form]
        unit = "minutes" if own.units[2] == "min" else "seconds" if own.needs_seconds else "the log's unit of time"
        for name, seconds in TIME_UNITS.items():
            if explains(other, seconds / (MINUTE if unit == "minutes" else 1)):
                where = "" if other is block else f" in the {other.form} form"
                return [fault(f"{problem} It does{where} if its times are in {name}. Give them in {unit}.")]
    declared = declared_tuning(block, period, kp)
    assert declared is not None
    factor = (kp + ki * pace) / (declared.kp + declared.ki * pace)
    if explains(block, factor=factor):
        return [fault(f"{problem} {_other_scale(block, action, factor)}")]
    standard = kp, period * kp / ki if ki else math.inf, period * kd / kp + 0.0
    shown = block.shown(*standard)
    first, second, third = FORMS[block.form if shown else "standard"].labels
    numbers = ", ".join(map(rounded, shown or standard))
    # New numbers would be as far off as these are, once they were typed in.
    return [
        (doubt if 1 / WILD_FACTOR < factor < WILD_FACTOR else fault)(
            f"{problem} The log shows a {first}, {second} and {third} of {numbers}. Check the block, and whether it "
            "was retuned since."
        )
    ]


def _other_forms(block: Block) -> Iterator[Block]:
    """The same maker's, and then the textbook's. Another maker's could match only by chance."""
    sizes, maker = [abs(number or 0) for number in block.running or ()], FORMS[block.form].maker
    kin = [name for name, form in FORMS.items() if maker and form.maker == maker]
    for name in (*kin, *(name for name, form in FORMS.items() if form.base == name)):
        try:
            if name != block.form:
                yield replace(block, form=name, running=sizes, setpoint_weight=None)
        except InputError:  # these numbers mean nothing in that form
            continue


def _other_scale(block: Block, action: str, factor: float) -> str:
    """What would multiply the block's gain by this `factor`."""
    form = FORMS[block.form]
    if form.uses_span and block.span:
        return (
            f"It does with a span of about {rounded(block.span / factor, 2)}, and not {block.span:g}. Check "
            f"block.span, and that {action} spans {block.action_span:g}."
        )
    if form.uses_action_span and block.action_span:
        return (
            f"It does if {action} spans about {rounded(block.action_span * factor, 2)}, and not "
            f"{block.action_span:g}. Give block.action_span."
        )
    return (
        f"It does if its gain is multiplied by {rounded(factor, 2)}, as when the gain is in percent of span or is a "
        f"proportional band. Give the block's own form with block.span, or the gain in units of {action} for each "
        "unit of error."
    )


def _quirks_in_words(estimator: Counterfactual, schema: Schema, loop: int) -> Iterator[str]:
    clock, model, rows = estimator.log.clock, estimator.scenario.models[loop], estimator.rows
    state, action, quirks, historian = schema.state[loop], schema.action[loop], model.quirks, model.historian
    per, least = "a second" if clock.unit == "s" else "a unit of time", NOTABLE_LAG * model.plant.response_time

    def time(length: float) -> str:
        return duration(abs(length) * clock.period, clock.unit)

    counted = "That lag counts in the margins."
    if quirks.measurement_filter > least:
        yield f"The block filters {state} over about {time(quirks.measurement_filter)}, after it is logged. {counted}"
    if historian.action_lag > least:
        yield (
            f"{action} lags the block's output by about {time(historian.action_lag)}, as a position feedback does. "
            + counted
        )
    allowed = "The fit allows for it."
    if abs(skew := historian.skew + rows.early[loop]) > least or rows.early[loop]:
        side = "early" if skew > 0 else "late"
        yield f"The tags have a skew: {state} is stamped about {time(skew)} {side} against {action}. {allowed}"
    if rows.late[loop]:
        yield f"{action} is logged with a delay of {time(rows.late[loop])} against the other tags. {allowed}"
    replayed = "The replay does the same, but exported code does not."
    if quirks.setpoint_ramp:
        ramp = rounded(quirks.setpoint_ramp / clock.period, 2)
        yield f"The block ramps its set point at about {ramp} {per}. {replayed}"
    if quirks.rate_limit:
        yield f"{action} has a rate limit of about {rounded(quirks.rate_limit / clock.period, 2)} {per}. {replayed}"
    if quirks.gap:
        yield f"The block has a gap: it ignores an error below about {rounded(quirks.gap, 2)}. {replayed}"


def check_replay(baseline: Baseline) -> list[Check]:
    """The running tuning, replayed and passed through the historian, must cost about what the log did."""
    scenario, log = baseline.scenario, baseline.replay.log
    is_compared = log.is_logged & scenario.is_as_run
    if not baseline.is_recognised.all() or log.cost or not is_compared.any():
        return []
    # Compression and a duty in whole rows drop the action's small moves, so then only the errors can be compared.
    shows_moves = np.array([loop.recordings.action.kind is Kind.EVERY_ROW for loop in scenario.loops])
    shows_moves &= not log.is_duty

    def sizes(measured: Array, actions: Array) -> Array:
        """Of the errors, of the moves, and of the usual moves, which the edge of an override cannot rule."""
        errors, moves = ((log.setpoints - measured) ** 2)[is_compared], log.changes(actions)[is_compared] ** 2
        usual = np.minimum(moves, np.quantile(moves, USUAL_MOVES, axis=0))
        return np.array([errors.sum(), (shows_moves * moves).sum(), (shows_moves * usual).sum()]) + 1e-300

    replayed, logged = sizes(*scenario.as_exported(baseline.running_trace)), sizes(log.measured, log.actions)
    weights = np.array([1, baseline.replay.move_penalty, 0])
    ratio = replayed @ weights / (logged @ weights)
    moves = min(replayed[1:] / logged[1:], key=lambda factor: abs(math.log(factor)))
    if (mismatch := max(ratio, 1 / ratio)) <= DOUBTFUL_MATCH:
        if max(moves, 1 / moves) <= HOPELESS_MATCH:
            return []
        return [
            doubt(
                f"Replayed, the running tuning moves the action {rounded(math.sqrt(moves), 2)} times as much as the "
                "log shows, so the block is not what it seems. It may have a filter, or the tag may be a position "
                "feedback."
            )
        ]
    grade = doubt if mismatch <= HOPELESS_MATCH else fault
    return [
        grade(
            f"Replayed, the running tuning costs {rounded(ratio, 2)} times what the log shows, so something acts on "
            "the loop that the replay lacks, such as an override or a set-point ramp."
        )
    ]


def assumptions(estimator: Counterfactual) -> list[str]:
    """What was taken for granted of a block that was not described."""
    clock, scans = estimator.log.clock, [scenario.scan for scenario in estimator.scenarios]
    if estimator.scan is not None or (scans == [1.0] and all(block.running for block in estimator.blocks)):
        return []
    row, fast = (duration(scan * clock.period, clock.unit) for scan in (1.0, min(scans)))
    if len(scans) > 1:
        assumed = (
            f"The block's scan was not given, so the tuning must hold both at a scan of {row} and at one of {fast}."
        )
    elif scans[0] < 1:
        assumed = f"The log shows that the block scans faster than its rows, so a scan of {fast} was assumed."
    else:
        return ["The log shows that the block scans once a row. Give block.running to have its numbers checked."]
    return [
        f"{assumed} Give block.scan and block.running: the tuning can then be firmer, the saving is surer, and "
        "exported code runs at that scan."
    ]
