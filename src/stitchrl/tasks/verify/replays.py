"""Replays each day under the other's tuning, so that both tunings meet the same loads."""

import math
from typing import NamedTuple

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.policies.pid import Gains
from stitchrl.tasks.retune.baseline import Baseline
from stitchrl.tasks.retune.block_checks import check_replay
from stitchrl.tasks.retune.comparison import MISFIT_ERROR, ROUGH_VALVE_ERROR, widened
from stitchrl.tasks.verify.result import Saving

# In x, which `saving_over` defines.
TUNING_ERROR = 0.04  # since a tuning that is recovered from a log is not quite the block's
UNMATCHED_ERROR = (
    0.6  # where the replay of a day's own tuning is missing or unlike its log, so its faults do not cancel
)
MODEL_ERROR = 0.5  # the logarithm of the factor by which a small x may be off
RUNAWAY = 1e6  # times the running tuning's cost. It only keeps an unstable replay finite


class Replayed(NamedTuple):
    """One day's costs under each tuning, as (responses, parts). They are sums, so a long day weighs more."""

    old: Array
    new: Array
    misfit: float  # as in `ResponseEvidence`
    is_unmatched: bool  # whether the day's own tuning is unknown, or replays unlike the log

    @classmethod
    def of(cls, baseline: Baseline, other: Gains, is_other_new: bool) -> "Replayed":
        (comparison,), rows = baseline.compare([other]), np.count_nonzero(baseline.replay.log.is_logged)
        most = RUNAWAY * abs(comparison.logged_cost)
        theirs, own = (
            rows * np.fmin(comparison.costs, most),
            rows * np.tile(comparison.logged, (len(comparison.costs), 1)),
        )
        misfit = max(evidence.misfit for evidence in baseline.scenario.evidence)
        old, new = (own, theirs) if is_other_new else (theirs, own)
        return cls(old, new, misfit, not baseline.is_recognised.all() or bool(check_replay(baseline)))

    @property
    def is_positive(self) -> bool:
        return bool((self.old.sum(axis=1) > 0).all() and (self.new.sum(axis=1) > 0).all())


def saving_over(days: list[Replayed], is_sticking: bool = False) -> Saving:
    """1 - exp(x), where x = ln(ΣJ_new / ΣJ_old) over all parts of the days, under the median plausible response.

    The interval is formed for x, since a worse tuning can cost many times as much. As in `Comparison`, some errors add
    to x and one multiplies it. Those that add are the spread over the responses, allowances for the model, and the
    standard error of a ratio estimator, √(n/(n - 1)·Σ(J_new,p/ΣJ_new - J_old,p/ΣJ_old)²) over the n parts p.
    """
    old, new = np.hstack([day.old for day in days]), np.hstack([day.new for day in days])
    logs = np.log(new.sum(axis=1) / old.sum(axis=1))
    middle, parts = int(np.argsort(logs)[len(logs) // 2]), old.shape[1]
    x, (low, high) = float(logs[middle]), np.quantile(logs, [0.025, 0.975])
    surprises = new[middle] / new[middle].sum() - old[middle] / old[middle].sum()
    by_parts = math.sqrt(parts / (parts - 1) * surprises @ surprises)
    allowance = TUNING_ERROR + MISFIT_ERROR * max(day.misfit for day in days) * abs(x)
    allowance += ROUGH_VALVE_ERROR * is_sticking + UNMATCHED_ERROR * any(day.is_unmatched for day in days)
    below, above = (math.hypot(reach, allowance, by_parts) for reach in (x - low, high - x))
    most, least = (widened(x, end, MODEL_ERROR / math.sqrt(max(abs(x), 1))) for end in (x + above, x - below))
    return Saving(-math.expm1(x), (-math.expm1(most), -math.expm1(least)))
