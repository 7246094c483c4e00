"""What a time column of plain numbers counts."""

import re

import numpy as np

from stitchrl.core.arrays import Array, some
from stitchrl.data.cleaning.dates import DAY
from stitchrl.data.cleaning.stamps import HOUR, Times, unwrapped
from stitchrl.data.names import words_of

EPOCH_RANGE = (6e8, 4.2e9)  # seconds since 1970: the years 1989 to 2103
SERIAL_RANGE, SERIAL_1970 = (30_000, 80_000), 25_569  # a spreadsheet's days: 1982 to 2119
_UNITS = {"ns": 1e-9, "us|µs|μs|micros": 1e-6, "ms|msec|millis|milliseconds": 1e-3, "s|sec|secs|seconds?|sek": 1.0}
_UNITS |= {"min|mins|minutes?": 60.0, "h|hr|hrs|hours?": HOUR, "days?": DAY}


def absolute_times(values: Array) -> Times | None:
    """Numbers that can only be dates: compact digits, and counts since 1970."""
    if not len(known := some(values, 1000)) or not len(known := known[np.isfinite(known)]):
        return None
    for digits in (14, 12, 10, 8):
        padding = 10.0 ** (14 - digits)
        is_plausible = known.min() * padding >= 1970e10 and known.max() * padding < 2100e10
        if is_plausible and not np.isnan(_compact(known * padding)).any():
            return Times(_compact(values * padding), "s", True, "as the digits of a date")
    for ticks, name in ((1, "seconds"), (1e3, "milliseconds"), (1e6, "microseconds"), (1e9, "nanoseconds")):
        if EPOCH_RANGE[0] < np.median(known) / ticks < EPOCH_RANGE[1]:
            return Times(values / ticks, "s", True, f"as {name} since 1970")
    return None


def numeric_times(name: str, values: Array) -> Times:
    values = values if np.isfinite(values.sum()) else np.where(np.isfinite(values), values, np.nan)
    steps = np.abs(np.diff(values[:1000]))
    step, usual = (
        float(np.median(part)) if len(part) else np.nan for part in (steps[steps > 0], values[:1000][values[:1000] > 0])
    )
    is_from_zero = usual < 1e4 * step  # the ticks of a run can be as large as a date's
    if not is_from_zero and (dated := absolute_times(values)):
        return dated
    words = words_of(name)
    is_round = np.isclose(step, float(f"{step:.2g}"), rtol=1e-4, atol=0)
    for scale in (1.0, 1e6):  # WinCC writes a million times the serial
        is_serial = SERIAL_RANGE[0] < usual / scale < SERIAL_RANGE[1]
        if is_serial and ((step / scale < 1 and not is_round) or (scale == 1 and "date" in words)):
            return Times(np.round((values / scale - SERIAL_1970) * DAY, 3), "s", True, "as a spreadsheet's days")
    for pattern, seconds in _UNITS.items():
        if any(re.fullmatch(pattern, word) for word in words):
            return Times(values if seconds == 1 else values * seconds)
    if _is_compact_clock(values[:1000]):
        return Times(unwrapped(compact_clock(values), DAY), guess="as the digits of a time of day")
    return Times(values, name)


def compact_clock(digits: Array) -> Array:
    """hhmmss as seconds."""
    hours, minutes, seconds = digits // 10_000, digits // 100 % 100, digits % 100
    return np.where((hours <= 24) & (minutes < 60) & (seconds < 61), HOUR * hours + 60 * minutes + seconds, np.nan)


def _is_compact_clock(values: Array) -> bool:
    """Whether reading them so mends jumps that plain numbers would have, such as 080059 to 080100."""
    if len(values) < 3 or not (values >= 0).all() or np.isnan(seconds := compact_clock(values)).any():
        return False
    plain, clock = (np.abs(np.diff(np.sort(part))) for part in (values, seconds))
    return bool(np.count_nonzero(clock > 1.5 * np.median(clock)) < np.count_nonzero(plain > 1.5 * np.median(plain)))


def _compact(digits: Array) -> Array:
    """YYYYMMDDhhmmss as seconds since 1970."""
    date = np.nan_to_num(digits // 1e6, nan=0, posinf=0, neginf=0).clip(0, 1e8).astype(np.int64)
    year, month, day = date // 10_000, date // 100 % 100, date % 100
    first = (12 * (year - 1970) + month - 1).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
    is_date = (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    return np.where(is_date, (first + day - 1) * DAY + compact_clock(digits % 1e6), np.nan)
