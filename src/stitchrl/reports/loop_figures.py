"""A loop's figures in an engineer's words, for the terminal and for the page."""

from typing import Any

from stitchrl.core.text import duration, rounded
from stitchrl.data.names import unit_in
from stitchrl.results.job import POLICY, alternative_file

APPROXIMATE = 0.98  # of the action's moves; a PID that explains less is only near the running controller


def _figure(value: float | None, digits: int = 3) -> str:
    """result.json has null for infinity."""
    return "none" if value is None or not abs(value) < float("inf") else rounded(value, digits)


def response_in_words(response: dict[str, Any], unit: str) -> str:
    per = {"s": "second", "samples": "sample"}.get(unit, f"unit of {unit}")
    is_integrating = response["gain"] is None
    parts = [
        f"integrating, at {rounded(response['slope'])} a {per}"
        if is_integrating
        else f"gain {rounded(response['gain'])}"
    ]
    if lags := [duration(lag, unit) for lag in response["lags"]]:
        parts.append(f"time constant{'s' * (len(lags) > 1)} {' and '.join(lags)}")
    if resonance := response["resonance"]:
        parts.append(f"natural period {duration(resonance['period'], unit)} with damping {resonance['damping']:.2f}")
    parts.append(f"dead time {duration(response['dead_time'], unit)}")
    if lead := response["lead"]:
        parts.append(f"{'an inverse response' if lead < 0 else 'a lead'} of {duration(abs(lead), unit)}")
    if slopes := response["valve_slopes"]:
        parts.append(f"a curved valve ({slopes[0]:.2f} to {slopes[1]:.2f} times that gain)")
    if response["stiction"]:
        parts.append(f"stiction {rounded(response['stiction'], 2)}")
    return ", ".join(parts)


def tuning_rows(tunings: list[dict[str, Any] | None], unit: str) -> list[list[str]]:
    """A label, then a cell for each tuning."""
    time = "sample" if unit == "samples" else unit
    labels = {"Kc": "Standard form: Kc", "Ti": f"  Ti ({unit})", "Td": f"  Td ({unit})"}
    labels |= {"Kp": "Parallel form: Kp", "Ki": f"  Ki (1/{time})", "Kd": f"  Kd ({unit})"}
    labels |= {"setpoint_weight": "Set-point weight b"}
    known = [tuning for tuning in tunings if tuning]
    if any(tuning["Kd"] for tuning in known):
        labels |= {"filter_time": f"Derivative filter ({unit})", "derivative_weight": "Set-point weight in D"}
    rows = [
        [label, *(_figure(tuning[key], 4) if tuning else "-" for tuning in tunings)] for key, label in labels.items()
    ]
    for name in dict.fromkeys(name for tuning in known for name in tuning["feedforward"]):
        cells = (_figure(tuning["feedforward"].get(name, 0), 4) if tuning else "-" for tuning in tunings)
        rows.append([f"Feed-forward from {name}", *cells])
    acting = (
        "-" if not t or not (t["Kp"] or t["Ki"]) else "reverse" if (t["Kp"] or t["Ki"]) > 0 else "direct"
        for t in tunings
    )
    return [*rows, ["Controller action", *acting]]


def typed_rows(tunings: list[dict[str, Any] | None], unit: str) -> list[list[str]]:
    """The same without the parallel form."""
    rows = [row for row in tuning_rows(tunings, unit) if not row[0].startswith(("Parallel", "  Ki", "  Kd"))]
    return [[label.removeprefix("Standard form:").strip(), *cells] for label, *cells in rows]


def with_unit(name: str, units: dict[str, str]) -> str:
    return f"{name} ({units[name]})" if name in units and not unit_in(name) else name


def margin_rows(sides: list[dict[str, Any]]) -> list[list[str]]:
    labels = {
        "peak_sensitivity": "Peak sensitivity Ms",
        "gain_margin": "Gain margin",
        "phase_margin": "Phase margin (°)",
    }
    if not any(side["margins"] for side in sides):
        return []
    return [[label, *(_margin(side["margins"], key) for side in sides)] for key, label in labels.items()]


def performance_rows(loop: dict[str, Any], sides: list[dict[str, Any]]) -> list[list[str]]:
    """Error and travel in the log's units. Each side after the first also gets its change from the first."""
    rows, units = [], loop.get("units", {})
    for key, label, column in (("rms_error", "RMS error", loop["state"]), ("travel", "Travel", loop["action"])):
        first, *others = (side[key] for side in sides)
        changes = (rounded(value) + (f" ({value / first - 1:+.0%})" if first else "") for value in others)
        rows.append([f"{label} of {with_unit(column, units)}", rounded(first), *changes])
    return rows


def _margin(margins: dict[str, Any] | None, key: str) -> str:
    if not margins:
        return "-"
    return "unstable" if _figure(margins["peak_sensitivity"]) == "none" else _figure(margins[key])


def choices_table(result: dict[str, Any], number: int) -> list[list[str]]:
    """One loop's running tuning, beside the new one and any alternatives."""
    loop, others = result["loops"][number], result.get("alternatives", {})
    offers = {} if result["is_clone"] else {"new": (loop["new"], result["verdict"], POLICY)}
    offers |= {name: (own["loops"][number], own["verdict"], alternative_file(name)) for name, own in others.items()}
    sides = [loop["old"], *(side for side, _, _ in offers.values())]
    tunings = [side["tuning"] for side in sides]
    rows = [[f"{loop['state']} by {loop['action']}", "running", *offers]]
    rows += tuning_rows(tunings, result["time_unit"]) if any(tunings) else []
    rows += margin_rows(sides) + performance_rows(loop, sides)
    if others:
        rows += [
            [label, "-", *(offer[part] for offer in offers.values())] for part, label in ((1, "Verdict"), (2, "File"))
        ]
    return rows


def loop_notes(loop: dict[str, Any], unit: str) -> list[str]:
    notes = [f"Response found: {response_in_words(loop['response'], unit)}."] if loop["response"] else []
    if loop["old"]["tuning"] is None:
        notes.append("No PID explains the logged actions, so no running tuning is shown.")
    elif loop["old"]["explained"] < APPROXIMATE:
        notes.append(
            f"The running tuning is approximate: it explains {loop['old']['explained']:.0%} of the action's moves."
        )
    return notes


def cost_in_words(result: dict[str, Any]) -> str:
    period, unit = result["period"], result["time_unit"]
    row = "" if unit == "samples" else f" A row is {duration(period, unit)}."
    return (
        f"The cost counts each squared move of the action {result['move_penalty']:g} times (recipe.move_penalty).{row}"
    )
