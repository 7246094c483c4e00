"""The report of a retuned loop."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.policies import Policy
from stitchrl.reports.charts import COLOURS, GREY, NEW, OLD, TARGET, Chart, Series
from stitchrl.reports.loop_figures import (
    choices_table,
    cost_in_words,
    loop_notes,
    performance_rows,
    typed_rows,
    with_unit,
)
from stitchrl.reports.page import Page
from stitchrl.reports.trend import rows_a_point, time_unit, trend_of
from stitchrl.reports.verdict import add_saving, add_verdict

if TYPE_CHECKING:
    from stitchrl.tasks.retune.evidence import Evidence

STEP_POINTS = 400  # about one to a pixel
WIDEST_OLD = 12  # times the new tuning's swing, past which an unstable old one leaves the chart
CHOICE_COLOURS = {"running": OLD, "gentler": COLOURS[2], "new": NEW, "firmer": COLOURS[3]}


def loop_page(result: dict[str, Any], policy: Policy, evidence: "Evidence") -> Page:
    loops, units = result["loops"], policy.origin.units
    page = Page("Retuning " + ", ".join(f"{loop['state']} by {loop['action']}" for loop in loops))
    with page.answers():
        add_verdict(page, result)
        _add_gain(page, result)
        _add_settings(page, result)
    page.heading("What would it have done?" if evidence.replayed else "What did the loop do?")
    for number, loop in enumerate(loops):
        page.trend(trend_of(evidence, number, (with_unit(loop["state"], units), with_unit(loop["action"], units))))
    page.text(_trend_note(evidence), kind="note")
    if evidence.steps:
        _add_steps(page, result, evidence, units)
    if result.get("alternatives"):
        _add_choices(page, result, units)
    page.heading("What the log showed")
    for number, loop in enumerate(loops):
        page.items(f"{loop['state']}: {note}" for note in loop_notes(loop, result["time_unit"]))
        if not result.get("alternatives"):
            page.table(choices_table(result, number))
    page.text(
        "The cost is the squared error plus a charge for moving the action. " * evidence.has_usual_cost
        + cost_in_words(result)
    )
    return page


def _add_gain(page: Page, result: dict[str, Any]) -> None:
    with page.answer("How much better is it?"):
        add_saving(page, result)
        names = ["old"] if result["is_clone"] else ["old", "new"]
        rows = [row for loop in result["loops"] for row in performance_rows(loop, [loop[name] for name in names])]
        page.table([["", *["logged", "new"][: len(names)]], *rows])
        page.text("RMS error is the typical distance from the set point. Travel adds up all the moves.", kind="note")


def _add_settings(page: Page, result: dict[str, Any]) -> None:
    with page.answer("What do I type in?"):
        if result["is_clone"] or result["verdict"] == "unsupported":
            page.text("Nothing", kind="headline")
            page.text(
                "Leave the tuning as it is."
                + " Run the test that is advised here, and fit that log." * bool(result["tests"])
            )
            return
        for loop in result["loops"]:
            page.table(
                [
                    [loop["action"], "running", "new"],
                    *typed_rows([loop["old"]["tuning"], loop["new"]["tuning"]], result["time_unit"]),
                ]
            )
        page.text(
            "Kc is in units of the action for each unit of error. The parallel form is below.",
            kind="note",
        )


def _trend_note(evidence: "Evidence") -> str:
    note = "Drag across a chart to zoom, and double-click to see it all."
    if evidence.replayed:
        note = (
            "Blue is the same log, with the same set points, loads and noise, replayed under the new tuning. "
            f"Its band spans every plant response that the log leaves plausible. Rows in manual are left out. {note}"
        )
    if (size := rows_a_point(evidence.log)) > 1:
        note += f" The log is long, so only the lowest and highest of each {size:,} rows are drawn."
    return note


def _add_steps(page: Page, result: dict[str, Any], evidence: "Evidence", units: dict[str, str]) -> None:
    page.heading("How does it answer a step?")
    page.text("These run on the response that fits the log best, without noise, limits or a sticking valve.")
    for number, (loop, steps) in enumerate(zip(result["loops"], evidence.steps, strict=True)):
        page.charts(_step_charts(loop, number, steps, result, units))


def _step_charts(
    loop: dict[str, Any], number: int, steps: Any, result: dict[str, Any], units: dict[str, str]
) -> Iterator[Chart]:
    state, action = loop["state"], loop["action"]
    titles = {"setpoint": f"The set point of {state} rises by 1", "load": f"A load acts like 1 more of {action}"}
    for part, column in enumerate((state, action)):
        for kind, traces in steps.items():
            new = traces["new"][part][:, number]
            rows = np.unique(np.linspace(0, len(new) - 1, STEP_POINTS).astype(int))
            label, length = time_unit(len(new) * result["period"], result["time_unit"])
            times, series = rows * result["period"] / length, []
            if part == 0:
                series.append(
                    Series("set point", times, (rows > 0) * (kind == "setpoint"), style="dashed", colour=TARGET)
                )
            if "old" in traces:
                series.append(Series("running", times, _within(traces["old"][part][rows, number], new), colour=OLD))
            series.append(Series("new", times, new[rows], colour=NEW))
            title = titles[kind] + (f": what {action} does" if part else "")
            yield Chart(title, label, f"change in {with_unit(column, units)}", series)


def _within(old: Array, new: Array) -> Array:
    has_left = np.maximum.accumulate(abs(old)) > WIDEST_OLD * abs(new).max()
    return np.where(has_left, np.nan, old) if abs(old[-len(old) // 4 :]).max() > WIDEST_OLD * abs(new).max() else old


def _add_choices(page: Page, result: dict[str, Any], units: dict[str, str]) -> None:
    page.heading("Do I want it gentler or firmer?")
    page.text(
        "A gentler tuning spares the valve and leaves more room for the plant to change. A firmer one holds the set "
        "point more tightly. The peak sensitivity Ms measures that room: 1.4 is very robust, and over 2 tends to ring."
    )
    for name in {"gentler", "firmer"} - result["alternatives"].keys():
        page.text(f"No {name} tuning was found that differs usefully from the new one.")
    for number, loop in enumerate(result["loops"]):
        sides = {"running": loop["old"], "new": loop["new"]}
        sides |= {name: other["loops"][number] for name, other in result["alternatives"].items()}
        line = [sides[name] for name in ("gentler", "new", "firmer") if name in sides]
        series = [Series("", [side["travel"] for side in line], [side["rms_error"] for side in line], colour=GREY)]
        series += [
            Series(name, [sides[name]["travel"]], [sides[name]["rms_error"]], style="points", colour=colour)
            for name, colour in CHOICE_COLOURS.items()
            if name in sides
        ]
        axes = f"travel of {with_unit(loop['action'], units)}", f"RMS error of {with_unit(loop['state'], units)}"
        with page.within("div", "charts"):
            page.table(choices_table(result, number))
            page.charts([Chart("Error against travel: nearer the bottom left is better", *axes, series)])
    page.items(
        (
            f"{name.capitalize()}: {text}"
            for name, other in result["alternatives"].items()
            for text in other["objections"]
        ),
        "objections",
    )
    page.text("To get one as code for a PLC or in C, export its file:")
    page.text("stitchrl export policy.json loop.st\nstitchrl export policy.json loop.c", "pre")
