"""Decides which rows follow one another."""

from dataclasses import dataclass

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.data.cleaning.log import Marks
from stitchrl.data.cleaning.pace import is_one_step


@dataclass
class Pairing:
    rows: Array  # those that become transitions
    has_successor: Array  # for each of them, whether the log's next row is its next state
    starts: Array  # the first of them in each episode
    episodes: int
    gaps: int


def episode_ends(marks: Marks) -> Array:
    ends = marks.terminal.copy()
    ends[-1] = True
    if marks.timeout is not None:
        ends |= marks.timeout
    if marks.start is not None:
        ends[:-1] |= marks.start[1:]
    if (names := marks.series) is not None:
        named = np.flatnonzero(~np.isnan(names))
        ends[named[:-1]] |= np.diff(names[named]) != 0
    if marks.time is not None:
        ends[:-1] |= np.diff(marks.time) < 0  # a clock that starts again
    return ends


def pair(marks: Marks, period: float, lags: int, joins: Array | None) -> Pairing:
    """`joins` is given where rows carry their own next state, and says if that is the next row's state."""
    count = len(marks.complete)
    ends = episode_ends(marks)
    both = marks.complete[:-1] & marks.complete[1:]
    if joins is not None:
        if marks.timeout is None and marks.start is None and marks.series is None:
            ends[:-1] |= both & ~joins
        both &= joins
    linked = np.append(~ends[:-1] & both, False)
    unbroken = int(np.count_nonzero(linked))
    if marks.time is not None:
        linked[:-1] &= is_one_step(np.diff(marks.time), period)
    usable = marks.complete & (linked | marks.terminal) if joins is None else marks.complete.copy()
    if lags:
        position = np.arange(count)
        usable &= position - np.maximum.accumulate(np.where(np.roll(linked, 1), 0, position)) >= lags
    rows = np.flatnonzero(usable)
    firsts = np.unique(np.searchsorted(rows, np.flatnonzero(np.roll(ends, 1))))
    return Pairing(
        rows,
        linked[rows],
        firsts[firsts < len(rows)],
        int(np.count_nonzero(ends)),
        unbroken - int(np.count_nonzero(linked)),
    )
