"""What is printed and written once a plan's jobs are done."""

from collections import Counter
from pathlib import Path
from typing import Any

from stitchrl.cli.plan import Plan
from stitchrl.core.text import aligned, printable
from stitchrl.outputs.job import REPORT, Job
from stitchrl.outputs.page import Page
from stitchrl.outputs.summary import settings_of, table_of
from stitchrl.outputs.sweep_report import warnings_of, write_report

MOST_WARNINGS = 5


def sum_up(plan: Plan, name: str) -> list[Path]:
    """Gives the files that belong to the sweep as a whole."""
    done = [job for job in plan.jobs if not job.error]
    if not done:
        return []
    print(aligned(table_of(settings_of(plan.jobs))))
    if len(done) > 1:
        print("Each figure is the mean over the seeds, ± its 95% interval.")
    else:
        _print_details(done[0].result)
    warnings = warnings_of(done)
    if len(done) == 1:
        warnings -= Counter(done[0].result.get("reasons", []))
    for warning, count in warnings.most_common(MOST_WARNINGS):
        print(f"warning: {warning}" + (f" ({count} of {len(done)} jobs)" if len(done) > 1 else ""))
    if len(warnings) > MOST_WARNINGS:
        print(f"{len(warnings) - MOST_WARNINGS} more warnings are in the jobs' result.json.")
    files = []
    if plan.is_sweep:
        page = Page(f"Sweep {name}")
        page.text(" ".join(plan.arguments), "pre")
        if done[0].config["report"]["paper"]:
            files += _redraw_paper(plan.root, page, plan.jobs)
        files += write_report(plan.root, name, plan.jobs, page)
    print(f"Results: {plan.root}", flush=True)
    if (plan.root / REPORT).exists():
        print(f"Report: {plan.root / REPORT}", flush=True)
    return files


def _redraw_paper(folder: Path, page: Page, jobs: list[Job]) -> list[Path]:
    from stitchrl.outputs.paper_report import write_paper
    from stitchrl.tasks.paper import aistats_table, landscape

    return write_paper(folder, page, settings_of(jobs), landscape(), aistats_table())


def _print_details(result: dict[str, Any]) -> None:
    for line in result.get("equations") or []:
        print(printable(line))
    if result["verdict"]:
        print(f"Verdict: {result['verdict']}", *map(printable, result["reasons"]), sep="\n  - ")
    if risk := result["risk"]:
        word = "met" if risk["met"] else "NOT met"
        leeway = " within risk.tolerance" if risk["met"] and risk["value"] > risk["limit"] else ""
        print(f"The limit is {word}{leeway}: {risk['measure']} {risk['value']:.4g} against {risk['limit']:.4g}.")
    if tail := result.get("tail"):
        error = "-" if result["standard_error"] is None else f"{result['standard_error']:.3g}"
        print(
            f"Standard error {error}. The worst {tail['share']:.0%} of the trajectories start at "
            f"{tail['value_at_risk']:.5g} (VaR) and average {tail['cvar']:.5g} (CVaR)."
        )
    if bounds := result.get("bounds"):
        constants = bounds["lipschitz"].items()
        listed = (f"{name} {c['value']:.3g}{' (estimated)' * c['estimated']}" for name, c in constants)
        print(f"Lipschitz constants: {', '.join(listed)}.")
        if not bounds["failed"]:
            low, high = bounds["interval"]
            print(
                f"With probability {1 - bounds['eta']:g} the untruncated cost is in [{low:.5g}, {high:.5g}]. "
                f"Lemma 1: {bounds['lemma1']:.3g}. Lemma 2: {bounds['lemma2_corrected']:.3g} corrected, "
                f"{bounds['lemma2_as_printed']:.3g} as printed."
            )
