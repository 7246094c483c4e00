"""Gives a policy its verdict on the held-out rows, and gathers the figures behind it."""

import copy
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stitchrl.core.arrays import Array, some
from stitchrl.data import Batch
from stitchrl.search import Neutral, RiskLimit
from stitchrl.tasks.from_log.checks import Gain, restlessness
from stitchrl.tasks.from_log.choosing import Candidate
from stitchrl.tasks.from_log.groundwork import Groundwork
from stitchrl.tasks.from_log.scoring import Rollouts
from stitchrl.tasks.outcome import Outcome, outcome_of
from stitchrl.tasks.searching import unsearched
from stitchrl.tasks.verdict import Check, Score, doubt, verdict_of

CHEAPEST = 0.01  # the quantile of the logged costs that stands for a perfect step, whatever their offset
DRAWN_RUNS = 200  # enough for steady quantiles


class ComparedRuns(NamedTuple):
    """What the report draws: runs from the same starts. Each is (runs, T, dim + 1): x, u and the cost, or NaN."""

    logged: Array
    stitched: Array


def _compared_runs(batch: Batch, logged_rows: Array, rollouts: Rollouts) -> ComparedRuns:
    rows, points, costs = (some(part, DRAWN_RUNS) for part in (logged_rows, rollouts.points, rollouts.step_costs))
    logged = np.dstack([batch.points(rows), batch.costs[rows]])
    logged[rows < 0] = np.nan
    return ComparedRuns(logged, np.dstack([points, np.where(np.isnan(points[..., 0]), np.nan, costs)]))


def gain_of(groundwork: Groundwork, rollouts: Rollouts, on_search_rows: Array) -> Gain:
    """`on_search_rows` holds the policy's costs from the same starts on the other part of the log."""
    gains = groundwork.baseline.behaviour - rollouts.returns
    disagreement = abs(float(on_search_rows.mean() - rollouts.returns.mean()))
    gloom = float((rollouts.guarded - rollouts.returns).mean())
    estimator = groundwork.held_out.estimator
    length = (~np.isnan(rollouts.points[..., 0]) @ estimator.gamma ** np.arange(estimator.horizon)).mean()
    leftover = max(0.0, float(rollouts.returns.mean() - length * np.quantile(estimator.batch.costs, CHEAPEST)))
    return Gain(
        float(gains.mean()),
        groundwork.held_out.half_width(gains),
        disagreement,
        gloom,
        leftover,
        groundwork.backtest.error,
        groundwork.baseline.overcharge,
    )


def gain_of_candidate(groundwork: Groundwork, candidate: Candidate) -> Gain:
    elsewhere = groundwork.search_set.follow(candidate.policy, groundwork.held_out.starts, groundwork.held_out.group)
    return gain_of(groundwork, candidate.rollouts, elsewhere.returns[0])


def check_risk(rollouts: Rollouts, limit: RiskLimit | None) -> list[Check]:
    if limit is None or limit.allows(highest := rollouts.highest_risk(limit)):
        return []
    found = f"On held-out rows the risk is {limit.measure(rollouts.returns):.4g}, and could be {highest:.4g}"
    return [doubt(f"{found}, so the log cannot show that the risk limit of {limit.alpha:.4g} is met.")]


def score_of(groundwork: Groundwork, rollouts: Rollouts, gain: Gain, checks: list[Check]) -> Score:
    behaviour, held_out = groundwork.baseline.behaviour, groundwork.held_out
    cost, reach = float(rollouts.returns.mean()), math.hypot(held_out.half_width(rollouts.returns), gain.model_error)
    improvement = held_out.improvement(rollouts.returns, behaviour, gain.model_error, gain.upside)
    return Score(
        cost,
        (cost - math.hypot(reach, gain.upside), cost + reach),
        float(behaviour.mean()),
        *improvement,
        verdict_of(checks),
    )


def report(
    batch: Batch, groundwork: Groundwork, best: Candidate, gain: Gain, score: Score, limit: RiskLimit | None, seed: int
) -> Outcome:
    (policy, rollouts, restart), held_out, behaviour = best, groundwork.held_out, groundwork.baseline.behaviour
    estimator = copy.copy(held_out.estimator)
    estimator.trajectories, estimator.x0 = held_out.count, held_out.starts
    searched = restart.found if restart else unsearched(policy.theta, rollouts.returns, limit or Neutral())
    found = replace(searched, theta=policy.theta, returns=rollouts.returns, limit=limit)
    outcome = outcome_of(batch, estimator, policy, found, seed)
    outcome.add_settings(
        {"policy.family": policy.family, "search.trajectories": groundwork.search_set.count}
        | ({"search.start": restart.kind} if restart else {})
        | {f"algorithm.{name}": value for name, value in (restart.settings if restart else {}).items()}
    )
    outcome.add_verdict(score.verdict, score.improvement, score.improvement_interval)
    outcome.result["warnings"] += restlessness(batch, rollouts.points)
    if limit:
        outcome.result["risk"]["highest"] = rollouts.highest_risk(limit)
        outcome.result["feasible"] = outcome.result["risk"]["met"] = not check_risk(rollouts, limit)
    outcome.result["standard_error"] = held_out.standard_error(rollouts.returns)
    outcome.result["checks"] = {
        "cost_ci95": score.interval[1] - score.cost,
        "behaviour_cost": behaviour.mean(),
        "behaviour_ci95": held_out.half_width(behaviour),
        "gain": gain.size,
        "gain_ci95": gain.half_width,
        "clone_cost": groundwork.baseline.clone.rollouts.returns.mean(),
        "far_share": rollouts.far,
        "action_variation": groundwork.variation,
        "backtest_steps": groundwork.backtest.steps,
        "backtest_error": groundwork.backtest.error,
        "backtest_rmse": groundwork.backtest.rmse,
        "backtest_baseline_rmse": groundwork.backtest.baseline_rmse,
        "held_out_transitions": len(estimator.batch),
    }
    outcome.evidence = _compared_runs(batch, groundwork.baseline.behaviour_rows, rollouts)
    return outcome
