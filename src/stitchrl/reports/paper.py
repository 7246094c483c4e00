"""The paper's figures and tables, as files and as the head of a report."""

import io
from pathlib import Path

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.core.files import write_whole
from stitchrl.reports.charts import Chart, Series
from stitchrl.reports.page import Page
from stitchrl.reports.sweep import curve_charts, mean_line
from stitchrl.results.spreadsheet import csv_text
from stitchrl.results.summary import Setting, interval


def write_paper(
    folder: Path, page: Page, settings: list[Setting], landscape: dict[str, Array], aistats: list[dict[str, float]]
) -> list[Path]:
    charts = _landscape_charts(landscape) | _theta_charts(settings, landscape["theta"][landscape["true"].argmin()])
    page.heading("The paper's figures")
    page.charts(charts.values())
    page.heading("The estimator's first paper (AISTATS 2010)")
    page.text("The median estimated return over 50 batches of n transitions, with p trajectories.")
    page.table([list(aistats[0]), *([f"{value:.5g}" for value in row.values()] for row in aistats)])
    files: dict[str, str | bytes] = {"aistats_2010.csv": csv_text(aistats)}
    for name, chart in charts.items():
        files |= {f"{name}.{kind}": content for kind, content in _rendered(chart).items()}
    for name, content in files.items():
        write_whole(folder / name, content)
    return [folder / name for name in files]


def _landscape_charts(landscape: dict[str, Array]) -> dict[str, Chart]:
    theta = landscape["theta"]
    estimate = Series("MFMC estimate, n = 196: mean of 50 batches, 95% band", theta, *interval(landscape["estimates"]))
    truncated = Series("true cost, cut at T = 20 like the estimate", theta, landscape["truncated"])
    return {
        "true_cost": Chart("True cost", "θ", "J", [Series("", theta, landscape["true"])]),
        "estimated_cost": Chart("The estimate beside the truth", "θ", "J over 20 steps", [truncated, estimate]),
    }


def _theta_charts(settings: list[Setting], best: float) -> dict[str, Chart]:
    charts = {}
    for family in ("mcpg", "mcpn"):
        if members := [s for s in settings if s.jobs[0].parameters.get("algorithm", "").startswith(family)]:
            series = curve_charts(members, mean_line)["theta/0"].series
            optimum = Series(f"least true cost, θ = {best:g}", series[0].x[[0, -1]], [best] * 2, None, "dashed", "#555")
            title = f"{family.upper()}: mean θ over the seeds, in its 95% band"
            charts[f"theta_{family}"] = Chart(title, "iteration", "θ", [*series, optimum])
    return charts


def _rendered(chart: Chart) -> dict[str, bytes]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.6, 3.8), layout="constrained")
    axes = figure.subplots()
    for series, colour in chart.coloured():
        label = series.label.removeprefix("algorithm=").replace("$", r"\$")
        axes.plot(series.x, series.y, "--" if series.style == "dashed" else "-", color=colour, label=label)
        if series.half_width is not None:
            edges = np.subtract(series.y, series.half_width), np.add(series.y, series.half_width)
            axes.fill_between(series.x, *edges, color=colour, alpha=0.2, linewidth=0)
    axes.set(title=chart.title, xlabel=chart.x_label, ylabel=chart.y_label)
    axes.grid(alpha=0.3)
    if any(series.label for series in chart.series):
        axes.legend(fontsize="small")
    buffers = {"png": io.BytesIO(), "pdf": io.BytesIO()}
    for kind, buffer in buffers.items():
        figure.savefig(buffer, format=kind, dpi=130)
    return {kind: buffer.getvalue() for kind, buffer in buffers.items()}
