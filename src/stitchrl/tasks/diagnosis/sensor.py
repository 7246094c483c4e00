"""Judges a sensor: whether it froze, and whether its noise shakes the valve."""

import math

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.core.text import rounded
from stitchrl.data.activity import Activity
from stitchrl.estimators.response.stretches import hold_edges
from stitchrl.tasks.diagnosis.record import Record
from stitchrl.tasks.diagnosis.result import Defect

FROZEN_SHARE, SHORTEST_FREEZE = 0.05, 30  # of the rows, and in rows
OUTLASTS = 20.0  # times the sensor's other long holds, so that neither rounding nor compression explains it
PUSHED = 0.1  # of the action's range. A coarse sensor rightly ignores a smaller move
NO_FLOW = 0.01  # of the set point. A line that is shut, as by a stuck valve, truly reads about 0 for as long as it is
WHITE = (-0.62, -0.3)  # the correlation of successive changes: -0.5 for white noise, and less for a quick cycle
PASSED_ON = 0.6  # the correlation of the action's changes with the measurement's
LOUD, SHAKING = 0.015, 0.005  # the noise as a share of the measurement's span, and its echo as one of the action's
PARTS, SHORTEST_PART = 12, 50  # that the log is cut into, to see whether the noise grew; and in rows
GROWN = 3.5  # a factor on the noise, which no change of the operating point brings


def frozen_sensor(record: Record) -> Defect | None:
    """Where the action stands still too, despite an error, it was the historian's link that dropped."""
    log, measured, actions = record.log, record.measured, record.actions
    edges = hold_edges(log, measured)
    lengths, starts = np.diff(edges), edges[:-1]
    is_long = lengths >= max(SHORTEST_FREEZE, FROZEN_SHARE * len(log))
    is_frozen = record.activity[starts + lengths // 2] == Activity.FROZEN
    is_at_setpoint = is_frozen & (log.errors[starts, record.loop] == 0)  # the action then has no cause to move
    if np.count_nonzero(~is_long) >= SHORTEST_FREEZE:
        is_frozen |= is_long & (lengths > OUTLASTS * np.quantile(lengths[~is_long], 0.95))
    is_frozen |= len(lengths) == len(log.stretches) and bool(log.errors[:, record.loop].any())
    is_pushed = np.maximum.reduceat(actions, starts) - np.minimum.reduceat(actions, starts) > PUSHED * np.ptp(actions)
    is_frozen &= is_pushed | (is_at_setpoint & is_long)
    is_frozen &= abs(measured[starts]) > NO_FLOW * abs(log.setpoints[:, record.loop]).max()
    if (rows := lengths[is_frozen].sum()) < max(SHORTEST_FREEZE, FROZEN_SHARE * len(log)):
        return None
    action = f"while {record.action} moves" if (is_frozen & is_pushed).any() else "although it is lively otherwise"
    return Defect(
        kind="frozen",
        evidence=f"The sensor seems frozen: {record.state} repeats its reading exactly for {record.time(rows)}, which "
        f"is {rows / len(log):.0%} of the log, {action}. Check the transmitter and its lines.",
    )


def noisy_sensor(record: Record) -> Defect | None:
    """White noise that reaches the action, and is either loud beside the span or far louder than it was."""
    if (log := record.control) is None:
        return None
    changes, moves = (log.changes(column[:, record.loop]) for column in (log.measured, log.actions))
    rows, growth = _since_noise_grew(changes, max(record.tags.measured.resolution, record.tags.measured.tolerance))
    changes, moves = changes[rows], moves[rows]
    power, echo = changes @ changes, changes[1:] @ changes[:-1]
    if not (power and WHITE[0] < echo / power < WHITE[1]):
        return None
    noise, passed = math.sqrt(-echo / len(changes)), abs(moves @ changes)
    jitter, span = noise * passed / power, record.span or _likely_span(record)
    is_passed_on = passed > PASSED_ON * math.sqrt(power * (moves @ moves))
    is_loud = is_passed_on and noise > LOUD * span and jitter > SHAKING * record.action_span
    if not (is_loud or growth):
        return None
    since = f" That is {rounded(growth, 2)} times as much as earlier in the log." if growth else ""
    return Defect(
        kind="noisy",
        evidence=f"The sensor is noisy: {record.state} scatters by {rounded(noise, 2)} from row to row, which shakes "
        f"{record.action} by {rounded(jitter, 2)}.{since} Check the transmitter and its wiring, or filter the reading.",
    )


def _since_noise_grew(changes: Array, resolution: float) -> tuple[slice, float]:
    """The rows from which the noise stayed far louder than before, and the factor. Else all the rows, and 0."""
    length = max(len(changes) // PARTS, SHORTEST_PART)
    levels = np.median(abs(changes[: len(changes) // length * length]).reshape(-1, length), axis=1)
    for part in range(1, len(levels) - 2):  # it grows somewhere within this part
        before, after = max(float(np.median(levels[:part])), resolution), levels[part + 1 :]
        if after.min() > GROWN * before > 0:
            return slice((part + 1) * length, None), float(np.median(after) / before)
    return slice(None), 0.0


def _likely_span(record: Record) -> float:
    """A transmitter is usually ranged to read about two thirds. A reading near zero says nothing of its span."""
    low, high = np.quantile(record.measured, [0.01, 0.99])
    return float(1.5 * record.measured.mean()) if low > high / 3 > 0 else math.nan
