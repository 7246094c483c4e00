"""Judges a valve by how it answers each step of the set point, for a calm loop whose valve moves only a few times.

A linear plant can delay and blur the action's move, but cannot sharpen it, nor ignore a part of it. So around each step
two models of the measurement compete. One is a linear plant with a dead time. The other is a valve that waits
until the action has travelled some way, follows it, and stays when it turns back. Each step has a wait of its own,
since a real valve's friction differs from one stroke to the next.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from stitchrl.core.arrays import Array
from stitchrl.data.loops import Loops
from stitchrl.estimators.response.filters import respond
from stitchrl.estimators.response.outages import Service
from stitchrl.tasks.diagnosis.play import means_of

MOST_STEPS = 8  # the largest are judged
STEADY = 5  # rows before a step on which the set point stood still
SMOOTHED = 5  # rows
ANSWERED = 0.75  # of the way to the new set point. The time that this takes is the step's `pace`
SHORTEST_PACE, POINTS_A_PACE = 6, 24  # in rows; and closer rows are averaged
BEFORE, AFTER = 1, 2  # paces on each side of the step, which is so short a time that a drift is a straight line
JUMPS = (0.0, 0.3, 1.0)  # of the wait's travel, which the valve makes up as it breaks free
PLANT_LAGS = np.geomspace(0.02, 20, 10)  # in paces
VALVE_LAGS = (0.01, 0.06, 0.15, 0.3)  # in paces. Behind a slower plant, a wait looks like a dead time
WAITS = np.linspace(0.35, 1.0, 20)  # in paces. With a shorter one, the valve would only mimic a quick plant


class Wait(NamedTuple):
    evidence: float  # the deviance by which a waiting valve beats a linear plant, allowing for correlated misses
    travel: float  # of the action, before the measurement answered
    jump: float  # one of JUMPS


def waits(log: Loops, loop: int) -> list[Wait]:
    """One for each step that can be judged."""
    if (service := Service.of(log, loop, np.ones(len(log), bool))) is None:
        return []
    changes, actions = log.changes(log.setpoints[:, loop]), service.sign * log.actions[:, loop]
    moved = np.flatnonzero(changes)
    steps = moved[np.diff(moved, prepend=0) > STEADY]
    found = []
    for at in steps[np.argsort(-abs(changes[steps]))[:MOST_STEPS]]:
        stretch = np.searchsorted(log.edges, at, "right")
        way = np.sign(changes[at])
        returns = moved[(moved > at) & (changes[moved] * way < 0)]
        first, stop = log.edges[stretch - 1], min([log.edges[stretch], *returns[:1]])
        calm = max([first, *(moved[moved < at][-1:] + at) // 2])  # the last step's answer is taken to be over by then
        measured, targets = (way * one[first:stop, loop] for one in (log.measured, log.setpoints))
        if wait := _wait(measured, targets, way * actions[first:stop], calm - first, at - first):
            found.append(wait)
    return found


def _wait(measured: Array, setpoints: Array, actions: Array, calm: int, at: int) -> Wait | None:
    """All are signed so that the step goes up."""
    if at - calm < 2 or len(measured) - at < 2 * SHORTEST_PACE:
        return None
    level = measured[max(calm, at - 4 * SMOOTHED) : at].mean()
    has_answered = uniform_filter1d(measured[at:], SMOOTHED) > level + ANSWERED * (setpoints[at + 1] - level)
    if setpoints[at + 1] <= level or (rows := int(np.argmax(has_answered))) < SHORTEST_PACE:
        return None
    stride = math.ceil(rows / POINTS_A_PACE)
    skipped, stop, pace = at % stride, at + AFTER * rows, rows / stride
    measured, actions = (means_of(one[skipped:stop], stride) for one in (measured, actions))
    start, at = max(calm, at - BEFORE * rows) // stride, at // stride
    pushed = np.maximum.accumulate(np.r_[np.zeros(at - start), actions[at:] - actions[at - 1]])
    measured, ends = measured[start:], at - start + WAITS * pace - 1
    bands = np.interp(ends, np.arange(len(pushed)), pushed)
    if bands[0] <= 0 or not np.ptp(measured):
        return None
    points = np.arange(len(measured))

    responses = np.array([_lagged(actions, lag * pace) for lag in PLANT_LAGS])
    blurred = np.array([_lagged(one, pace / 8) for one in responses])
    delayed = (start + points - np.arange(math.ceil(pace))[:, None]).clip(0)
    plants = np.vstack([responses, blurred])[:, delayed].reshape(-1, len(points))
    linear = _best(plants, measured)[1]

    shapes = [(band, jump) for band in bands for jump in JUMPS]
    positions = [(pushed > band) * (pushed - (1 - jump) * band) for band, jump in shapes]
    valves = np.array([_lagged(one, lag * pace) for one in positions for lag in VALVE_LAGS])
    best, misses = _best(valves, measured)
    floor = 1e-6 * measured.var() * len(points)
    power = misses @ misses + floor
    echo = max(misses[1:] @ misses[:-1] / power, 0.0)
    gain = math.log((linear @ linear + floor) / power)
    return Wait(gain * len(points) * (1 - echo) / (1 + echo), *shapes[best // len(VALVE_LAGS)])


def _lagged(signal: Array, lag: float) -> Array:
    """With no delay of its own, since a mean over a row already holds some of the answer to that row's action."""
    pole, padded = math.exp(-1 / lag), np.r_[signal, 0.0]
    return respond(padded, np.array([0, len(padded)]), np.array([pole, 0.0]), np.array([1 - pole, 0.0, 0.0]), 0)[1:]


def _best(candidates: Array, target: Array) -> tuple[int, Array]:
    """The candidate that best explains the target with a positive gain, beside a drift; and its misses."""
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, len(target)), 2))[0]
    candidates, target = (one - one @ basis @ basis.T for one in (candidates, target))
    products = (candidates @ target).clip(0)
    gains = products / (np.einsum("ij,ij->i", candidates, candidates) + 1e-300)
    best = int(np.argmax(gains * products))
    return best, target - gains[best] * candidates[best]
