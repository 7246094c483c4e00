"""Finds where a loop's plant was shut down or tripped, from its tags alone."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.data.activity import Activity
from stitchrl.data.loops import Loops
from stitchrl.estimators.response.stretches import (
    LONG_HOLD,
    PHYSICAL_LIMITS,
    SETTLED_ROWS,
    USUAL_ERROR,
    frozen_rows,
    held_rows,
    hold_edges,
    pinned_rows,
    runs_of,
)

LEAST_SERVICE = 0.15  # of the rows, on which the action must move for the log to show an operating range
# Times the usual error, by which a measurement is outside the range of the set points: with the action forced to a
# limit, with it wound up to one, and with nothing else to show that the plant is off.
FAR_IF_FORCED, FAR, VERY_FAR = 4.0, 7.0, 20.0
TURNED_DOWN = 0.1  # of the lowest set point in service
PLATEAU = 0.2  # of its distance, within which a measurement counts as resting there
FORCED = 5.0  # times the move that the error explains, from which something else put the action at its limit
FORCED_SHARE = 0.1  # of the action's range, that such a move makes at the least
FORCING_ROWS = 2  # that it takes, since an average catches it halfway


def controller_sign(errors: Array, actions: Array) -> float:
    """Of the controller's gain. Its proportional term follows the error's change, and its integral the error itself."""
    moves, later = np.sign(actions[SETTLED_ROWS:] - actions[:-SETTLED_ROWS]), errors[SETTLED_ROWS:]
    return float(np.sign(moves @ (np.sign(later - errors[:-SETTLED_ROWS]) + np.sign(later))))


class Service(NamedTuple):
    """Where a loop runs while its action moves."""

    usual_error: float
    setpoints: Array  # their lowest and highest, but for a few rows
    actions: Array  # the same
    sign: float  # of the controller's gain

    @classmethod
    def of(cls, log: Loops, loop: int, is_running: Array) -> "Service | None":
        if is_running.mean() < LEAST_SERVICE:
            return None
        errors, actions = log.errors[is_running, loop], log.actions[is_running, loop]
        setpoints = np.quantile(log.setpoints[is_running, loop], [0.02, 0.98])
        sign = controller_sign(errors, actions)
        return cls(float(np.quantile(abs(errors), USUAL_ERROR)), setpoints, np.quantile(actions, [0.05, 0.95]), sign)

    def distances(self, values: Array | float, usual_errors: Array | float) -> Array:
        """How far each is outside the operating range: negative below it, and 0 within."""
        margin = np.maximum(usual_errors * self.usual_error, np.ptp(self.setpoints) / 2)
        return values - np.clip(values, self.setpoints[0] - margin, self.setpoints[1] + margin)


def plain_activity(log: Loops, loop: int) -> Array:
    """(rows,): what the mode column and the tags alone show. The rest is AUTOMATIC, until the controller is known."""
    activity = np.zeros(len(log), np.int8) if log.modes is None else np.maximum(log.modes[:, loop], 0)
    is_held, is_frozen = held_rows(log, log.actions[:, loop]) | pinned_rows(log, loop), frozen_rows(log, loop)
    service = Service.of(log, loop, (activity == Activity.AUTOMATIC) & ~is_held & ~is_frozen & log.is_logged)
    activity[is_frozen & (activity != Activity.OFF)] = Activity.FROZEN
    if service:
        outages = [*_outages(log, loop, service, is_held), *_stoppages(log, loop, service, is_held)]
        for _, way_back in outages:
            activity[way_back] = Activity.STARTING
        for off, _ in outages:
            activity[off] = Activity.OFF
    activity[(np.roll(activity, 1) == Activity.OFF) & (activity == Activity.AUTOMATIC) & ~log.is_first] = (
        Activity.STARTING
    )
    return activity


def _outages(log: Loops, loop: int, service: Service, is_held: Array) -> list[tuple[slice, slice]]:
    """From where the measurement leaves its set point to the end of a rest far outside its range, and the way back."""
    measured, action, errors = log.measured[:, loop], log.actions[:, loop], log.errors[:, loop]
    is_shut = is_held & ((action == action.min()) | (action == action.max())) & np.isin(action, PHYSICAL_LIMITS)
    is_shut |= pinned_rows(log, loop)
    is_pressing = (action - service.actions.mean()) * errors * service.sign > 0
    holds = hold_edges(log, action)
    has_jumped = np.repeat(abs(log.changes(action)[holds[:-1]]) > np.ptp(action) / 2, np.diff(holds))
    distances = service.distances(measured, np.where(is_shut & (has_jumped | ~is_pressing), FAR_IF_FORCED, FAR))
    beyond = service.distances(log.setpoints[:, loop], FAR)
    # A set point out there too is being chased at full power, unless it was turned down to nothing.
    is_turned_down = (
        is_shut & (log.setpoints[:, loop] <= TURNED_DOWN * service.setpoints[0]) & (service.setpoints[0] > 0)
    )
    is_chasing = (beyond * distances > 0) & ~is_turned_down
    is_settled = (abs(errors) <= service.usual_error) | log.is_first
    was_settled = np.maximum.accumulate(np.where(is_settled, np.arange(len(log)), 0))
    was_free = np.maximum.accumulate(
        np.where(is_shut & (abs(log.changes(action)) < np.ptp(action) / 2), 0, np.arange(len(log)))
    )
    found = []
    for run in runs_of((distances != 0) & ~is_chasing, log.is_first):
        away = abs(measured[run] - service.setpoints.mean())
        resting = run.start + np.flatnonzero(away > (1 - PLATEAU) * np.quantile(away, 0.9))
        is_cold_start = log.is_first[run.start] and len(resting) < len(away) / 2
        # Steps by hand leave the usual range of the action, and an override moves it about within that range.
        is_usual = service.actions[0] <= np.median(action[resting]) <= service.actions[1]
        is_idle = is_usual if is_held[resting].mean() > 1 / 2 else not is_usual and is_pressing[resting].all()
        is_unanswered = is_idle and service.distances(np.median(measured[resting]), VERY_FAR) != 0
        if len(resting) >= LONG_HOLD and not is_cold_start and (is_shut[run].mean() > 1 / 4 or is_unanswered):
            start, stop = max(int(was_settled[run.start]), run.start - 2 * len(away)), int(resting[-1]) + 1
            # The action was forced before the measurement could show it, and an average shows that a row sooner.
            start = max(min(start, int(was_free[run.start]) - 1) - 1, 0)
            if not is_pressing[stop - 1]:  # it stays off for as long as the action is forced
                stop += int(np.argmax(np.append(action[stop : run.stop] != action[stop - 1], True)))
            found.append((slice(start, stop), slice(stop, run.stop)))
    return found


class _Stay(NamedTuple):
    """Of the action at a limit."""

    rows: slice  # from where the loop left its usual running
    limit: float
    rest: float  # of the measurement, in the end
    is_forced: bool
    is_stoppage: bool
    way_back: slice


def _stoppages(log: Loops, loop: int, service: Service, is_held: Array) -> list[tuple[slice, slice]]:
    """As `_outages`, by how the action came to its limit: it was forced there, or wound up with no answer.

    A loop that spends much of its time recovering has so large a usual error that no distance alone shows these.
    """
    stays = list(_stays(log, loop, service, is_held))
    sure = [stay for stay in stays if stay.is_stoppage]

    def is_like(stay: _Stay, other: _Stay) -> bool:
        is_cut_short = stay.is_forced and stay.rows.stop in log.edges
        is_same_rest = abs(stay.rest - other.rest) <= PLATEAU * abs(other.rest - service.setpoints.mean())
        return stay.limit == other.limit and (is_cut_short or is_same_rest)

    return [(stay.rows, stay.way_back) for stay in stays if any(is_like(stay, other) for other in sure)]


def _stays(log: Loops, loop: int, service: Service, is_held: Array) -> Iterator[_Stay]:
    measured, action, errors = log.measured[:, loop], log.actions[:, loop], log.errors[:, loop]
    is_shut = ((action == action.min()) | (action == action.max())) & np.isin(action, PHYSICAL_LIMITS)
    is_shut |= pinned_rows(log, loop)
    if not is_shut.any() or (is_free := ~(is_shut | is_held)).sum() < LONG_HOLD:
        return
    is_forced, calm = _forced_moves(log, loop, is_free), float(np.median(abs(errors[is_free])))
    was_calm = np.maximum.accumulate(np.where((abs(errors) <= calm) | log.is_first, np.arange(len(log)), 0))
    for run in runs_of(is_shut, log.is_first):
        if run.stop - run.start < LONG_HOLD and run.stop not in log.edges:
            continue
        was_forced = bool(is_forced[run.start : run.start + FORCING_ROWS].any())
        start = max(run.start - FORCING_ROWS if was_forced else int(was_calm[run.start]), 0)
        rest, limit = float(np.median(measured[run][-LONG_HOLD:])), float(np.median(action[run]))
        fall, push = rest - measured[start], limit - action[start]
        before = np.median(abs(errors[max(start - LONG_HOLD, 0) : start + 1]))
        usual = service._replace(usual_error=min(calm, float(before)))
        is_against = fall * push * service.sign < 0
        if was_forced:
            is_stoppage = is_against or is_held[run.stop - 1]
        else:
            halfway = start + int(np.argmax((action[start : run.stop] - action[start]) * push > push**2 / 2))
            is_stoppage = is_against and np.quantile(abs(measured[halfway : run.stop] - rest), 0.9) < PLATEAU * abs(
                fall
            )
        is_chased = np.median(errors[run][-LONG_HOLD:]) * fall > -(fall**2) / 2  # the set point is near, or beyond
        is_stoppage &= run.stop - run.start >= LONG_HOLD and usual.distances(rest, FAR_IF_FORCED) != 0 and not is_chased
        later = slice(run.stop, log.edges[np.searchsorted(log.edges, run.stop)])
        is_back = (errors[later] * fall > 0) | (usual.distances(measured[later], FAR_IF_FORCED) == 0)
        way_back = slice(run.stop, run.stop + int(np.argmax(np.append(is_back, True))))
        yield _Stay(slice(start, run.stop), limit, rest, was_forced, bool(is_stoppage), way_back)


def _forced_moves(log: Loops, loop: int, is_free: Array) -> Array:
    """The rows by which the action has just moved far more than the set point and the measurement explain."""
    action, setpoint, measured = (
        abs(tag[:, loop] - np.r_[tag[:FORCING_ROWS, loop], tag[:-FORCING_ROWS, loop]])
        for tag in (log.actions, log.setpoints, log.measured)
    )
    usual_move, cause = np.median(action[is_free]), setpoint + measured
    gain = action[is_free].mean() / (cause[is_free].mean() + 1e-300)
    return action > np.maximum(FORCED * (gain * cause + usual_move), FORCED_SHARE * np.ptp(log.actions[:, loop]))
