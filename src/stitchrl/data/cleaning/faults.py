"""Finds numbers that are no readings: fault codes, absurd values and lone spikes."""

import numpy as np

from stitchrl.core.arrays import Array, some
from stitchrl.data.cleaning.findings import Findings, counted
from stitchrl.data.cleaning.strand import BAD, Strand

# What sensors, converters and historians write when they have no reading.
FAULT_CODES = np.array([-127, -99, -99.9, -99.99, 999, 999.9, -999, -999.9, -999.25, -999.99, 9999, 9999.9, -9999])
FAULT_CODES = np.r_[FAULT_CODES, -9999.9, 99999, -99999, 999999, -999999, 32767, -32767, -32768, 65535, 3276.7, -3276.8]
FAULT_CODES = np.r_[FAULT_CODES, 6553.5, -273.15, 2**31 - 1, -(2**31), 2**32 - 1]
FEWEST_LEVELS = 5  # of the other readings, since 0 and 65535 alone are a switch
ABSURD, ABSURD_RATIO = 1e15, 1e9  # beyond any plant's units, and beside the column's usual size
FEWEST_ROWS = 20  # to know what a usual change is
SPIKE = 15.0  # times the upper quartile of the changes: 17 standard deviations, if they were normal
LOCAL_SPIKE = 5.0  # times the changes just before and after, so that a rough spell is not a row of spikes
LONGEST_SPIKE = 3  # rows
SWITCH_LEVELS = 3  # a column with no more than these is a switch, whose pulses are real
TURNS = (2 * np.pi, 360.0)  # by which an angle jumps where it wraps
KICK_ROWS = 10  # before a spike, in which a pulse of the action would explain it


def mark_missing(strand: Strand, values: list[float], findings: Findings) -> None:
    """The user's own codes."""
    for name, column in strand.columns.items():
        is_code = np.any([np.isclose(column, value, rtol=1e-7, atol=0) for value in values], axis=0)
        if len(found := np.flatnonzero(is_code)):
            findings.notes.append(f"{name!r} has {counted(len(found), 'value')} of dataset.missing.")
            strand.columns[name] = np.where(is_code, BAD, column)


def mark_codes(strand: Strand, name: str, findings: Findings, is_sensor: bool) -> None:
    """A cost of -999 may well be meant, so only a sensor or an actuator has codes."""
    column = strand.columns[name]
    low, high = column.min(initial=np.inf), column.max(initial=-np.inf)
    if not np.isfinite([low, high]).all():
        known = column[np.isfinite(column)]
        low, high = (known.min(), known.max()) if len(known) else (0, 0)
    if max(-low, high) > ABSURD:
        size = np.abs(column)
        usual = np.median(size[np.isfinite(size)])
        _mark(
            strand,
            name,
            np.flatnonzero(np.isfinite(size) & (size > max(ABSURD, ABSURD_RATIO * usual))),
            "absurd value",
            findings,
        )
    elif not np.isin([low, high], FAULT_CODES).any():
        return  # a code that stands apart is the least value or the greatest
    column = strand.columns[name]
    is_code = np.isin(column, FAULT_CODES)
    others = column[~is_code & np.isfinite(column)]
    if is_sensor and len(np.unique(some(others, 2000))) >= FEWEST_LEVELS:
        low, high = others.min(), others.max()
        _mark(
            strand,
            name,
            np.flatnonzero(is_code & ((column < 2 * low - high) | (column > 2 * high - low))),
            "fault code",
            findings,
        )


def mark_spikes(strand: Strand, name: str, actions: list[str], findings: Findings) -> None:
    """The rows must be in time order."""
    spikes = _spikes(strand.columns[name], strand.series)
    if len(spikes):
        pulses = [_pulses(strand.columns[action]) for action in actions if action in strand.columns]
        before = np.sort(np.concatenate([[-np.inf], *pulses]))
        _mark(
            strand,
            name,
            spikes[spikes - before[np.searchsorted(before, spikes, "right") - 1] > KICK_ROWS],
            "lone spike",
            findings,
        )


def _pulses(action: Array) -> Array:
    """The rows on which an action that otherwise rests leaves its level, to come straight back."""
    with np.errstate(invalid="ignore"):
        changes = np.abs(np.diff(action))
    is_large = changes > SPIKE * np.quantile(np.nan_to_num(changes, posinf=0), 0.75)
    jumps = np.flatnonzero(is_large & np.isfinite(changes))
    return jumps[:-1][np.diff(jumps) <= LONGEST_SPIKE] + 1


@np.errstate(invalid="ignore")
def _spikes(column: Array, series: Array | None) -> Array:
    none, stride = np.empty(0, np.int64), len(column) // 5000 + 1
    usual = np.abs(column[1::stride] - column[:-1:stride])
    usual = usual[np.isfinite(usual) & (usual > 0)]
    if len(column) < FEWEST_ROWS or len(usual) < FEWEST_ROWS / 2:
        return none
    least = SPIKE * np.quantile(usual, 0.75)
    if np.ptp(column) < least:
        return none
    known = np.flatnonzero(np.isfinite(column))
    values = column if len(known) == len(column) else column[known]
    changes = np.diff(values)
    if series is not None:
        changes[np.diff(series[known]) != 0] = 0
    jumps = np.flatnonzero(np.abs(changes) > least)
    if not len(jumps) or len(np.unique(some(values, 2000))) <= SWITCH_LEVELS:
        return none
    found: list[int] = []
    padded, last = np.abs(np.r_[0, changes, 0]), -1
    for out, back in zip(jumps.tolist(), [*jumps[1:].tolist(), None], strict=True):
        height = abs(changes[out])
        if out == last or _is_wrap(values[out], values[out + 1]):
            continue
        if back is not None and back - out <= LONGEST_SPIKE:
            around = max(padded[out], padded[back + 2], abs(values[back + 1] - values[out]) / (back + 1 - out))
            if height > LOCAL_SPIKE * around:
                found += range(out + 1, back + 1)
                last = back
        elif out in (0, len(changes) - 1) and np.ptp(values[1:-1]) < height:  # an end has only one side to go by
            found.append(out + (out > 0))
    return known[np.array(found, np.int64)]


def _is_wrap(before: float, after: float) -> bool:
    return any(0.95 * turn < abs(after - before) <= turn and max(abs(before), abs(after)) <= turn for turn in TURNS)


def _mark(strand: Strand, name: str, found: Array, kind: str, findings: Findings) -> None:
    if not len(found):
        return
    column = strand.columns[name] = strand.columns[name].copy()
    values = ", ".join(f"{value:g}" for value in list(dict.fromkeys(column[found[:1000]].tolist()))[:6])
    column[found] = BAD
    findings.warnings.append(
        f"{name!r} has {counted(len(found), kind)} ({values}), at {findings.places(strand.rows[found])}. "
        "They are not used. If they are real, set dataset.missing=false."
    )
