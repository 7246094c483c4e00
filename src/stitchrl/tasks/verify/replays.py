"""Replays each day under the other's tuning, so that both tunings meet the same loads."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.estimators.response.scenario import Scenario
from stitchrl.policies.pid import Gains
from stitchrl.tasks.retune.baseline import Baseline, stacked
from stitchrl.tasks.retune.block_checks import check_replay
from stitchrl.tasks.retune.comparison import MISFIT_ERROR, ROUGH_VALVE_ERROR, widened
from stitchrl.tasks.verify.days import Day
from stitchrl.tasks.verify.result import Saving

# In x, which `saving_over` defines.
TUNING_ERROR = 0.04  # since a tuning that is recovered from a log is not quite the block's
UNMATCHED_ERROR = 0.3  # where the replay of a day's own tuning is unlike its log, so that the other's may be off too
SLOW_ROWS_ERROR = 0.15  # where the plant settles within a row, so that only its steps show how it gets there
UNKNOWN_TUNING_ERROR = 1.0  # where the log's own cost stands for that replay. Compression hides much of it
MODEL_ERROR = 0.9  # the logarithm of the factor by which a small x may be off
TAIL = 0.25  # of the plausible responses, on each side. Further out lie wild draws, which say little of the error
RUNAWAY = 1e6  # times the running tuning's cost. It only keeps an unstable replay finite


class Replayed(NamedTuple):
    """One day's costs under each tuning, as (responses, parts). They are sums, so a long day weighs more."""

    old: Array
    new: Array
    misfit: float  # as in `ResponseEvidence`
    own_error: float  # in this day's x alone
    shared_error: float  # in any day's x, since this day's tuning or plant may have been found wrongly

    @classmethod
    def of(cls, day: Day, scenario: Scenario, other: Scenario, is_other_new: bool) -> "Replayed":
        baseline = day.baseline(scenario)
        if other.tunings:
            own, theirs = _drawn_costs(baseline, other.tunings)
            own = own * _logged_over_replayed(baseline)
        else:
            own, theirs = _costs(baseline, other.running)
        rows = np.count_nonzero(baseline.replay.log.is_logged)
        own, theirs = rows * own, rows * np.fmin(theirs, RUNAWAY * abs(own.mean(axis=1, keepdims=True)))
        misfit = max(evidence.misfit for evidence in scenario.evidence)
        old, new = (own, theirs) if is_other_new else (theirs, own)
        if not baseline.is_recognised.all():
            return cls(old, new, misfit, UNKNOWN_TUNING_ERROR, UNKNOWN_TUNING_ERROR)
        error = UNMATCHED_ERROR * bool(check_replay(baseline))
        return cls(old, new, misfit, error, error * day.is_tuning_rough + SLOW_ROWS_ERROR * bool(day.slow_loops))

    @property
    def is_positive(self) -> bool:
        return bool((self.old.sum(axis=1) > 0).all() and (self.new.sum(axis=1) > 0).all())


def _costs(baseline: Baseline, other: Gains) -> tuple[Array, Array]:
    """Of the day's own tuning and of the other, in the terms of the logged cost."""
    (comparison,) = baseline.compare([other])
    return np.tile(comparison.logged, (len(comparison.costs), 1)), comparison.costs


def _drawn_costs(baseline: Baseline, others: Sequence[Gains]) -> tuple[Array, Array]:
    """The same where each response has its own two tunings. These costs hold the moves that a historian hides."""
    replay, draws = baseline.replay, zip(baseline.responses, baseline.scenario.tunings, others, strict=True)
    costs = np.array(
        [replay.costs(replay.plant(response), stacked(pair), baseline.limits) for response, *pair in draws]
    )
    return costs[:, 0], costs[:, 1]


def _logged_over_replayed(baseline: Baseline) -> float:
    """The factor that puts the cost of the day's own tuning right. That tuning really ran, so the log knows best."""
    scenario, log = baseline.scenario, baseline.replay.log
    if log.cost or not (is_compared := log.is_logged & scenario.is_as_run).any():
        return 1.0
    (errors, moves), (replayed_errors, replayed_moves) = (
        [(signal[is_compared] ** 2).sum(axis=0) for signal in (log.setpoints - measured, log.changes(actions))]
        for measured, actions in ((log.measured, log.actions), scenario.as_logged(baseline.running_trace))
    )
    is_thin = [loop.recordings.action.is_thin for loop in scenario.loops]
    moves = np.where(is_thin, np.maximum(moves, replayed_moves), moves)  # compression drops small ones
    penalty = baseline.replay.move_penalty
    factor = float((errors + penalty * moves).sum() / (replayed_errors + penalty * replayed_moves).sum())
    return factor if 0 < factor < math.inf else 1.0


def saving_over(days: list[Replayed], is_sticking: bool, *, on_like_days: bool) -> Saving:
    """1 - exp(x), where x = ln(ΣJ_new / ΣJ_old) over all parts of the days, under the median plausible response.

    The interval is formed for x, since a worse tuning can cost many times as much. As in `Comparison`, some errors add
    to x and one multiplies it. Those that add are the spread over the responses, and allowances for the model.

    An interval that must hold `on_like_days`, and not only on these loads, also has the standard error of a ratio
    estimator, √(n/(n - 1)·Σ(J_new,p/ΣJ_new - J_old,p/ΣJ_old)²) over the n parts p.
    """
    old, new = np.hstack([day.old for day in days]), np.hstack([day.new for day in days])
    logs = np.log(new.sum(axis=1) / old.sum(axis=1))
    middle, parts = int(np.argsort(logs)[len(logs) // 2]), old.shape[1]
    x, (low, high) = float(logs[middle]), np.quantile(logs, [TAIL, 1 - TAIL])
    surprises = new[middle] / new[middle].sum() - old[middle] / old[middle].sum()
    by_parts = math.sqrt(parts / (parts - 1) * surprises @ surprises) if on_like_days else 0.0
    allowance = TUNING_ERROR + MISFIT_ERROR * max(day.misfit for day in days) * abs(x)
    weights = [
        max(day.old[middle].sum() / old[middle].sum(), day.new[middle].sum() / new[middle].sum()) for day in days
    ]
    allowance += max(max(weight * day.own_error, day.shared_error) for weight, day in zip(weights, days, strict=True))
    allowance += ROUGH_VALVE_ERROR * is_sticking
    below, above = (math.hypot(reach, allowance, by_parts) for reach in (x - low, high - x))
    most, least = (widened(x, end, MODEL_ERROR / math.sqrt(max(abs(x), 1))) for end in (x + above, x - below))
    return Saving(-math.expm1(x), (-math.expm1(most), -math.expm1(least)))
