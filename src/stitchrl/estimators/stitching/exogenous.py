"""Finds the columns that the action cannot affect, and replays them from the log."""

import math

import numpy as np

from stitchrl.core.arrays import Array, some, spread
from stitchrl.data import Batch
from stitchrl.estimators.stitching.trend import MOST_QUADRATIC_DIM, terms_of

FEWEST_ROWS, MOST_ROWS = 500, 20_000  # with fewer, a real effect could hide in the noise
ROWS_A_TERM = 10
CHANCE = 3.0  # standard deviations of the F statistic; an effect beyond them is real
STEPPING, LARGE_STEP, FEWEST_LEVELS = (
    0.1,
    0.3,
    10,
)  # a target seldom moves, and then far, unlike a coarse sensor or a flag
FAINT_EFFECT = 0.02  # of a target's changes: the other columns may hint at when it is due, but no more
MOST_WINDOWS = 4_000


def exogenous_columns(batch: Batch) -> Array:
    """For each measured column, whether it is a named disturbance or nothing that the action reaches foretells it."""
    measured, schema = batch.measured_dim, batch.schema
    is_named = np.isin(schema.state, schema.disturbance) if schema else np.zeros(measured, bool)
    rows = some(np.flatnonzero(~batch.terminals), MOST_ROWS)
    if len(rows) < FEWEST_ROWS or batch.continues.mean() < 0.5:
        return is_named
    points = batch.points(rows)
    changes = (batch.next_states[rows, :measured] - points[:, :measured]) / spread(points[:, :measured])
    points = (points - points.mean(axis=0)) / spread(points)
    # The measured column that each coordinate is, or is a lag of; -1 for an action.
    owners = np.resize(np.r_[np.arange(measured), [-1] * batch.action_dim], batch.state_dim - measured)
    owners = np.r_[np.arange(measured), owners, [-1] * batch.action_dim].astype(int)
    is_target = np.array([_is_target(*pair) for pair in zip(points.T, changes.T, strict=False)])
    dim, is_exogenous = points.shape[1], np.ones(measured, bool)
    is_quadratic = dim <= MOST_QUADRATIC_DIM and len(rows) >= ROWS_A_TERM * dim * (dim + 3) / 2
    informed, all_terms = _unexplained(points, changes, is_quadratic)
    while is_exogenous.any():
        alone, own_terms = _unexplained(points[:, np.append(is_exogenous, False)[owners]], changes, is_quadratic)
        added, gain = max(all_terms - own_terms, 1), alone - informed
        ratio = gain / added / (informed / (len(rows) - all_terms) + 1e-16)
        is_reached = (ratio > 1 + CHANCE * math.sqrt(2 / added)) & ~(is_target & (gain < FAINT_EFFECT * alone))
        if not (is_reached := is_reached & is_exogenous & ~is_named).any():
            break
        is_exogenous &= ~is_reached
    return is_named if is_exogenous.all() else is_exogenous | is_named


def _is_target(values: Array, changes: Array) -> bool:
    steps = np.abs(changes[changes != 0])
    return (
        0 < len(steps) < STEPPING * len(changes)
        and np.median(steps) > LARGE_STEP
        and len(np.unique(values)) > FEWEST_LEVELS
    )


def _unexplained(points: Array, changes: Array, is_quadratic: bool) -> tuple[Array, int]:
    """The squares that least squares leaves of each column's changes, and how many terms it had."""
    dim = points.shape[1]
    terms = np.column_stack([np.ones(len(points)), terms_of(points, dim * (dim + 3) // 2 if is_quadratic else dim)])
    weights, _, rank, _ = np.linalg.lstsq(terms.T @ terms, terms.T @ changes, 1e-12)
    return ((changes - terms @ weights) ** 2).sum(axis=0), int(rank)


class Windows:
    """Stretches of the log's exogenous columns. A trajectory follows the one that begins most like it."""

    def __init__(self, batch: Batch, columns: list[int], horizon: int) -> None:
        from scipy.spatial import cKDTree

        self.columns, self._horizon = columns, horizon
        values = batch.states[:, self.columns]
        self._changes = np.where(batch.terminals[:, None], 0, batch.next_states[:, self.columns] - values)
        self._scale, self._range = spread(values), (values.min(axis=0), values.max(axis=0))
        # Whole windows if there are enough, so that in episodes a change comes as late as it did in the log.
        left = batch.steps_left
        self._firsts = some(
            np.flatnonzero(left >= min(horizon, np.quantile(left[np.roll(~batch.continues, 1)], 0.5))), MOST_WINDOWS
        )
        self._tree = cKDTree(values[self._firsts] / self._scale)

    def following(self, starts: Array) -> Array:
        """(…, horizon, columns): their values after each step from the states `starts` (…, dim x)."""
        first = starts[..., self.columns]
        rows = self._firsts[self._tree.query(first / self._scale)[1]][..., None] + np.arange(self._horizon)
        values = first[..., None, :] + np.cumsum(self._changes.take(rows, axis=0, mode="wrap"), axis=-2)
        return np.clip(
            values, np.minimum(self._range[0], first[..., None, :]), np.maximum(self._range[1], first[..., None, :])
        )
