"""The control problem that a log implies: its horizon, discount and start states."""

import math
from typing import NamedTuple

import numpy as np

from stitchrl.core.arrays import Array, evenly, spread
from stitchrl.data import Batch

SHORTEST, LONGEST = 100, 400  # steps, unless the episodes or the log are shorter
MANY_EPISODES = 30
MOST_STARTS = 2_000


class Starts(NamedTuple):
    search: Array
    judge: Array


def time_scale(batch: Batch) -> int:
    """The steps in which the slowest state loses all but 1/e of its correlation with itself."""
    states = batch.states[:, : batch.measured_dim]
    mean, scale, lag = states.mean(axis=0), spread(states), 1
    while lag < LONGEST and len(rows := np.flatnonzero(batch.steps_left > lag)) > max(30, len(batch) / 10):
        rows = rows[evenly(min(len(rows), 5000), len(rows))]
        before, after = (states[rows] - mean) / scale, (states[rows + lag] - mean) / scale
        if (2 * (before * after).sum(axis=0) <= (before**2 + after**2).sum(axis=0) / math.e + 1e-9).all():
            break
        lag = math.ceil(1.3 * lag)
    return lag


def horizon_of(batch: Batch, gamma: float | None) -> int:
    """Three time scales, and long enough to reach a terminal, but no longer than episodes that all time out."""
    ends = np.flatnonzero(~batch.continues)
    lengths, fatal = np.diff(ends, prepend=-1), batch.terminals[ends]
    wanted = max(3 * time_scale(batch), SHORTEST, int(np.median(lengths[fatal])) if fatal.any() else 0)
    timed_out = lengths[~fatal]
    if len(timed_out) >= 5 and timed_out.max() > 1 and np.median(timed_out) == timed_out.max() == lengths.max():
        wanted = min(wanted, int(timed_out.max()) + 1)
    if gamma is not None and gamma < 1:
        wanted = min(max(wanted, round(1 / (1 - gamma))), math.ceil(4 / (1 - gamma)))
    return min(wanted, LONGEST)


def gamma_of(horizon: int) -> float:
    return 1 - 0.5 / horizon


def starts_of(batch: Batch, held_out: Array, given: Array | None) -> Starts:
    """Given starts serve both ends. A log's are split, and a few episodes are helped out by a spread of states."""
    if given is not None:
        return Starts(given, given)
    search, judge = (_some(batch.states[rows], MOST_STARTS) for rows in (~held_out, held_out))
    if batch.starts is None:
        return Starts(search, judge)
    firsts = batch.starts
    aside = np.arange(len(firsts)) % 3 == 2
    if len(firsts) >= MANY_EPISODES:
        return Starts(_some(firsts[~aside], MOST_STARTS), _some(firsts[aside], MOST_STARTS))
    return Starts(_blend(firsts[~aside], search), _blend(firsts[aside], judge))


def _some(states: Array, most: int) -> Array:
    return states[evenly(min(most, len(states)), len(states))]


def _blend(firsts: Array, others: Array) -> Array:
    others = _some(others, 8 * MANY_EPISODES)
    share = len(firsts) * len(others) // MANY_EPISODES
    return np.vstack([firsts[evenly(share, len(firsts))], others]) if len(firsts) else others
