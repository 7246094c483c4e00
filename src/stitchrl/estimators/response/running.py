"""Recovers the controller that was running, and the rows where it was not in charge."""

import math
from dataclasses import replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.data.activity import Activity
from stitchrl.data.loops import Loops
from stitchrl.estimators.response.departures import (
    dither_of,
    foretold_share,
    is_stepped_by_hand,
    latest_retuning,
    overridden_rows,
    relay_sign,
    two_level_rows,
)
from stitchrl.estimators.response.law import MOST_WINDOWS, Law, nearest_law
from stitchrl.estimators.response.stretches import (
    LONG_HOLD,
    PHYSICAL_LIMITS,
    held_rows,
    hold_edges,
    pinned_rows,
    starting_rows,
)
from stitchrl.policies.pid import Gains

WINDOWS = (5, 25)  # rows over which moves are summed, so that rounding in the log matters less; then for a coarse one
RECOGNISED = 0.5  # of the action's moves, which a PID must explain to be called the running controller
FAITHFUL = 0.98  # and to be taken at its word
CLOSE = 0.9  # and to need no other attempt
HELD_BACK = 5.0  # times the log's rounding and the fit's misses, by which a running controller would have moved
ROUNDINGS = 2.0  # times the miss that the log's rounding explains, within which a law is exact
NEGLIGIBLE = 1e-7  # of the moves; a log in single precision shows no rounding step, yet misses by this
PROOF = 4.0  # times a law's miss, from which scans between the rows would have shown
LEAST_FEEDBACK = 0.1  # of the action's moves; if the measurement foretells less, the loop was open
FOLLOWING = (0.1, 0.9)  # the error's spread over the measurement's, in a loop that follows its set point
DRAWN = 0.4  # or the measurement's correlation with the set point, where noise or a limit leaves it far behind
CENTRED = 0.1  # of the error's spread. Integral action keeps its mean within this, and chance seldom does
OPERATORS_MOVE = 3.0  # times the controller's large moves
LEAST_AUTOMATIC = 0.2  # of the rows; with less, the log is a test by hand


class PlantTest(Enum):
    """What a log was, if it was no ordinary running."""

    MANUAL = "steps in manual"
    RELAY = "a relay test"
    DITHER = "a test signal on the action"


class Running(NamedTuple):
    """Each array is (loops,), but for the last three, which are (rows, loops)."""

    gains: Gains  # of the PID that is nearest to each loop's latest controller; 0 where there is none
    explained: Array  # the share of the action's moves that this PID explains
    is_exact: Array  # whether the PID gives the logged action, row for row, to within rounding
    proves_scan: Array  # and whether a block that scanned between the rows would have missed it by clearly more
    is_sure: Array  # whether the rows pin its numbers down
    tests: list[PlantTest | None]
    activity: Array
    is_earlier: Array  # whether another tuning was running then
    test_moves: Array  # of the action, that did not come from the controller

    @property
    def is_open(self) -> Array:
        """Whether the log is a test in which no PID can be seen to act."""
        return np.array([test is not None for test in self.tests]) & (self.explained < RECOGNISED)

    @property
    def is_manual(self) -> Array:
        return self.activity == Activity.MANUAL

    @property
    def is_saturated(self) -> Array:
        return self.activity == Activity.LIMIT

    @property
    def is_recognised(self) -> Array:
        return (self.explained >= RECOGNISED) & is_possible(self.gains)

    @property
    def is_faithful(self) -> Array:
        return self.explained >= FAITHFUL

    @property
    def gain_signs(self) -> Array:
        """What the plant's gains must be, or the integral action would have run away; 0 where that is not known."""
        return np.sign(self.gains.ki) * (self.is_faithful & (self.gains.kp * self.gains.ki > 0))


def is_possible(gains: Gains) -> Array:
    """For each loop, whether a block could hold this tuning."""
    weight = gains.setpoint_weight
    return (gains.kp * gains.ki >= 0) & (gains.kp * gains.kd >= 0) & (weight >= 0) & (weight <= 1) & (gains.kp != 0)


class _Loop(NamedTuple):
    """One loop's part of `Running`."""

    law: Law
    is_exact: bool
    proves_scan: bool
    test: PlantTest | None
    activity: Array
    is_earlier: Array
    test_moves: Array


def running_controller(log: Loops, known: Array) -> Running:
    """`known` (rows, loops) is the activity as far as it shows without the controller."""
    loops = [_examined(log, loop, known[:, loop].copy()) for loop in range(log.count)]
    laws, is_exact, proves_scan, tests, *by_row = zip(*loops, strict=True)
    table = np.array([law.tuning for law in laws], float)
    gains = Gains._make([*table.T[:6], table[:, 6:]])
    exact = np.array(is_exact) & is_possible(gains)
    explained, is_sure = (
        np.array([law.explained for law in laws]),
        np.array([law.is_sure for law in laws]),
    )
    return Running(gains, explained, exact, proves_scan & exact, is_sure, list(tests), *map(np.column_stack, by_row))


def _examined(log: Loops, loop: int, activity: Array) -> _Loop:
    action, never = log.actions[:, loop], np.zeros(len(log), bool)
    is_held, moves = held_rows(log, action), log.changes(action)
    is_inside = (action > action.min()) & (action < action.max())
    is_automatic = activity == Activity.AUTOMATIC
    is_said_automatic = never if log.modes is None else log.modes[:, loop] == Activity.AUTOMATIC

    def as_test(test: PlantTest, test_moves: Array) -> _Loop:
        if test is PlantTest.MANUAL:
            activity[is_automatic & ~is_said_automatic] = Activity.MANUAL
        return _Loop(nearest_law(log, loop, never, WINDOWS[0]), False, False, test, activity, never, test_moves)

    is_steady = not np.ptp(log.setpoints[is_automatic, loop] if is_automatic.any() else 0)
    if log.is_duty and not is_steady:  # rounded to whole rows, a duty looks like steps by hand
        law = nearest_law(log, loop, log.is_logged & (action > 0) & is_automatic, WINDOWS[1])
        return _Loop(law, False, False, None, activity, never, 0 * moves)
    if (is_switched := two_level_rows(log, loop)).any():
        if is_steady or is_switched.mean() > 1 - LEAST_AUTOMATIC:
            return as_test(PlantTest.RELAY if relay_sign(log, loop) else PlantTest.MANUAL, moves * is_switched)
        activity[is_switched], is_automatic = Activity.MANUAL, is_automatic & ~is_switched
    if is_stepped_by_hand(log, loop) or (activity == Activity.MANUAL).mean() > 1 - LEAST_AUTOMATIC:
        return as_test(PlantTest.MANUAL, moves)

    is_pinned = pinned_rows(log, loop)
    is_free = log.is_logged & is_inside & is_automatic & ~is_pinned
    dither = dither_of(log, loop, is_free & ~is_held) if is_steady else np.zeros(len(log))
    if dither.any():
        actions = log.actions.copy()
        actions[:, loop] -= np.cumsum(dither)
        law = nearest_law(replace(log, actions=actions), loop, is_free, WINDOWS[0])
        if law.explained < RECOGNISED and _is_without_feedback(log, loop):
            return as_test(PlantTest.MANUAL, moves)
        if law.explained < FAITHFUL:  # the dither is then known only roughly, and so is the law
            return as_test(PlantTest.DITHER, dither)
        return _Loop(law, False, False, PlantTest.DITHER, activity, never, dither)

    is_earlier = np.arange(len(log)) < latest_retuning(log, loop, is_free & ~is_held)
    is_overridden = overridden_rows(log, loop, is_free & ~is_earlier) & is_automatic & ~is_pinned
    is_free &= ~np.convolve(is_earlier, np.ones(WINDOWS[0]), "same").astype(bool) & ~is_overridden
    law = nearest_law(log, loop, is_free & ~is_held, WINDOWS[0])
    is_exact, proves_scan = _exactness(log, loop, law)
    if law.explained < CLOSE:
        law = max(law, nearest_law(log, loop, is_free, WINDOWS[1]), key=lambda one: one.explained)
    if law.explained >= RECOGNISED:
        is_manual, is_saturated = _out_of_charge(log, loop, hold_edges(log, action), law)
    elif (is_held & ~is_inside).mean() < 1 / 2 and _is_without_feedback(log, loop):
        return as_test(PlantTest.MANUAL, moves)
    else:
        is_manual, is_saturated = never, is_held & ~is_inside
    # An action that stands still, though the mode column says automatic, is held by something else.
    activity[is_automatic & is_manual] = Activity.MANUAL
    activity[is_overridden | (is_automatic & is_manual & is_said_automatic)] = Activity.OVERRIDDEN
    activity[is_automatic & (is_saturated | (is_pinned & ~is_manual))] = Activity.LIMIT
    activity[starting_rows(log, loop, activity)] = Activity.STARTING
    return _Loop(law, is_exact, proves_scan, None, activity, is_earlier, _moves_by_hand(moves, activity))


def _moves_by_hand(moves: Array, activity: Array) -> Array:
    """The first move of a spell in manual is the controller's last answer to the noise, unless it is far too large."""
    is_automatic = activity == Activity.AUTOMATIC
    large = np.quantile(abs(moves[is_automatic]), 0.95) if is_automatic.any() else 0.0
    is_controllers = np.roll(is_automatic, 1) & (abs(moves) <= OPERATORS_MOVE * large)
    return np.where((activity == Activity.MANUAL) & ~is_controllers, moves, 0)


def _exactness(log: Loops, loop: int, law: Law) -> tuple[bool, bool]:
    """Whether the law misses by no more than rounding, and whether scans between the rows would have shown.

    Such scans integrate noise and motion that the rows lack. That adds about ki·√n times the measurement's
    second difference to a move over n rows, and far more through a derivative.
    """
    (kp, ki, kd, _, filter_time, *_), tags, window = law.tuning, log.recordings[loop], WINDOWS[0]
    if law.explained < CLOSE or not tags.is_whole:
        return False, False
    measured_gain = math.hypot(abs(kp) + abs(kd) / (filter_time + 1), ki * math.sqrt(window))
    rounding = math.hypot(tags.action.resolution, measured_gain * tags.measured.resolution) / math.sqrt(6)
    is_exact = law.miss <= ROUNDINGS * rounding or 1 - law.explained < NEGLIGIBLE
    roughness = np.diff(log.measured[:MOST_WINDOWS, loop], 2).std() / math.sqrt(6)
    hidden = math.hypot(ki * math.sqrt(window), kd / (filter_time + 1)) * roughness
    return is_exact, is_exact and hidden > PROOF * law.miss


def _out_of_charge(log: Loops, loop: int, holds: Array, law: Law) -> tuple[Array, Array]:
    """The rows in manual, and those at a limit. In both the action stands still where the controller would not."""
    action, starts, lengths = log.actions[:, loop], holds[:-1], np.diff(holds)
    wanted, rounding = np.cumsum(law.moves), np.diff(np.unique(action)).min()
    leeway = HELD_BACK * max(law.miss, rounding / 2, log.recordings[loop].action.tolerance)
    is_held_back = np.maximum.reduceat(wanted, starts) - np.minimum.reduceat(wanted, starts) > leeway
    outwards = (action[starts] == action.max()) * 1.0 - (action[starts] == action.min())
    is_pressing = outwards * (law.tuning[0] + law.tuning[1]) * np.add.reduceat(log.errors[:, loop], starts) > 0
    # An operator's step may well be the log's highest, but the controller would not have jumped there.
    is_pushed = outwards * (log.changes(action)[starts] - law.moves[starts]) > leeway
    is_pushed &= abs(log.changes(action)[starts]) > 2 * abs(law.moves[starts])
    is_pushed &= ~np.isin(action[starts], PHYSICAL_LIMITS)  # many heaters go to full power outside a window
    at_limit = is_pressing & ~is_pushed & (lengths > 1)
    is_manual = np.repeat(is_held_back & (lengths >= LONG_HOLD) & ~at_limit, lengths)
    return is_manual, np.repeat(at_limit, lengths)


def _is_without_feedback(log: Loops, loop: int) -> bool:
    """A measurement is under control if it follows a moving set point, or is centred on a steady one.

    That does not hold for a set point that just tracks it.
    """
    tags, errors = log.recordings[loop], log.errors[:, loop]
    measured, setpoints = log.measured[:, loop], log.setpoints[:, loop]
    nearness = errors.std() / (measured.std() or 1.0)
    is_drawn = bool(np.ptp(setpoints) and np.ptp(measured)) and np.corrcoef(measured, setpoints)[0, 1] > DRAWN
    is_following = nearness > FOLLOWING[0] and (nearness < FOLLOWING[1] or is_drawn)
    is_centred = not np.ptp(setpoints) and abs(errors.mean()) < CENTRED * errors.std()
    if is_centred or is_following or not tags.is_whole:
        return False
    return foretold_share(log, log.actions[:, loop], [errors, measured]) < LEAST_FEEDBACK
