"""Times and episode names as numbers."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stitchrl.core.arrays import Array
from stitchrl.data.tables.cells import BadCell, NumberStyle, as_numbers, kind_of

DAY = 86_400.0
LONGEST_STEP = 1.5  # times the usual one


def episode_numbers(labels: Any) -> Array:
    return as_numbers("", pc.dictionary_encode(labels).indices, NumberStyle())


def is_clock(times: Any) -> bool:
    sample = times.drop_null()[:50].to_pylist()
    words = sum(isinstance(cell, str) and kind_of(cell) == "word" for cell in sample)
    return pa.types.is_temporal(times.type) or words > len(sample) / 2


def seconds(name: str, times: Any, notes: list[str]) -> Array:
    """Times on one scale, with NaN where one is missing."""
    if pa.types.is_date(times.type):
        times = times.cast(pa.timestamp("s"))
    if pa.types.is_temporal(times.type):
        ticks = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}[times.type.unit]
        return seconds(name, times.cast(pa.int32() if times.type.bit_width == 32 else pa.int64()), notes) / ticks
    if pa.types.is_integer(times.type) and times.null_count < len(times):
        times = pc.subtract(times, pc.min(times))  # nanoseconds since 1970 do not fit a float
    sample = times.drop_null()[:50].to_pylist()
    if not is_clock(times):
        return as_numbers(name, times, NumberStyle(likely=","))
    readings = _readings(times, sample[0])
    failures = [np.flatnonzero(np.isnan(found) & times.is_valid().to_numpy(False)) for found in readings]
    whole = [found for found, failed in zip(readings, failures, strict=True) if not len(failed)]
    if not whole:
        row = int(min(failures, key=len)[0])
        raise BadCell(name, row, f"{times[row].as_py()[:40]!r} is not a time. Write it like 2024-01-31 13:45:00")
    if len(whole) > 1 and not np.array_equal(continues(whole[0]), continues(whole[1])):
        notes.append(f"The dates in {name!r} could be day first or month first. Took the order with fewer gaps.")
    return max(whole, key=lambda found: continues(found).sum())


def _readings(times: Any, first: str) -> list[Array]:
    """What the text could mean."""
    if ":" in first and not any(mark in first for mark in "-/") and first.count(".") < 2 and " " not in first:
        parts = pc.extract_regex(times, r"^(?P<h>\d+):(?P<m>\d+)(?::(?P<s>\d+(?:[.,]\d+)?))?$").flatten()
        hours, minutes, rest = (as_numbers("", pc.replace_substring(p, ",", "."), NumberStyle(".")) for p in parts)
        clock = 3600 * hours + 60 * minutes + np.nan_to_num(rest)
        midnights = np.cumsum(np.diff(clock, prepend=clock[0]) < -0.9 * DAY)
        return [clock + DAY * midnights]
    for kind in (pa.timestamp("ns"), pa.timestamp("ns", "UTC")):
        with suppress(pa.ArrowInvalid):
            return [seconds("", times.cast(kind), [])]
    import pandas as pd
    from pandas.tseries.api import guess_datetime_format

    text, readings = pc.replace_substring_regex(times, r"(:\d\d),(\d)", r"\1.\2").to_pandas(), []
    with warnings.catch_warnings(action="ignore"):
        for day_first in (False,) if first[:4].isdigit() else (True, False):
            for layout in (guess_datetime_format(first, day_first) or "ISO8601", "mixed"):
                stamps = pd.to_datetime(text, format=layout, dayfirst=day_first, utc=True, errors="coerce")
                if stamps.isna().sum() == times.null_count:
                    break
            readings.append((stamps - stamps.min()).dt.total_seconds().to_numpy())
    return readings


def continues(times: Array, same_episode: Array | bool = True) -> Array:
    """For each row but the last, whether the next comes one usual step later."""
    steps = np.diff(times)
    if len(steps) and 0 < steps.max() <= LONGEST_STEP * steps.min():  # no gap, whatever the usual step is
        return np.ones(len(steps), bool)
    forward = steps[(steps > 0) & same_episode]
    if not len(forward):
        return np.zeros(len(steps), bool)
    usual = np.quantile(forward, 0.5, method="lower")
    return (steps > 0) & (steps <= LONGEST_STEP * usual * (1 + 1e-9))
