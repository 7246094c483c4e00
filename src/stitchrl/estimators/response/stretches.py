"""Finds the stretches of a loop's log that need no knowledge of its controller: held, frozen, and starting up."""

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.data.activity import Activity
from stitchrl.data.historian import Kind
from stitchrl.data.loops import Loops
from stitchrl.estimators.response.sampling import FEWEST_ROWS, time_scale

LONG_HOLD = 10  # rows for which an action must stand still to count as held
LIMIT_ROUNDING = 2e-4  # of the action's range: values so near its end are the same limit, logged with rounding error
NEAR_LIMIT = 0.03  # of that range
PHYSICAL_LIMITS = (0.0, 1.0, -1.0, 100.0, -100.0)

SHORTEST_FREEZE, AROUND_FREEZE = 5, 20  # rows that repeat a reading, and rows on each side that show how it moves
FREEZE_BY_CHANCE = 1e-4  # the most chance that a live sensor would repeat itself so often, anywhere in the log
FLICKER = 0.65  # the most rows on which a coarse sensor may repeat itself nearby, if its stillness is to mean anything
THAW = 6.0  # times the usual change, by which a reading jumps when it was stale

LONG_LIMIT, LIMIT_SCALES = 50, 4  # rows, and time scales of the error, after which any tuning would be at the limit
STALLED = 0.75  # of the error halfway through a stay at a limit. If more is left in the end, waiting would not help
BACK = 0.1  # of the error with which the way back from there begins
FEWEST_ENDINGS = 3  # runs of control, whose last rows show the usual error where start-ups fill most of the log
UNSETTLED = 3.0  # times the usual error, from which a loop is still on its way
NEAR = 1.25  # the same, within which it has arrived
USUAL_ERROR = 0.75  # the quantile of the error's size that counts as usual
START_PASSES = 2
SETTLED_ROWS = 5  # within the usual error, so that merely crossing the set point is not enough


def runs_of(is_so: Array, is_first: Array) -> list[slice]:
    """The runs of rows on which something is so. None goes past the start of a stretch."""
    starts = np.flatnonzero(is_so & (is_first | ~np.roll(is_so, 1)))
    stops = 1 + np.flatnonzero(is_so & np.roll(is_first | ~is_so, -1))
    return list(map(slice, starts.tolist(), stops.tolist()))


def hold_edges(log: Loops, column: Array) -> Array:
    """The edges of the runs of one value."""
    return np.append(np.flatnonzero((log.changes(column) != 0) | log.is_first), len(column))


def held_rows(log: Loops, column: Array) -> Array:
    lengths = np.diff(hold_edges(log, column))
    return np.repeat(lengths >= LONG_HOLD, lengths)


def pinned_rows(log: Loops, loop: int) -> Array:
    """Long stays at a physical limit under an error of one sign. Noise may keep lifting the action off it."""
    action, errors, is_pinned = log.actions[:, loop], log.errors[:, loop], np.zeros(len(log), bool)
    for end in (action.min(), action.max()):
        if np.isclose(end, PHYSICAL_LIMITS, atol=NEAR_LIMIT * np.ptp(action) / 10).any():
            is_near = abs(action - end) < NEAR_LIMIT * np.ptp(action)
            is_near |= np.convolve(is_near, np.ones(LONG_HOLD - 1), "same") > LONG_HOLD / 2
            for side in (1, -1):
                is_pinned |= long_runs(is_near & (side * errors > 0), 2 * LONG_HOLD)
    return is_pinned


def long_runs(is_so: Array, shortest: int) -> Array:
    """The same, less the runs of fewer rows."""
    lengths = np.diff(np.r_[0, np.flatnonzero(np.diff(is_so)) + 1, len(is_so)])
    return is_so & np.repeat(lengths >= shortest, lengths)


def with_even_limits(actions: Array) -> Array:
    """(rows, loops), with the values that pile up at either end of the range made equal."""
    actions = actions.copy()
    for action in actions.T:
        tolerance = LIMIT_ROUNDING * np.ptp(action)
        for end in (action.min(), action.max()):
            is_near = abs(action - end) <= tolerance
            if np.count_nonzero(is_near[1:] & is_near[:-1]) > 1:
                action[is_near] = np.median(action[is_near])
    return actions


def frozen_rows(log: Loops, loop: int) -> Array:
    """A live sensor that is noisy does not repeat itself, and a quiet one does not end its silence with a jump."""
    is_frozen, tag = np.zeros(len(log), bool), log.recordings[loop].measured
    if tag.kind is not Kind.EVERY_ROW and not tag.is_stale:
        return is_frozen  # compression holds a quiet tag for any length of time
    changes, moves = log.changes(log.measured[:, loop]), log.changes(log.actions[:, loop])
    step = max(tag.resolution, 1e-7 * np.ptp(log.measured[:, loop]))
    is_still = (changes == 0) & ~log.is_first
    for run in runs_of(long_runs(is_still, SHORTEST_FREEZE), log.is_first):
        start, stop = run.start, run.stop
        around = abs(np.r_[changes[max(start - AROUND_FREEZE, 1) : start], changes[stop + 1 : stop + AROUND_FREEZE]])
        if len(around) < AROUND_FREEZE / 2:
            continue
        repeats, usual = (np.count_nonzero(around == 0) + 0.5) / (len(around) + 1), np.median(around)
        thaws = (
            stop < len(log)
            and abs(changes[stop]) > THAW * max(usual, step)
            and not moves[(start + stop) // 2 : stop].any()
        )
        before = abs(changes[max(start - SHORTEST_FREEZE, 0) : start])
        flickers = all(np.mean(side == 0) < FLICKER for side in np.array_split(around, 2))
        is_dead = flickers and stop - start > AROUND_FREEZE and not moves[start + 1 : stop].any()
        was_lively = min(usual, np.median(before)) > 1.5 * step
        is_frozen[start:stop] = repeats ** (stop - start) * len(log) < FREEZE_BY_CHANCE and (
            was_lively or thaws or is_dead
        )
    return is_frozen


def hopeless_rows(log: Loops, loop: int, activity: Array) -> Array:
    """Stays at a limit that no tuning could avoid, with the ways there and back. They would swamp any other cost."""
    is_automatic = activity == Activity.AUTOMATIC
    if is_automatic.sum() < FEWEST_ROWS or Activity.LIMIT not in activity:
        return np.zeros(len(log), bool)
    longest = max(LONG_LIMIT, LIMIT_SCALES * time_scale(log.errors[is_automatic, loop]))
    is_hopeless = long_runs(activity == Activity.LIMIT, longest)
    errors = abs(log.errors[:, loop])
    is_far = errors > UNSETTLED * np.quantile(errors[is_automatic], USUAL_ERROR)
    for run in runs_of(is_far & ~is_hopeless, log.is_first):  # the way there
        is_hopeless[run] = is_hopeless[run.stop : run.stop + 1].any()
    is_hopeless |= _out_of_reach(log, loop, activity == Activity.LIMIT)
    is_starting = starting_rows(log, loop, np.where(is_hopeless, Activity.OFF, activity))
    for run in runs_of(is_starting, log.is_first):
        is_hopeless[run] = is_hopeless[run.start - 1] and not log.is_first[run.start]
    return is_hopeless


def _out_of_reach(log: Loops, loop: int, is_at_limit: Array) -> Array:
    """The holds of a set point that the measurement never reached, and had stopped nearing with the action at a limit.

    The way back is included. It needs no usual error, which in a sluggish loop is made of little else than these.
    """
    is_out, errors = np.zeros(len(log), bool), log.errors[:, loop]
    edges = hold_edges(log, log.setpoints[:, loop])
    for stay in runs_of(long_runs(is_at_limit, LONG_LIMIT), log.is_first):
        middle = (stay.start + stay.stop) // 2
        start, stop = edges[np.searchsorted(edges, middle, "right") + np.array([-1, 0])]
        last = min(stay.stop, stop) - 1
        has_stalled = abs(errors[last]) > STALLED * abs(errors[middle])
        if has_stalled and (errors[start:stop] * errors[last] > 0).all():
            later = errors[stop : log.edges[np.searchsorted(log.edges, stop)]]
            is_back = later * np.sign(later[:1]) <= BACK * abs(later[:1])
            is_out[start : stop + int(np.argmax(np.append(is_back, True)))] = True
    return is_out


def starting_rows(log: Loops, loop: int, activity: Array) -> Array:
    """Wherever control begins far from rest, the rows until the loop has first settled.

    A replay that began there would hand each tuning the logged action as its integral, and so favour a low gain.
    """
    is_starting, is_automatic = np.zeros(len(log), bool), activity == Activity.AUTOMATIC
    if is_automatic.sum() < LONG_HOLD:
        return is_starting
    errors, action = abs(log.errors[:, loop]), log.actions[:, loop]
    ahead = max(time_scale(log.errors[is_automatic, loop]), LONG_HOLD)
    level = _means_ahead(action, SETTLED_ROWS)
    drifts = abs(level - _means_ahead(action, 2 * ahead))  # how far the action is from where it will rest
    runs = runs_of(is_automatic | (activity == Activity.LIMIT), log.is_first)
    endings = [errors[run][-LONG_HOLD:].mean() for run in runs if run.stop - run.start > 2 * LONG_HOLD]
    most_usual = 2 * np.median(endings) if len(endings) >= FEWEST_ENDINGS else np.inf
    for _ in range(START_PASSES):  # start-ups that are not yet known inflate what counts as usual
        if (is_usual := is_automatic & ~is_starting).sum() < LONG_HOLD:
            break
        usual_error, usual_drift = (np.quantile(size[is_usual], USUAL_ERROR) for size in (errors, drifts))
        usual_error = min(usual_error, most_usual)
        is_near = (
            _means_ahead(1.0 * (is_automatic & (errors <= NEAR * usual_error)), SETTLED_ROWS) > 1 - 0.5 / SETTLED_ROWS
        )
        is_calm = is_near & (drifts <= np.median(drifts[is_automatic]))
        for run in runs:
            opening = slice(run.start, min(run.start + SETTLED_ROWS, run.stop))
            settled = np.flatnonzero(is_calm[run] if is_calm[run].any() else is_near[run])
            is_far = errors[opening].max() > UNSETTLED * usual_error or drifts[run.start] > UNSETTLED**2 * usual_drift
            follows_outage = not log.is_first[run.start] and activity[run.start - 1] in (
                Activity.OFF,
                Activity.STARTING,
            )
            if is_far or follows_outage or (activity[opening] == Activity.LIMIT).any():
                is_starting[run.start : run.start + settled[0] if len(settled) else run.stop] = True
    return is_starting


def _means_ahead(values: Array, count: int) -> Array:
    sums, rows = np.r_[0, np.cumsum(values)], np.arange(len(values))
    ends = np.minimum(rows + count, len(values))
    return (sums[ends] - sums[rows]) / (ends - rows)
