"""One run's result as a few plain lines."""

from collections.abc import Sequence
from typing import Any

from stitchrl.core.text import aligned, printable
from stitchrl.reports.loop_figures import comparison_table, cost_in_words, loop_notes


def verdict_lines(word: str, reasons: list[str]) -> list[str]:
    return [f"Verdict: {word}", *(f"  - {printable(reason)}" for reason in reasons)]


def saving_line(share: float, interval: Sequence[float | None]) -> str:
    low, high = ("?" if end is None else f"{end:.0%}" for end in interval)
    return f"Estimated saving: {share:.0%} of the logged cost (95% interval {low} to {high})."


def lines_of(result: dict[str, Any]) -> list[str]:
    """From the fields of result.json."""
    lines = [printable(line) for line in result.get("equations") or []]
    for loop in result.get("loops", []):
        lines += ["", aligned(comparison_table(loop, result["time_unit"], result["is_clone"]))]
        lines += map(printable, loop_notes(loop, result["time_unit"]))
    if "loops" in result:
        lines += [printable(cost_in_words(result)), ""]
    if result["verdict"]:
        lines += verdict_lines(result["verdict"], result["reasons"])
    if result.get("improvement") is not None and not result.get("is_clone"):
        lines.append(saving_line(result["improvement"], result["improvement_interval"]))
    if risk := result["risk"]:
        word = "met" if risk["met"] else "NOT met"
        leeway = " within risk.tolerance" if risk["met"] and risk["value"] > risk["limit"] else ""
        lines.append(f"The limit is {word}{leeway}: {risk['measure']} {risk['value']:.4g} against {risk['limit']:.4g}.")
    if tail := result.get("tail"):
        error = "-" if result["standard_error"] is None else f"{result['standard_error']:.3g}"
        lines.append(
            f"Standard error {error}. The worst {tail['share']:.0%} of the trajectories start at "
            f"{tail['value_at_risk']:.5g} (VaR) and average {tail['cvar']:.5g} (CVaR)."
        )
    if bounds := result.get("bounds"):
        constants = bounds["lipschitz"].items()
        listed = (f"{name} {c['value']:.3g}{' (estimated)' * c['estimated']}" for name, c in constants)
        lines.append(f"Lipschitz constants: {', '.join(listed)}.")
        if not bounds["failed"]:
            low, high = bounds["interval"]
            lines.append(
                f"With probability {1 - bounds['eta']:g} the untruncated cost is in [{low:.5g}, {high:.5g}]. "
                f"Lemma 1: {bounds['lemma1']:.3g}. Lemma 2: {bounds['lemma2_corrected']:.3g} corrected, "
                f"{bounds['lemma2_as_printed']:.3g} as printed."
            )
    return lines
