"""Which columns never vary. A log says nothing of how to act when one of them does."""

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.data.levels import distinct

DOUBLE_ROUNDING = 1e-13  # some hundreds of roundings of a float64; also what is left of 0 = a - a for a usual a
SINGLE_ROUNDING = 5e-7  # a few roundings of a float32, in which many historians store
ROUNDED_VALUES = 16  # rounding leaves a few neighbouring numbers; a faint signal on a large offset leaves many
_FIRST_ROWS = 256


def is_constant(column: Array) -> bool:
    """Whether the column varies by no more than rounding."""
    if not _is_narrow(column[:: max(1, len(column) // _FIRST_ROWS)]) or not _is_narrow(column):
        return False
    if np.ptp(column) <= DOUBLE_ROUNDING * abs(column[0]):
        return True
    values = distinct(column, ROUNDED_VALUES)
    return values is not None and bool((values != np.rint(values)).any())  # whole numbers count something


def _is_narrow(column: Array) -> bool:
    return bool(np.ptp(column) <= max(SINGLE_ROUNDING * abs(column[0]), DOUBLE_ROUNDING))
