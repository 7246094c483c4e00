"""What is printed and written once a plan's jobs are done."""

from collections import Counter
from pathlib import Path

from stitchrl.cli.sweep.compose import SweepPlan
from stitchrl.core.text import aligned
from stitchrl.reports.page import Page
from stitchrl.reports.sweep import warnings_of, write_report
from stitchrl.reports.text import coloured, lines_of
from stitchrl.results.job import REPORT, Job
from stitchrl.results.summary import settings_of, table_notes, table_of

MOST_WARNINGS = 5


def sum_up(plan: SweepPlan, name: str) -> list[Path]:
    """Gives the files that belong to the sweep as a whole."""
    done = [job for job in plan.jobs if not job.error]
    if not done:
        return []
    if len(done) > 1 or not done[0].result["verdict"]:
        settings = settings_of(plan.jobs)
        print(aligned(table_of(settings)), *table_notes(settings), sep="\n")
    if len(done) == 1:
        for line in lines_of(done[0].result):
            print(coloured(line))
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
    from stitchrl.reports.paper import write_paper
    from stitchrl.tasks.paper import aistats_table, landscape

    return write_paper(folder, page, settings_of(jobs), landscape(), aistats_table())
