"""The cost as a fitted function of (x, u, y). Each row keeps its own residual, so its luck stays its own."""

import numpy as np

from stitchrl.core.arrays import Array, some, spread
from stitchrl.data import Batch
from stitchrl.estimators.stitching.network import fit_networks

FITS = 2  # the fewest that can disagree; each costs a tenth of a stitching step
MOST_ROWS = 200_000  # more than the fit has time to meet


class LearnedCost:
    def __init__(self, batch: Batch) -> None:
        self._measured = batch.measured_dim
        features = self._features(batch.points(), batch.next_states[:, : self._measured])
        # A terminal's cost is often a lump sum, and its next state a placeholder. Such a row is taken as it is.
        living = np.flatnonzero(~batch.terminals) if batch.terminals.mean() < 0.9 else np.arange(len(batch))
        self._is_moved = np.zeros(len(batch), bool)
        self._is_moved[living] = True
        fitted = some(living, MOST_ROWS)
        self._centre, self._scale = features[fitted].mean(axis=0), spread(features[fitted])
        features = (features - self._centre) / self._scale
        self._networks = fit_networks(features[fitted], batch.costs[fitted, None], FITS, np.random.default_rng(0))
        self._logged, self._at_rows = batch.costs, self._networks.on_many(features)[..., 0]
        self._range = batch.costs[living].min(), batch.costs[living].max()

    def _features(self, points: Array, following: Array) -> Array:
        return np.concatenate([points, following - points[..., : self._measured]], axis=-1)

    def __call__(self, points: Array, following: Array, rows: Array) -> tuple[Array, Array]:
        """The costs of steps that were stitched from `rows`, and how far the gloomiest fit puts each above that."""
        features = (self._features(points, following) - self._centre) / self._scale
        changes = self._networks(features)[..., 0] - self._at_rows[:, rows]
        # No step is cheaper than the cheapest in the log.
        costs = np.where(self._is_moved[rows], np.clip(self._logged[rows] + changes, *self._range), self._logged[rows])
        mean = costs.mean(axis=0)
        return mean, costs.max(axis=0) - mean
