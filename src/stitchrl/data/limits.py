"""How much data stitchrl accepts. Sizes are checked before anything of that size is allocated."""

from stitchrl.core.errors import InputError

MAX_ROWS = 100_000_000
MAX_COLUMNS = 4_096
MAX_VALUES = 500_000_000  # 4 GB as float64


def check_size(rows: int, columns: int, what: str = "the data") -> None:
    if rows > MAX_ROWS:
        raise InputError(f"{what} has {rows:,} rows, over the limit of {MAX_ROWS:,}. Use a part of it")
    if columns > MAX_COLUMNS:
        raise InputError(f"{what} has {columns:,} columns, over the limit of {MAX_COLUMNS:,}. Use fewer")
    if rows * columns > MAX_VALUES:
        raise InputError(
            f"{what} has {rows * columns:,} values, over the limit of {MAX_VALUES:,}. Use fewer rows or columns"
        )
