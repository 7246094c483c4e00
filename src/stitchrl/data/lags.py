"""How many lags a state needs, by a backtest of regressions that differ only in their lags."""

from functools import reduce
from itertools import combinations_with_replacement
from math import comb
from typing import NamedTuple

import numpy as np

from stitchrl.core.arrays import Array, evenly, some, spread
from stitchrl.data.batch import Batch

CANDIDATES = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24)  # stitching in more dimensions than these give is hopeless
STEPS = 20  # long enough for a hidden state to show, and for sensor noise to matter less than in one step
NEAR_BEST = 1.05  # of the least error: each lag thins the log's coverage, so a few percent do not pay for one
CLEAR_SHARE = 0.15  # of the error, which the lags must remove
STANDARD_ERRORS = 3.0  # the choice is the best of several, so two would pass by chance too often
NEGLIGIBLE_ERROR = 0.02  # of a column's spread; below it, lags only patch the regression's own approximation
RIDGE = 1e-7  # lags are nearly collinear, and what they tell lies in their small differences
ROWS_A_WEIGHT = 10  # the fewest with which a regression is tried
RICHER_ROOM = 2  # a richer shape may have this many times the weights, since it is dropped if it overfits
JUMP = 0.75  # of a column's range: a step so large is an angle that wraps or a reset, which no regression follows
RARE_JUMPS = 0.1  # of the rows; more often, it is how the column moves
BENDS = 100  # random tanh units
MOST_WEIGHTS = 250  # this and the next two lines bound the time
MOST_ROWS, MOST_WINDOWS = 6_000, 600
STRETCHES, STRETCH_ROWS = 30, 2_000  # looked at in a long log
GROUPS = 12  # of windows that are neighbours in time, and so count as one piece of evidence
FEWEST_WINDOWS = 5 * GROUPS
KEPT_SHARE = 0.5  # of the rows, which must be left once each run has paid for the history and the steps
MARGIN = 1.0  # in spreads beyond the logged range, where a simulation is held so that it cannot blow up


def better_lags(batch: Batch) -> int | None:
    """The total number of lags that predicts clearly better than the batch's own number, or None."""
    if len(batch) > STRETCHES * STRETCH_ROWS:
        batch = batch.subset((evenly(STRETCHES, len(batch))[:, None] + np.arange(STRETCH_ROWS)).ravel())
    runs = _Runs(batch)
    counts, steps = runs.affordable()
    if len(counts) < 2 or not runs.is_scored.any():
        return None
    shapes = _shapes(runs.points.shape[2], runs.most_weights)
    errors = np.array([_backtest(runs, features, counts, steps) for features in shapes])
    if errors.shape[2] < FEWEST_WINDOWS:
        return None
    own = counts.index(runs.lags)
    # Each column counts by the share of its own error that goes, whatever its units and its noise.
    errors = errors + NEGLIGIBLE_ERROR**2
    losses = (errors / errors[:, own].mean(axis=1).min(axis=0)).mean(axis=3)
    losses = losses[losses.mean(axis=2).argmin(axis=0), np.arange(len(counts))]  # each count in its best shape
    scores = np.sqrt(losses.mean(axis=1))
    chosen = int(np.argmax(scores <= NEAR_BEST * scores.min()))
    is_clear = scores[chosen] <= (1 - CLEAR_SHARE) * scores[own] and _is_beyond_chance(losses[own], losses[chosen])
    return counts[chosen] if is_clear else None


def _is_beyond_chance(before: Array, after: Array) -> bool:
    """By ratios, so that a stretch with large errors is one witness like any other."""
    old, new = (np.array([group.mean() for group in np.array_split(losses, GROUPS)]) for losses in (before, after))
    gains = np.log(old / new)
    return bool(gains.mean() > STANDARD_ERRORS * gains.std(ddof=1) / np.sqrt(GROUPS))


class _Runs:
    """A batch's rows in standard units, each with the past that its run and its own lags give it."""

    def __init__(self, batch: Batch) -> None:
        self.batch, self.width = batch, batch.measured_dim
        self.lags = batch.schema.lags if batch.schema else 0
        present = batch.states[:, : self.width]
        now = np.hstack([present, batch.actions])
        centre, scale = now.mean(axis=0), spread(now)
        own_past = batch.states[:, self.width :].reshape(len(batch), self.lags, now.shape[1])
        self.points = (np.concatenate([now[:, None], own_past], axis=1) - centre) / scale  # (rows, lag, x and u)
        self.following = (batch.next_states[:, : self.width] - centre[: self.width]) / scale[: self.width]
        self.limits = self.following.min(axis=0) - MARGIN, self.following.max(axis=0) + MARGIN
        self.is_scored = ~batch.constant_states[: self.width]  # the others are replayed from the log
        if batch.schema:
            self.is_scored &= ~np.isin(batch.schema.state, batch.schema.disturbance)
        self.changes = self.following - self.points[:, 0, : self.width]
        jumps = np.abs(self.changes) > JUMP * np.ptp(self.following, axis=0)
        jumps &= self.is_scored & (jumps.mean(axis=0) < RARE_JUMPS)
        is_cut = jumps.any(axis=1) | batch.terminals  # a terminal may lack its next state
        goes_on = batch.continues & ~is_cut & ~np.roll(is_cut, -1)
        position, ends = np.arange(len(batch)), np.flatnonzero(~goes_on)
        self.age = position - np.maximum.accumulate(np.where(np.roll(goes_on, 1), 0, position))
        self.steps_left = np.where(is_cut, 0, ends[np.searchsorted(ends, position)] - position + 1)
        self.most_weights = min(MOST_WEIGHTS, KEPT_SHARE * len(batch) * 2 / 3 / ROWS_A_WEIGHT)

    def affordable(self) -> tuple[list[int], int]:
        """The numbers of lags that the rows can judge, and the steps of a window."""
        steps = int(np.clip(np.median(self.steps_left) // 2, 1, STEPS))
        counts = [
            count
            for count in CANDIDATES
            if self.can_start(count, steps).mean() >= KEPT_SHARE
            and (count + 1) * self.points.shape[2] <= self.most_weights
        ]
        return sorted({*counts, self.lags}), steps

    def can_start(self, lags: int, steps: int) -> Array:
        return (self.age >= lags - self.lags) & (self.steps_left >= steps)

    def history(self, rows: Array, lags: int) -> Array:
        """(rows, lags + 1, x and u), newest first."""
        back = np.arange(lags + 1)
        stored = np.minimum(back, self.lags)
        return self.points[rows[:, None] - (back - stored), stored]


class _Features(NamedTuple):
    """A curved function of the present, then the lags in order: fewer lags take only the first columns."""

    products: list[Array]  # for each degree, (terms, degree): the coordinates that are multiplied
    bends: Array  # (1 + x and u, units): the bias and the weights of each tanh

    def __call__(self, history: Array) -> Array:
        now = history[:, 0]
        products = [reduce(np.multiply, (now[:, factor] for factor in terms.T)) for terms in self.products]
        bent = np.tanh(self.bends[0] + now @ self.bends[1:])
        return np.hstack([np.ones((len(now), 1)), *products, bent, history.reshape(len(now), -1)])

    def width(self, lags: int, size: int) -> int:
        return 1 + sum(map(len, self.products)) + self.bends.shape[1] + (lags + 1) * size


def _shapes(size: int, room: float) -> list[_Features]:
    """A quadratic as far as there is room for its weights, and richer shapes.

    Lags also make up for a curve that the regression lacks, so they must beat the best shape without them.
    """

    def terms(degree: int) -> Array:
        return np.array(list(combinations_with_replacement(range(size), degree)))

    straight = np.empty((1 + size, 0))
    if comb(size + 1, 2) <= room:
        quadratic = [terms(2)]
    else:
        quadratic = [np.column_stack(np.diag_indices(size))] if size <= room else []
    bends = np.random.default_rng(0).normal(size=(1 + size, int(min(BENDS, RICHER_ROOM * room))))
    bends[1:] /= np.sqrt(size)
    shapes = [_Features(quadratic, straight), _Features(quadratic, bends)]
    if comb(size + 2, 3) <= min(BENDS, RICHER_ROOM * room):
        shapes.append(_Features([terms(2), terms(3)], straight))
    return shapes


def _backtest(runs: _Runs, features: _Features, counts: list[int], steps: int) -> Array:
    """Mean squared errors (counts, windows in time order, scored columns). Each third is held out in turn."""
    batch, deepest, size = runs.batch, counts[-1], runs.points.shape[2]
    rows = some(np.flatnonzero(runs.can_start(deepest, 1)), MOST_ROWS)
    windows = some(np.flatnonzero(runs.can_start(deepest, steps)), MOST_WINDOWS)
    errors = np.zeros((len(counts), len(windows), np.count_nonzero(runs.is_scored)))
    if not len(rows):
        return errors[:, :0]
    inputs = features(runs.history(rows, deepest))
    changes = runs.changes[rows]
    is_tested = np.zeros(len(windows), bool)
    for turn in range(3):
        is_held = batch.held_out(turn)
        is_fitted, is_inside = ~is_held[rows], is_held[windows] & is_held[windows + steps - 1]
        if not is_fitted.any() or not is_inside.any():
            continue
        fitted = inputs[is_fitted]
        gram = fitted.T @ fitted + RIDGE * len(fitted) * np.eye(fitted.shape[1])
        moments = fitted.T @ changes[is_fitted]
        for place, lags in enumerate(counts):
            used = slice(features.width(lags, size))
            weights = np.linalg.solve(gram[used, used], moments[used])
            errors[place, is_inside] = _simulate(runs, features, weights, windows[is_inside], lags, steps)
        is_tested |= is_inside
    return errors[:, is_tested]


def _simulate(runs: _Runs, features: _Features, weights: Array, starts: Array, lags: int, steps: int) -> Array:
    """Mean squared errors (starts, scored columns) under the logged actions."""
    history, scored = runs.history(starts, lags), np.flatnonzero(runs.is_scored)
    total = np.zeros((len(starts), len(scored)))
    for step in range(steps):
        predicted = np.clip(history[:, 0, : runs.width] + features(history) @ weights, *runs.limits)[:, scored]
        total += (predicted - runs.following[starts + step][:, scored]) ** 2
        if step + 1 < steps:
            history = np.concatenate([runs.points[starts + step + 1, :1], history[:, :-1]], axis=1)
            history[:, 0, scored] = predicted
    return total / steps
