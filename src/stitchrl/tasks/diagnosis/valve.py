"""Judges a valve from the action and the measurement alone. It needs no move of the set point."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from stitchrl.core.text import rounded
from stitchrl.data.activity import Activity
from stitchrl.data.loops import Loops
from stitchrl.tasks.diagnosis.nonlinearity import play_score
from stitchrl.tasks.diagnosis.play import ValveFitter, fitter_of, means_of, play_of
from stitchrl.tasks.diagnosis.record import Record
from stitchrl.tasks.diagnosis.result import Defect
from stitchrl.tasks.diagnosis.strokes import strokes_of

UNANSWERED_TRAVEL = 0.5  # of the action's range and of the log's length, in one push that the measurement ignores
UNANSWERED_SHARE = 0.25  # of the error, which the measurement must move by to count as answering
ARRIVED = 0.95  # of the push

FEWEST_POINTS = 80  # slips are sought in means of 1, 2, 4 or more rows, so that some suit the loop's pace and noise
BEFORE, AFTER = 5, 3  # points on each side of a jump
FLAT, CORNER = 0.2, 0.3  # of a jump: the spread on each side, and the change just beside it. A sine meets only one
KICK = 0.5  # of the action's move at a jump, which it must have travelled before. Less would not move a sound valve
STILL = 0.3  # of a jump, by which the measurement may have drifted since the last one
OVERCOMES = 0.75  # of the error. A controller's first kick, a dead time after a step, removes less
FEWEST_SLIPS, OF_JUMPS, OF_MOVES = 4, 0.5, 0.12  # the least for each of the figures in `Slips`
RESOLUTIONS = 2.5  # steps of a coarse sensor, which jumps by one or two whatever the valve does

# Together, these blame about 2% of sound valves on generated loops, most of them beside a load that ramps up and down.
LEAST_GAIN = 0.02  # what a valve with play must gain on a smooth one, for its slips to be believed
EVIDENCE = 15.0  # with no clear slips, that gain times the points: beyond what the search's freedom gives by chance
CLEAR_SCORE = 3.75  # standard errors, for the same reason
WIDEST_PLAY = 0.9  # of the action's range. Such a valve moves so seldom that only its strokes can show it
JITTERS = 4.0  # of the action. Less play only smooths noise that came and went between two rows, as any plant does
CLOCKWORK_GAIN = 0.3  # in an even cycle, since play mimics the harmonics of a load that cycles
STRONG_CYCLE = 0.45  # of the error's variance
EVEN, VERY_EVEN = 0.18, 0.1  # the spread of the action's swings over their mean: with no clear slips, and with them
CLEAR_STROKES, LEAST_WAIT = 12.0, 0.25  # as in `Strokes`. About 1 sound valve in 200 reaches both
BLURRING = 0.5  # of a tag's own spread: compression so coarse holds it still as a sticking valve would
COARSE = 0.5  # of the rows. A sensor that repeats itself so often has a play of its own
MOSTLY_SLACK = 0.75  # of the band, which a valve with backlash still trails by once it moves


class Slips(NamedTuple):
    number: int = 0
    of_jumps: float = 0.0  # their share of all the jumps' summed squares
    of_moves: float = 0.0  # and of all the measurement's moves
    travel: float = 0.0  # of the action between two jumps

    @property
    def are_clear(self) -> bool:
        return self.number >= FEWEST_SLIPS and self.of_jumps > OF_JUMPS and self.of_moves > OF_MOVES


def stuck_valve(log: Loops, loop: int, state: str, action: str) -> Defect | None:
    """During the longest error of one sign, the action travels far and the measurement stays put."""
    errors, actions = log.errors[:, loop], log.actions[:, loop]
    edges = np.r_[0, np.flatnonzero(np.diff(np.sign(errors))) + 1, len(log)]
    longest = int(np.argmax(np.diff(edges)))
    push = slice(edges[longest], edges[longest + 1])
    is_long = push.stop - push.start > UNANSWERED_TRAVEL * len(log)
    is_far = abs(actions[push][-1] - actions[push][0]) > UNANSWERED_TRAVEL * np.ptp(actions)
    if not (is_long and is_far):
        return None
    # A long rest at a limit must not hide that the measurement answered on the way there.
    measured, travels = log.measured[push, loop], abs(actions[push] - actions[push][0])
    on_the_way = measured[: np.argmax(travels > ARRIVED * travels.max()) + 1]
    moved = max(np.ptp(np.quantile(part, [0.02, 0.98])) for part in (measured, on_the_way))
    if moved >= UNANSWERED_SHARE * abs(errors[push].mean()):
        return None
    return Defect(
        kind="stiction",
        evidence=f"The valve seems to be stuck: {action} goes from {rounded(actions[push][0])} to "
        f"{rounded(actions[push][-1])}, and {state} does not answer. Check whether it sticks, and check the line and "
        "the sensor.",
    )


def play_in_words(state: str, action: str, travel: float, trailing: float, is_clear: bool = True) -> Defect:
    """`travel` is how far the action must turn back before the valve follows."""
    sticks = "sticks" if is_clear else "seems to stick"
    wait = f"{action} must change by about {rounded(travel, 2)} before {state} answers"
    if trailing < MOSTLY_SLACK:
        return Defect(kind="stiction", evidence=f"The valve {sticks}: {wait}.")
    return Defect(kind="backlash", evidence=f"The valve {sticks} or has backlash: {wait}, with no clear jump.")


def valve_defect(record: Record, follows_steps: bool = False) -> Defect | None:
    """A valve that is known to follow large steps smoothly may still wait at the end of each slow stroke."""
    log = record.control
    if log is None:
        return _of_slips(record, _bridged(record)) if record.tags.measured.is_stale else None
    if record.share(Activity.LIMIT) > 1 / 2:  # the rest of such a log is the ways there and back
        return None
    if log.is_duty or _is_blurred(record, log) or (fitter := fitter_of(log, record.loop)) is None:
        return None
    return (None if follows_steps else _of_whole_log(record, log, fitter)) or _of_strokes(record, log, fitter)


def _bridged(record: Record) -> Loops:
    """With straight lines over the rows on which the historian's link dropped, for a log with little else."""
    log, rows = record.log, np.arange(len(record.log))
    fresh = rows[(log.changes(record.measured) != 0) | (log.changes(record.actions) != 0) | log.is_first]
    measured, actions = (
        np.column_stack([np.interp(rows, fresh, column[fresh]) for column in tags.T])
        for tags in (log.measured, log.actions)
    )
    return replace(log, measured=measured, actions=actions)


def _is_blurred(record: Record, log: Loops) -> bool:
    tags, loop = record.tags, record.loop
    pairs = (tags.measured, log.errors[:, loop]), (tags.action, log.actions[:, loop])
    return tags.measured.is_sparse or any(tag.is_thin and tag.tolerance > BLURRING * own.std() for tag, own in pairs)


def _of_whole_log(record: Record, log: Loops, fitter: ValveFitter) -> Defect | None:
    play, unevenness = play_of(fitter), _unevenness(record, log)
    may_slip = play.gain > (CLOCKWORK_GAIN if unevenness < VERY_EVEN else LEAST_GAIN)
    if may_slip and not record.tags.measured.is_thin and (found := _of_slips(record, log)):
        return found
    is_clear = play.gain > max(CLOCKWORK_GAIN * (unevenness < EVEN), EVIDENCE / play.points)
    if not is_clear or play.share > WIDEST_PLAY or _is_coarse(record, log):
        return None
    if play.travel < JITTERS * _jitter(log, record.loop) or play_score(log, record.loop, fitter.sign) < CLEAR_SCORE:
        return None
    return play_in_words(record.state, record.action, play.travel, play.trailing)


def _jitter(log: Loops, loop: int) -> float:
    """The standard deviation of the white noise in the action, which is what makes its changes alternate."""
    changes = log.changes(log.actions[:, loop])
    return math.sqrt(max(-np.mean(changes[1:] * changes[:-1]), 0.0))


def _of_slips(record: Record, log: Loops) -> Defect | None:
    found = (slips(log, record.loop, stride, record.tags.measured.resolution) for stride in _strides(log))
    if not (most := max((one for one in found if one.are_clear), default=None)):
        return None
    return Defect(
        kind="stiction",
        evidence=f"The valve sticks: {most.number} times, {record.state} stood still while {record.action} moved "
        f"by about {rounded(most.travel, 2)}, and then jumped.",
    )


def _unevenness(record: Record, log: Loops) -> float:
    """Of the action's swings in a strong cycle, or infinity if there is none. Loads make a valve's own cycle uneven."""
    if record.oscillation is None or record.oscillation.share <= STRONG_CYCLE:
        return math.inf
    period = int(record.oscillation.period / log.clock.period)
    swings = np.ptp(log.actions[: len(log) // period * period, record.loop].reshape(-1, period), axis=1)
    return float(swings.std() / (swings.mean() + 1e-300))


def _of_strokes(record: Record, log: Loops, fitter: ValveFitter) -> Defect | None:
    strokes = None if _is_coarse(record, log) else strokes_of(fitter)
    if strokes is None or strokes.evidence < CLEAR_STROKES or strokes.least_wait < LEAST_WAIT:
        return None
    return Defect(
        kind="stiction" if strokes.has_jump else "backlash",
        evidence=f"The valve sticks{'' if strokes.has_jump else ' or has backlash'}: each time {record.action} turns "
        f"round, it moves by up to {rounded(strokes.travel, 2)} before {record.state} answers.",
    )


def _is_coarse(record: Record, log: Loops) -> bool:
    """Of the sensor itself. Repeats that a historian's band explains are weighed by `_is_blurred`."""
    tag = record.tags.measured
    is_banded = tag.is_thin and tag.tolerance > RESOLUTIONS * tag.resolution
    return not is_banded and bool(np.mean(log.changes(log.measured[:, record.loop]) == 0) > COARSE)


def _strides(log: Loops) -> list[int]:
    return [2**power for power in range(max(len(log) // FEWEST_POINTS, 1).bit_length())]


def slips(log: Loops, loop: int, stride: int, resolution: float) -> Slips:
    """The jumps of the measurement that end a standstill, during which the action was pushing that way.

    A load's jump starts from no error, and the measurement then answers the action. A slip does neither.
    """
    measured, setpoints, actions = (
        means_of(one[:, loop], stride) for one in (log.measured, log.setpoints, log.actions)
    )
    windows = sliding_window_view(measured, BEFORE + 1 + AFTER)
    before, after = windows[:, :BEFORE], windows[:, -AFTER:]
    jumps = after.mean(axis=1) - before.mean(axis=1)
    spread = np.maximum(before.std(axis=1), after.std(axis=1))
    beside = np.maximum(abs(before[:, -1] - before[:, -3]), abs(after[:, -1] - after[:, 0]))
    is_jump = (spread < FLAT * abs(jumps)) & (beside < CORNER * abs(jumps))
    at = np.flatnonzero(is_jump & ~np.r_[False, is_jump[:-1]] & (abs(jumps) > RESOLUTIONS * resolution))
    if len(at) < 2:
        return Slips()
    earlier, at = at[:-1], at[1:]
    jumps, level, last = jumps[at], before[at].mean(axis=1), at + BEFORE - 1
    errors, travels = setpoints[last - 1] - level, abs(actions[last] - actions[earlier + BEFORE + 2])
    is_slip = (errors * jumps > 0) & (abs(jumps) > OVERCOMES * abs(errors)) & (abs(errors) > spread[at])
    is_slip &= travels > KICK * abs(actions[last + 2] - actions[last])
    is_slip &= abs(level - after[earlier].mean(axis=1)) < STILL * abs(jumps)
    is_slip &= abs(setpoints[last + 2] - setpoints[at]) < STILL * abs(jumps)
    if not is_slip.any():
        return Slips()
    power, moves = jumps[is_slip] @ jumps[is_slip], measured[2:] - measured[:-2]
    return Slips(int(is_slip.sum()), power / (jumps @ jumps), power / (moves @ moves), np.median(travels[is_slip]))
