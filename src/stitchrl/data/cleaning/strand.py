"""Readings that share a clock."""

from dataclasses import dataclass

import numpy as np

from stitchrl.core.arrays import Array

# A blank cell is NaN: nothing was written, and an earlier value may still hold. After a bad one, none does.
BAD = np.inf


@dataclass
class Strand:
    columns: dict[str, Array]
    rows: Array  # of the table
    times: Array | None = None
    series: Array | None = None  # a number for each unit, run or episode

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, chosen: Array | slice) -> "Strand":
        columns = {name: values[chosen] for name, values in self.columns.items()}
        times, series = (None if part is None else part[chosen] for part in (self.times, self.series))
        return Strand(columns, self.rows[chosen], times, series)

    @property
    def is_same_series(self) -> Array:
        """For each row but the last, whether the next is of its series."""
        return np.ones(max(len(self) - 1, 0), bool) if self.series is None else self.series[1:] == self.series[:-1]

    @property
    def steps(self) -> Array:
        """From each row to the next; NaN where another series begins."""
        assert self.times is not None
        steps = np.diff(self.times)
        return steps if self.series is None else np.where(self.is_same_series, steps, np.nan)

    @property
    def is_in_order(self) -> bool:
        return self.times is None or bool(((self.times[1:] > self.times[:-1]) | ~self.is_same_series).all())

    def time_order(self) -> Array:
        assert self.times is not None
        return np.argsort(self.times, kind="stable") if self.series is None else np.lexsort([self.times, self.series])


def roughness(values: Array, lag: int = 1, among: Array | None = None) -> float:
    """The mean change over `lag` rows. Rows in their true order change least."""
    with np.errstate(invalid="ignore"):
        changes = np.abs(values[lag:] - values[:-lag])
    changes = changes[np.isfinite(changes) if among is None else np.isfinite(changes) & among]
    return float(changes.mean()) if len(changes) else np.nan
