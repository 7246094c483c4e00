"""Replays each day under the other's tuning, so that both tunings meet the same loads."""

import math
from typing import NamedTuple

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.policies.pid import Gains
from stitchrl.tasks.retune.baseline import Baseline
from stitchrl.tasks.retune.block_checks import check_replay
from stitchrl.tasks.retune.comparison import MISFIT_ERROR, ROUGH_VALVE_ERROR, widened
from stitchrl.tasks.verify.days import Day, Days, Scenarios
from stitchrl.tasks.verify.drawn_costs import drawn_costs
from stitchrl.tasks.verify.result import Saving

# In x, which `saving_over` defines.
TUNING_ERROR = 0.04  # since a tuning that is recovered from a log is not quite the block's
UNMATCHED_ERROR = 0.3  # where the replay of a day's own tuning is unlike its log, so that the other's may be off too
LEFT_BY_CORRECTION = 0.5  # of that, on the other day, once `drawn_costs` has corrected the replays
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

    @property
    def is_positive(self) -> bool:
        return bool((self.old.sum(axis=1) > 0).all() and (self.new.sum(axis=1) > 0).all())


def replays_of(days: Days, scenarios: Scenarios) -> list[Replayed | None]:
    """Of each day. None where the other day's tuning is not known."""
    baselines = [day.baseline(scenario) for day, scenario in zip(days, scenarios, strict=True)]
    drawn = drawn_costs(baselines) if scenarios[0].tunings else None

    def replayed(own: int, other: int) -> Replayed | None:
        if not scenarios[other].is_recognised.all():
            return None
        baseline = baselines[own]
        mine, theirs = _costs(baseline, scenarios[other].running) if drawn is None else drawn[own, [own, other]]
        theirs = np.fmin(theirs, RUNAWAY * abs(mine.mean(axis=1, keepdims=True)))
        old, new = np.count_nonzero(baseline.replay.log.is_logged) * np.array([mine, theirs])[[own, other]]
        misfit = max(evidence.misfit for evidence in baseline.scenario.evidence)
        return Replayed(old, new, misfit, *_model_errors(days[own], baseline))

    return [replayed(0, 1), replayed(1, 0)]


def _costs(baseline: Baseline, other: Gains) -> tuple[Array, Array]:
    """For days that were fitted apart: of the day's own tuning and of the other, in the terms of the logged cost."""
    (comparison,) = baseline.compare([other])
    return np.tile(comparison.logged, (len(comparison.costs), 1)), comparison.costs


def _model_errors(day: Day, baseline: Baseline) -> tuple[float, float]:
    """`Replayed.own_error` and `.shared_error`."""
    if not baseline.is_recognised.all():
        return UNKNOWN_TUNING_ERROR, UNKNOWN_TUNING_ERROR
    error = UNMATCHED_ERROR * bool(check_replay(baseline))
    shared = error * day.is_tuning_rough * (LEFT_BY_CORRECTION if baseline.scenario.tunings else 1)
    return error, shared + SLOW_ROWS_ERROR * bool(day.slow_loops)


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
