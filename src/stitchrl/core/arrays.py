"""Array checks shared by the numerical floors."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stitchrl.core.errors import ArgumentError

Array = NDArray[Any]


def real(name: str, value: Any) -> Array:
    """`value` as a C-ordered float64 array, copied only if it must be."""
    try:
        if np.iscomplexobj(value):
            raise TypeError
        return np.asarray(value, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise ArgumentError(name, "must hold real numbers, in rows of equal length") from None


def finite(name: str, value: Any) -> Array:
    """The same, with no NaN or infinity."""
    array = real(name, value)
    if not np.isfinite(array).all():
        where = f" in row {np.argwhere(~np.isfinite(array))[0][0]}" if array.ndim else ""
        raise ArgumentError(name, f"holds NaN or infinity{where}; remove or replace it")
    return array


def vector(name: str, value: Any, length: int) -> Array:
    """`length` finite numbers; a single number stands for all of them."""
    array = finite(name, value)
    if array.ndim == 0:
        return np.full(length, array)
    if array.size != length:
        raise ArgumentError(name, f"needs {length} value{'s' * (length != 1)}, not {array.size}")
    return array.flatten()


def frozen(array: Array) -> Array:
    """A read-only view. Memory-mapped and ordinary arrays then share one compiled signature."""
    view = np.asarray(array, order="C").view()
    view.flags.writeable = False
    return view


def spread(array: Array) -> Array:
    """Each column's standard deviation, and 1 for a constant column."""
    # Column by column: no temporary of the whole array, and rounding cannot make a constant vary.
    return np.array([column.std() if column.min() < column.max() else 1.0 for column in array.T])


def evenly(count: int, among: int) -> Array:
    """`count` positions spread evenly over range(among), cycling when there are too few."""
    steps = np.arange(count)
    return steps % among if count >= among else steps * among // count


def some(rows: Array, most: int) -> Array:
    """At most `most` of the rows, spread evenly."""
    return rows[evenly(min(most, len(rows)), len(rows))]


def same_rows(these: Array, those: Array) -> Array:
    """For each row, whether the two agree to within rounding. Column by column, to spare memory."""
    same = np.ones(len(these), bool)
    for this, that in zip(these.T, those.T, strict=True):
        same &= np.isclose(this, that, 1e-6, 0)
    return same
