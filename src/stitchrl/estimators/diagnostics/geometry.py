"""How well a batch covers its space, and how fast things change across it, in an estimator's distance."""

import copy
import heapq
from typing import NamedTuple

import numpy as np

from stitchrl.core.arrays import Array, evenly
from stitchrl.core.errors import whole
from stitchrl.estimators.base import AnyPolicy
from stitchrl.estimators.mfmc import MFMC
from stitchrl.policies import AffinePolicy, LinearPolicy

SCAN_BUDGET = 2e8  # coordinates read in all the scans of one question
DISPERSION_PRECISION = 0.02


class Range(NamedTuple):
    low: float
    high: float


class Constant(NamedTuple):
    value: float
    estimated: bool


class Geometry:
    """These questions need thousands of neighbours of a few points, which a scan finds faster than the index."""

    def __init__(self, estimator: MFMC) -> None:
        self.batch, self.scale = estimator.batch, estimator.scale
        self.state_dim, self.order = estimator.state_dim, 2 if estimator.norm == "euclidean" else 1
        self.columns = np.ascontiguousarray((self.batch.points() / self.scale).T)
        self.scans = int(np.clip(SCAN_BUDGET / self.columns.size, 16, 4000))

    def _length(self, offsets: Array) -> Array:
        states, actions = np.split(offsets, [self.state_dim])
        return np.linalg.norm(states, self.order, axis=0) + np.linalg.norm(actions, self.order, axis=0)

    def dispersion(self, k: int) -> Range:
        """α_k: the largest distance from a point of the batch's bounding box to its k-th nearest row.

        That distance is 1-Lipschitz, so branch and bound brackets its maximum.
        """
        k = whole("k", k, high=len(self.batch))

        def reach(point: Array) -> float:
            return float(np.partition(self._length(self.columns - point[:, None]), k - 1)[k - 1])

        low, high = self.columns.min(axis=1), self.columns.max(axis=1)
        found = max(reach(low), reach(high))
        cells = [(-np.inf, 0, (low + high) / 2, (high - low) / 2)]
        for split in range(self.scans // 2):
            if -cells[0][0] <= found * (1 + DISPERSION_PRECISION):
                break
            _, _, centre, half = heapq.heappop(cells)
            shift = np.where(np.arange(len(half)) == half.argmax(), half / 2, 0)
            for side, point in enumerate((centre - shift, centre + shift)):
                here = reach(point)
                found = max(found, here)
                heapq.heappush(
                    cells, (-here - float(self._length(half - shift)), 2 * split + side, point, half - shift)
                )
        return Range(found, max(found, -cells[0][0]))

    def system_constants(self) -> tuple[Constant, Constant]:
        """L_f and L_c, as the steepest local linear fits. Slopes between pairs of rows would measure noise."""
        batch, dim = self.batch, len(self.columns)
        count = min(len(batch), max(4 * (dim + 1), round(len(batch) ** (2 / 3) / 4)))
        dynamics = cost = 0.0
        for row in evenly(min(self.scans, 200, len(batch)), len(batch)):
            near = np.argpartition(self._length(self.columns - self.columns[:, row, None]), count - 1)[:count]
            inputs = self.columns[:, near].T
            outputs = np.column_stack([batch.next_states[near] / self.scale[: self.state_dim], batch.costs[near]])
            slopes = np.linalg.lstsq(inputs - inputs.mean(axis=0), outputs - outputs.mean(axis=0), 1e-6)[0].T
            for block in np.hsplit(slopes, [self.state_dim]):
                dynamics = max(dynamics, float(np.linalg.norm(block[:-1], self.order)))
                cost = max(cost, float(np.linalg.norm(block[-1:], self.order)))
        return Constant(dynamics, True), Constant(cost, True)

    def policy_constant(self, policy: AnyPolicy) -> Constant:
        """L^θ: exact for a linear or affine policy, and otherwise the steepest slope at some of the batch's states."""
        state_scale, action_scale = np.split(self.scale, [self.state_dim])
        if getattr(policy, "levels", None) is not None:
            return Constant(np.inf, False)  # it jumps from level to level
        is_linear = type(policy) in (LinearPolicy, AffinePolicy)
        if is_linear:
            policy = copy.copy(policy)
            policy.bounds = None  # type: ignore[union-attr]
        states = self.batch.states[evenly(1 if is_linear else min(1000, len(self.batch)), len(self.batch))]
        step = 1.0 if is_linear else 1e-5 * (float(np.ptp(self.columns[: self.state_dim], axis=1).max()) or 1.0)
        here = np.reshape(policy(states), (len(states), -1))
        moved = [np.reshape(policy(states + shift), here.shape) for shift in step * np.diag(state_scale)]
        jacobians = np.stack([(actions - here) / action_scale / step for actions in moved], axis=2)
        return Constant(float(np.linalg.norm(jacobians, self.order, axis=(1, 2)).max()), not is_linear)
