"""Scores policies on one part of a log: for the search, or to judge what it found."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from stitchrl.core.arrays import Array, evenly
from stitchrl.data import Batch
from stitchrl.estimators import MFMC
from stitchrl.estimators.base import Objective, require_finite
from stitchrl.estimators.support import Coverage
from stitchrl.policies import Policy
from stitchrl.policies.runtime import program_of

MARGIN = 0.1  # of the logged range, by which a stitched state may leave it


class Trial(NamedTuple):
    policy: Policy
    returns: Array
    guarded: Array  # the same, plus a penalty for each step that left the logged range
    far: float  # the share of its steps that the log does not cover
    points: Array


class Ground:
    """Some rows, and start states. Rows are used up only within a `group` of trajectories."""

    # In many dimensions the very nearest row costs a scan, and once corrected is no better than a near one.
    is_rough = True

    def __init__(self, estimator: MFMC, starts: Array, group: int, needed: int) -> None:
        self.estimator, self.starts, costs = estimator, starts, estimator.batch.costs
        # Rows far from the query have other disturbances, so use a twelfth at most, or a quarter if that is `needed`.
        fitting = len(estimator.batch) // estimator.horizon
        self.group = max(1, min(group, max(fitting // 12, min(-(-needed // len(starts)), fitting // 4))))
        self.stitcher = estimator.stitcher(margin=MARGIN, is_rough=self.is_rough and estimator.stitching == "linear")
        # Beyond the data anything could happen, so assume as bad a step as the log knows, short of a terminal.
        usual = costs if estimator.batch.terminals.all() else costs[~estimator.batch.terminals]
        self.penalty = float(np.ptp(np.quantile(usual, [0.01, 0.99])) or np.abs(usual).max() or np.abs(costs).max())

    def room(self, wanted: int) -> int:
        """Two groups from the same starts would be the same trajectories."""
        return min(wanted, self.group * len(self.starts))

    def objective(self, policy: Policy, count: int, seed: int, is_paired: bool) -> Objective:
        """Each iteration draws new starts. Both probes of a pair share theirs; otherwise all points do."""
        program = program_of(policy)

        def score(thetas: Array, iteration: int) -> Array:
            owner = (np.arange(len(thetas)) + 1) // 2 if is_paired and len(thetas) % 2 else np.zeros(1, int)
            chosen = np.random.default_rng([seed, iteration]).integers(len(self.starts), size=(owner[-1] + 1, count))
            paths = self.stitcher.follow(program, thetas, self.starts[chosen[owner]], self.group)
            return paths.returns + self.penalty * paths.strayed

        return score


class Judge(Ground):
    """Holds rows and starts that no search has used."""

    is_rough = False

    def __init__(self, estimator: MFMC, starts: Array, group: int, needed: int, count: int, searched: MFMC) -> None:
        super().__init__(estimator, starts, group, needed)
        self.coverage = Coverage(searched.batch, estimator.batch, searched.is_smooth)
        count = self.room(count)
        # Repeats of a start stand side by side, so that they fall in one group and take different rows.
        repeats = min(self.group, max(1, count // len(starts)))
        self.starts = np.repeat(starts[evenly(min(len(starts), count), len(starts))], repeats, axis=0)
        self.count = len(self.starts)
        self._independent = max(2.0, min(self.count, 2 * len(estimator.batch) / estimator.horizon))

    def try_out(self, policy: Policy) -> Trial:
        paths = self.stitcher.follow(program_of(policy), policy.theta[None], self.starts[None], self.group)
        returns, points = require_finite(paths.returns[0]), paths.points[0]
        return Trial(
            policy, returns, returns + self.penalty * paths.strayed[0], self.coverage.far_share(points), points
        )

    def on_other_rows(self, ground: Ground, policy: Policy) -> Array:
        return ground.stitcher.follow(program_of(policy), policy.theta[None], self.starts[None], self.group).returns[0]

    def behaviour(self, log: Batch, any_policy: Policy) -> Array:
        """The cost of whatever ran the log. Blind to actions, stitching follows the logged runs themselves."""
        own, weights = self.estimator, np.arange(log.state_dim + log.action_dim) < log.state_dim
        blind = MFMC(log, own.x0, own.gamma, own.horizon, 1, scale="std", weights=weights)
        group = 1 if len(np.unique(self.starts, axis=0)) == self.count else self.group
        paths = blind.stitcher().follow(program_of(any_policy), any_policy.theta[None], self.starts[None], group)
        return paths.returns[0]

    def standard_error(self, values: Array) -> float:
        """Trajectories share rows, so no more count than the rows could fill if each overlapped the next by half."""
        return float(values.std(ddof=1)) / math.sqrt(self._independent) if len(values) > 1 else math.inf

    def half_width(self, values: Array) -> float:
        """Of the 95% interval of the mean."""
        return float(stdtrit(self._independent - 1, 0.975)) * self.standard_error(values)

    def is_likely_less(self, values: Array, others: Array) -> bool:
        return bool((others - values).mean() > self.standard_error(others - values))
