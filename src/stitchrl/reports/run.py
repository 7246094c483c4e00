"""One run's report.html."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from stitchrl.core.arrays import some
from stitchrl.estimators import Backtest
from stitchrl.policies import Policy
from stitchrl.reports.charts import COLOURS, GREY, Chart, Series
from stitchrl.reports.loop_figures import comparison_table, cost_in_words, loop_notes
from stitchrl.reports.page import Page
from stitchrl.reports.sweep import CHART_POINTS, CURVES
from stitchrl.results.job import thinned
from stitchrl.tasks.outcome import Outcome

if TYPE_CHECKING:
    from stitchrl.tasks.from_log.judging import Evidence

MOST_COLUMNS = 4
MEANINGS = {
    "supported": "the log backs this policy. Still, try it with care before you rely on it.",
    "doubtful": "this policy may well be better, but the log does not show it.",
    "unsupported": "the log cannot support an improvement.",
}


def run_report(outcome: Outcome) -> str:
    result, policy, evidence, page = outcome.result, outcome.policy, outcome.evidence, Page("stitchrl run")
    if word := result["verdict"]:
        page.text(f"{word.capitalize()}: {MEANINGS[word]}", kind=word)
    reasons = result.get("reasons", [])
    page.items(reasons + [warning for warning in result["warnings"] if warning not in reasons])
    if "loops" in result:
        _add_loops(page, result, evidence)
        return page.html()
    _add_costs(page, result)
    if evidence:
        page.heading("Stitched trajectories")
        page.text("Each coloured line is one run of the policy, stitched from held-out rows. The log is grey.")
        page.charts(_trajectories(evidence, policy))
        _add_backtest(page, evidence.backtest, [*policy.schema.state, "cost"])
    page.heading("The policy")
    page.text(f"Family {policy.family}, with {policy.theta.size} parameter(s). It is saved in policy.json.")
    for equation in result["equations"] or []:
        page.text(equation, "pre")
    if evidence:
        page.charts(_responses(policy, evidence))
    steps = thinned(len(outcome.history["iteration"]), CHART_POINTS)
    if len(steps) > 1:
        page.heading("The search")
        curves = {key: outcome.history[key][steps] for key in CURVES if key in outcome.history}
        page.charts(
            Chart(CURVES[key], "iteration", key, [Series("", steps, y)]) for key, y in curves.items() if y.any()
        )
    page.heading("Derived settings")
    page.table([["key", "value"], *([key, _shown(value)] for key, value in result["settings"].items())])
    return page.html()


def _add_loops(page: Page, result: dict[str, Any], evidence: Any) -> None:
    log, unit = evidence.replay.log, result["time_unit"]
    rows = some(np.arange(len(log)), 2000)
    page.text(cost_in_words(result))
    for i, loop in enumerate(result["loops"]):
        page.heading(f"{loop['state']} by {loop['action']}")
        page.table(comparison_table(loop, unit, result["is_clone"]))
        page.items(loop_notes(loop, unit))
        times, trace = log.times[rows] - log.times[0], evidence.trace
        measured = {"set point": log.setpoints, "logged": log.measured, "replayed": trace.measured}
        trends = {loop["state"]: measured, loop["action"]: {"logged": log.actions, "replayed": trace.actions}}
        page.charts(
            Chart(name, unit, name, [Series(label, times, values[rows, i]) for label, values in lines.items()])
            for name, lines in trends.items()
        )


def _shown(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_shown, value))}]"
    return f"{value:.5g}" if isinstance(value, float) else "-" if value is None else str(value)


def _add_costs(page: Page, result: dict[str, Any]) -> None:
    settings, checks = result["settings"], result.get("checks")
    page.heading("Cost")
    page.text(
        f"Over {settings['estimator.horizon']} steps, discounted by {settings['estimator.gamma']:.4g}. Lower is better."
    )
    rows = [["", "cost", "95% interval"]]
    if checks:
        costs = [
            ("this policy, estimated", result["cost"], checks["cost_ci95"]),
            ("the logged behaviour", checks["behaviour_cost"], checks["behaviour_ci95"]),
            ("gain, from the same starts", checks["gain"], checks["gain_ci95"]),
        ]
        rows += [[name, f"{mean:.5g}", f"{mean - half:.5g} to {mean + half:.5g}"] for name, mean, half in costs]
    else:
        rows = [["", "cost"], ["this policy, estimated", f"{result['cost']:.5g}"]]
    if result["true_cost_truncated"] is not None:
        rows.append(["this policy, on the true system", f"{result['true_cost_truncated']:.5g}"])
    page.table(rows)
    if risk := result["risk"]:
        page.text(f"The {risk['measure']} is {risk['value']:.4g}, against a limit of {risk['limit']:.4g}.")


def _trajectories(evidence: "Evidence", policy: Policy) -> Iterator[Chart]:
    names, measured = policy.schema.state_names + policy.schema.action, len(policy.schema.state)
    pairs = [(i, i + 1) for i in range(min(measured - 1, 2))] + [(measured - 1, policy.state_dim)]
    for across, up in pairs:
        cloud = Series("", evidence.logged[:, across], evidence.logged[:, up], style="cloud", colour=GREY)
        lines = [
            Series("", path[:, across], path[:, up], colour=c)
            for path, c in zip(evidence.stitched, COLOURS, strict=False)
        ]
        yield Chart(f"{names[up]} against {names[across]}", names[across], names[up], [cloud, *lines])
    for column in [*range(min(measured, MOST_COLUMNS)), policy.state_dim]:
        lines = [Series("", np.arange(len(path)), path[:, column]) for path in evidence.stitched]
        yield Chart(f"{names[column]} over time", "step", names[column], lines)


def _add_backtest(page: Page, test: Backtest, names: list[str]) -> None:
    page.heading("Backtest")
    page.text(f"Held-out logged actions, replayed for {test.steps} step(s) on the other rows.")
    rows = zip(names, test.rmse, test.baseline_rmse, strict=True)
    page.table([["column", "RMSE", "RMSE if nothing changes"], *([n, f"{a:.4g}", f"{b:.4g}"] for n, a, b in rows)])
    charts = []
    for column in [*range(min(len(names) - 1, MOST_COLUMNS - 1)), -1]:
        happened = test.observed[:, -1, column]
        ends = np.array([happened.min(), happened.max()])
        series = [
            Series("nothing changes", happened, test.unchanged[:, -1, column], style="cloud", colour=GREY),
            Series("stitched", happened, test.predicted[:, -1, column], style="cloud", colour=COLOURS[0]),
            Series("perfect", ends, ends, style="dashed", colour=COLOURS[1]),
        ]
        charts.append(Chart(f"{names[column]} at the last step", "what happened", "predicted", series))
    page.charts(charts)


def _responses(policy: Policy, evidence: "Evidence") -> Iterator[Chart]:
    """The actions as one state moves over its logged range, steadily through the lags, from a typical state."""
    names, visited = policy.schema.state_names, evidence.stitched[..., : policy.state_dim]
    typical = np.nanmedian(visited.reshape(-1, policy.state_dim), axis=0)
    stride = len(policy.schema.state) + policy.action_dim
    for column, name in enumerate(policy.schema.state[:MOST_COLUMNS]):
        values = np.linspace(evidence.logged[:, column].min(), evidence.logged[:, column].max(), 100)
        states = np.tile(typical, (len(values), 1))
        states[:, [column, *range(len(policy.schema.state) + column, len(names), stride)]] = values[:, None]
        actions = zip(policy.schema.action[: len(COLOURS)], policy(states).T, strict=False)
        series = [Series(action, values, response) for action, response in actions]
        yield Chart(f"Response to {name}, with the rest at their medians", name, "action", series)
