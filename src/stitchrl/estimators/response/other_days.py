"""Makes up days that a loop may meet, but that its log does not show."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.random import Generator

from stitchrl.core.arrays import Array
from stitchrl.data.loops import Loops
from stitchrl.estimators.response.model import Path, Response
from stitchrl.estimators.response.rehearsal import LEVELS

QUICK_HOLD, LONGEST_LAG = 2.5, 5  # on a busy day: times the response time and the lag, which counts up to so many of it
SMALL_STEPS = 0.3  # the share of the steps that is left on a quiet day
SHORTEST_HOLD = 3  # rows. A shorter level of the set point is a step that an average caught halfway
STEPPED = 0.05  # of the rows; a set point that changes on more has no levels
SLOW_LOAD = 2.0  # response times, over which a load is smoothed until a dither's echo is gone
ECHO_MARGIN = 2.0  # on the echo's estimated variance, which fell short by about that in generated loops


def with_small_steps(day: Loops) -> Loops:
    middle = np.median(day.measured, axis=0)
    return replace(day, setpoints=middle + SMALL_STEPS * (day.setpoints - middle))


def with_quick_steps(day: Loops, response: Response) -> Loops:
    middle, sizes = np.median(day.measured, axis=0), abs(day.setpoints - day.setpoints[0]).max(axis=0)
    paths = (response.own(i) for i in range(day.count))
    hold = QUICK_HOLD * max(path.response_time + min(path.lag, LONGEST_LAG * path.response_time) for path in paths)
    turns = (np.arange(len(day))[:, None] / hold + np.arange(day.count) / day.count).astype(int)
    return replace(day, setpoints=middle + sizes * LEVELS[turns % len(LEVELS)])


def without_echo(day: Loops, log: Loops, response: Response, moves: Array, misfits: list[float], scan: float) -> Loops:
    """The `day` that was rehearsed from a dithered `log`, less the share of its quick loads that can be an echo.

    The echo is what the `response` misses of the dither's effect: its misfit, and the timing of the dither's `moves`.
    A snapshot puts each move at its row, though it came at any of the 1/`scan` scans since the last. That shifts it by
    a time whose variance is (1 - scan²)/12 rows².
    """
    measured, rng = day.measured.copy(), np.random.default_rng(0)
    for loop, misfit in enumerate(misfits):
        path, shifts = response.own(loop), rng.uniform(-0.5, 0.5, len(log)) * np.sqrt(1 - min(scan, 1) ** 2)
        mistimed = path.response(moves[:, loop] * shifts * (not log.is_averaged[loop]), log.edges)
        echo = sum(_quick_part(part, log, path).var() for part in (mistimed, misfit * log.measured[:, loop]))
        quick = _quick_part(measured[:, loop], log, path)
        measured[:, loop] -= (1 - np.sqrt(max(1 - ECHO_MARGIN * echo / (quick.var() + 1e-300), 0))) * quick
    return replace(day, measured=measured)


def _quick_part(signal: Array, log: Loops, path: Path) -> Array:
    from scipy.ndimage import gaussian_filter1d

    width = SLOW_LOAD * path.response_time
    return signal - np.concatenate([gaussian_filter1d(signal[rows], width, mode="nearest") for rows in log.stretches])


def _is_stepped(setpoint: Array) -> bool:
    return bool(np.count_nonzero(np.diff(setpoint)) < STEPPED * len(setpoint))


def reordered_setpoints(log: Loops, rng: Generator) -> Array:
    """(rows, loops): within each stretch, the same levels at the same times but in another order, after the first."""
    setpoints = log.setpoints.copy()
    for column in (column for rows in log.stretches for column in setpoints[rows].T):
        if _is_stepped(column) and len(steps := np.flatnonzero(np.diff(column)) + 1):
            edges = np.r_[steps[np.diff(steps, prepend=-SHORTEST_HOLD) >= SHORTEST_HOLD], len(column)]
            column[edges[0] :] = np.repeat(rng.permutation(column[edges[1:] - 1]), np.diff(edges))
    return setpoints


def setpoints_with_lost_steps(log: Loops) -> Array:
    """(rows, loops), with the steps that fell between the stretches, as in a start-up.

    Each is made halfway through the longer stretch beside it, to the level that the set point had on its other side.
    """
    setpoints = log.setpoints.copy()
    for logged, column in zip(log.setpoints.T, setpoints.T, strict=True):
        for before, after in pairwise(log.stretches if _is_stepped(logged) else []):
            old, new = logged[before.stop - 1], logged[after.start]
            rows, level = (before, new) if before.stop - before.start > after.stop - after.start else (after, old)
            second_half = slice((rows.start + rows.stop) // 2, rows.stop)
            if old != new and not np.ptp(logged[second_half]):
                column[second_half] = level
    return setpoints
