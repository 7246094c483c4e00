"""When a row's values were taken: over the row or at an instant, and together or apart."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from stitchrl.core.arrays import Array
from stitchrl.data.historian.trace import Trace

FEWEST_STEPS = 2  # one may be a slip of the hand, or fall just between two rows
AVERAGED_SHARE = 1 / 3  # of the steps, that show a value in between; half do with two scans to a row
STRAY_SHARE = 0.1  # of the moves, that may be of another kind
LEAST_STEP = 0.02  # of the range; smaller moves may be a slow ramp, rounded
REST = 2  # rows without a change, on each side of a step

LONGEST_SKEW = 12  # rows
MEMORY = 8  # rows from which a change is predicted; what is left of it is the noise
FEWEST_ROWS, MOST_ROWS = 100, 50_000  # to tell a correlation of a half from chance, and beyond which none are needed
MIRRORED = 0.5  # the least correlation between the two tags' noise
CLEAR = 2.0  # times the correlation at any other shift
WILD = 4.0  # root mean squares, at which a change is clipped so that a few jumps decide nothing
STEP = 10.0  # times the set point's usual change, which is a step and no noise


def is_averaged(values: Array, is_linked: Array) -> bool | None:
    """A step inside an averaged row shows as one value in between."""
    trace = Trace(values, is_linked)
    turns = np.diff(trace.is_change.astype(np.int8), prepend=0, append=0)
    firsts, stops = np.flatnonzero(turns == 1), np.flatnonzero(turns == -1)
    is_rest = np.pad(~trace.is_change, REST, constant_values=True)
    is_alone = np.all([is_rest[firsts + row] & is_rest[stops + REST + row] for row in range(REST)], axis=0)
    firsts, lengths = firsts[is_alone], (stops - firsts)[is_alone]
    sizes = np.abs(trace.values[firsts + lengths - 1] - trace.values[firsts - 1])
    is_step = sizes > LEAST_STEP * np.ptp(trace.values)
    firsts, lengths = firsts[is_step], lengths[is_step]
    pairs = firsts[lengths == 2]
    crisp, split = np.count_nonzero(lengths == 1), np.count_nonzero(trace.changes[pairs] * trace.changes[pairs + 1] > 0)
    if crisp + split < (1 - STRAY_SHARE) * len(is_alone):
        return None
    if split >= max(FEWEST_STEPS, AVERAGED_SHARE * len(lengths)):
        return True
    return False if crisp >= FEWEST_STEPS and split <= STRAY_SHARE * len(lengths) else None


def skew_of(measured: Array, setpoint: Array, action: Array, is_linked: Array) -> int:
    """A controller mirrors the measurement's noise at once, so the shift at which the log shows it is the skew."""
    is_linked = is_linked[:MOST_ROWS]
    sensor, target, output = (
        np.diff(tag[:MOST_ROWS], prepend=tag[:1]) * is_linked for tag in (measured, setpoint, action)
    )
    if len(is_linked) < FEWEST_ROWS:
        return 0
    is_step = np.abs(target) > STEP * np.median(np.abs(target))
    is_calm = is_linked & ~is_step & ~np.roll(is_step, 1)
    is_calm = np.r_[np.zeros(MEMORY, bool), sliding_window_view(is_calm, MEMORY + 1).all(axis=1)]
    if np.count_nonzero(is_calm & (output != 0)) < FEWEST_ROWS:
        return 0
    noise, answer = _surprises(sensor, is_calm), _surprises(output, is_calm)
    shifts = np.arange(-LONGEST_SKEW, LONGEST_SKEW + 1)
    likeness = np.array([noise @ np.roll(answer, -shift) for shift in shifts])
    *_, rival, best = np.argsort(np.abs(likeness))
    if abs(likeness[best]) < max(MIRRORED, CLEAR * abs(likeness[rival])):
        return 0
    if shifts[best] < 0:
        # The plant also makes the measurement follow the action, but in the sense that the set point does.
        steps = np.flatnonzero(is_step[:-1])
        sense = target[steps] @ (output[steps] + output[steps + 1])
        if sense * likeness[best] > 0 or (not sense and sensor[1:] @ sensor[:-1] >= 0):
            return 0
    return int(shifts[best])


def _surprises(changes: Array, is_calm: Array) -> Array:
    """What the earlier changes do not predict of each, scaled to a length of one."""
    changes = changes / (np.abs(changes).max() or 1.0)
    windows = sliding_window_view(changes, MEMORY + 1)[is_calm[MEMORY:]]
    left = windows[:, -1] - windows[:, :-1] @ np.linalg.lstsq(windows[:, :-1], windows[:, -1], rcond=None)[0]
    surprises, bound = np.zeros(len(changes)), WILD * np.sqrt(np.mean(left**2))
    surprises[is_calm] = np.clip(left, -bound, bound)
    return surprises / (np.linalg.norm(surprises) or 1.0)
