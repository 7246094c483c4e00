"""What a report needs in order to replay any tuning of a single loop by itself."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.estimators.response.margins import Spectrum
from stitchrl.estimators.response.replay import Replay, Trace
from stitchrl.estimators.response.scenario import AFFORDABLE_STEPS, Scenario
from stitchrl.estimators.response.scenarios import USUAL_FILTER_RATIO
from stitchrl.policies import PIDPolicy, Policy
from stitchrl.policies.block import Block
from stitchrl.policies.pid import Gains
from stitchrl.tasks.outcome import Outcome
from stitchrl.tasks.recipe import Recipe
from stitchrl.tasks.retune.baseline import Baseline
from stitchrl.tasks.retune.comparison import Comparison
from stitchrl.tasks.retune.figures import policy_with
from stitchrl.tasks.retune.freedom import freedom_of
from stitchrl.tasks.retune.judging import Judge
from stitchrl.tasks.retune.logged_steps import logged_steps
from stitchrl.tasks.verdict import Check, has_fault, verdict_of

MOST_ROWS = 20_000  # that a page replays and draws while a slider is dragged


class Yardsticks(NamedTuple):
    """The running tuning on the same rows, against which another is measured."""

    rms_error: float
    travel: float
    unit_costs: Comparison  # for a cost of 1 in every part, so its `costs` are the factors into the log's own terms
    unit_growth: tuple[float, float]  # `Baseline.error_growth` for an error of 1
    gains: Gains | None  # None where no PID was running


class Tryout(NamedTuple):
    """Gains have their time in rows."""

    scenario: Scenario
    replay: Replay
    spectrum: Spectrum
    limits: Array
    rows: Array | None  # of the whole log, that are replayed; None for a day that was made up
    share: float  # of the rows behind the verdict
    running: Yardsticks
    offered: dict[str, tuple[Gains, Policy]]  # by name
    blank: PIDPolicy  # with the log's columns, bounds and ranges, and no verdict
    block: Block
    action_span: float | None
    filter_ratio: float  # these two are for a derivative that the offered tunings lack
    derivative_weight: float
    recipe: Recipe
    objections: list[str]  # to the log itself
    checks_leap: bool
    shows_noise: bool
    roughness: float  # as in `Baseline`


def add_tryout(outcome: Outcome, judge: Judge, checks: list[Check]) -> None:
    """`checks` are the log's. After a fault the response cannot be trusted, and a replay on it would mislead."""
    estimator, retuning = judge.estimator, outcome.retuning
    assert retuning is not None
    if estimator.log.count > 1 or has_fault(checks):
        return
    outcome.evidence = outcome.evidence._replace(logged_steps=logged_steps(estimator))
    if not ((tuning := retuning.loops[0].new.tuning) and tuning.Kc):
        return
    whole, freedom = judge.baseline, freedom_of(judge.settings)
    rows = _busiest_rows(whole.replay)
    baseline = whole if len(rows) == len(whole.replay.log) else _on_rows(judge, rows)
    running = _yardsticks(baseline)
    if baseline is whole:
        running = running._replace(rms_error=retuning.loops[0].old.rms_error, travel=retuning.loops[0].old.travel)
    offered: dict[str, tuple[Gains, Policy]] = {}
    for name, policy in {"running" if retuning.is_clone else "new": outcome.policy, **outcome.alternatives}.items():
        assert isinstance(policy, PIDPolicy)
        offered[name] = policy.gains(period=estimator.period_for(policy)), policy
    blank = policy_with(judge.settings, whole.scenario.running)
    blank.origin = outcome.policy.origin.with_verdict(None, [])
    ratio = freedom.filter_ratio.item()
    tryout = Tryout(
        scenario=baseline.scenario,
        replay=baseline.replay,
        spectrum=whole.spectrum,
        limits=whole.limits[:, 0],
        rows=None if estimator.is_rehearsed else estimator.rows.kept[estimator.is_replayed][rows],
        share=len(rows) / len(whole.replay.log),
        running=running,
        offered=offered,
        blank=blank,
        block=estimator.blocks[0],
        action_span=estimator.blocks[0].action_span or _given_span(judge),
        filter_ratio=USUAL_FILTER_RATIO if math.isnan(ratio) else ratio,
        derivative_weight=freedom.derivative_weight.item(),
        recipe=judge.settings.recipe,
        objections=verdict_of(checks).objections,
        checks_leap=bool(whole.scenario.is_recognised[0]) and not estimator.running.tests[0],
        shows_noise=estimator.shows_noise(0),
        roughness=whole.roughness,
    )
    outcome.evidence = outcome.evidence._replace(tryout=tryout)


def _given_span(judge: Judge) -> float | None:
    """Bounds that only repeat the logged range say nothing of the block."""
    (low, high), actions = judge.bounds[:, 0], judge.estimator.batch.actions
    is_given = math.isfinite(high - low) and (low, high) != (actions.min(), actions.max())
    return float(high - low) if is_given else None


def _busiest_rows(replay: Replay) -> Array:
    """As many consecutive rows as a page can afford, where the logged error is largest."""
    log = replay.log
    count = min(len(log), MOST_ROWS, AFFORDABLE_STEPS // replay.steps)
    sums = np.r_[0, np.cumsum(log.errors[:, 0] ** 2 * log.is_logged)]
    return np.argmax(sums[count:] - sums[:-count]) + np.arange(count)


def _on_rows(judge: Judge, rows: Array) -> Baseline:
    whole = judge.baseline.scenario
    scenario = replace(
        whole,
        loops=[loop.part(rows) for loop in whole.loops],
        is_automatic=whole.is_automatic[rows],
        is_as_run=whole.is_as_run[rows],
    )
    vars(scenario)["scans"] = whole.scans.part(rows)
    return Baseline(judge.estimator, scenario, judge.move_penalty, judge.baseline.limits)


def _yardsticks(baseline: Baseline) -> Yardsticks:
    replay, log, is_recognised = baseline.replay, baseline.replay.log, baseline.is_recognised.all()
    if is_recognised:
        error, travel = replay.error_and_travel(baseline.running_trace)
    else:
        error, travel = Replay(log, 0.0).error_and_travel(Trace(log.measured, log.actions))
    setpoints = replay.scans.setpoints.reshape(-1, 1) if replay.steps > 1 else log.setpoints
    return Yardsticks(
        error.item(),
        travel.item(),
        baseline.comparison_of(np.ones((len(baseline.responses), len(baseline.logged)))),
        baseline.error_growth(Trace(setpoints - 1, setpoints)),
        baseline.scenario.running if is_recognised else None,
    )
