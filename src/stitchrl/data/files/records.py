"""Frames, dictionaries, records and arrays from Python."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from stitchrl.core.errors import InputError
from stitchrl.data.limits import check_size
from stitchrl.data.tables.table import Members, Table, held, matrix_members


def flattened(record: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}".strip(), value


def columns_of(records: Iterable[Mapping[Any, Any]]) -> Members:
    columns: dict[str, list[Any]] = {}
    rows = 0
    for rows, record in enumerate(records, 1):
        for name, value in flattened(record):
            column = columns.setdefault(name, [])
            column += [None] * (rows - 1 - len(column))
            column[rows - 1 :] = [value]
        check_size(rows, len(columns))
    return Members({name: held(column + [None] * (rows - len(column))) for name, column in columns.items()})


def from_python(data: Any) -> Table:
    if isinstance(data, Mapping):
        return Members([(name, held(values)) for name, values in flattened(data) if _is_column(values)])
    if hasattr(data, "iloc") and hasattr(data, "columns"):  # pandas, whose index may be the time
        names = [f"c{name}" if isinstance(name, int) else str(name).strip() for name in data.columns]
        members = [(name, held(data.iloc[:, i])) for i, name in enumerate(names)]
        levels = [(str(name or "index"), data.index.get_level_values(i)) for i, name in enumerate(data.index.names)]
        return Members(members + [(name, held(level)) for name, level in levels if name not in names])
    if hasattr(data, "__arrow_c_stream__"):  # Arrow, Polars and others
        import pyarrow as pa

        table = pa.table(data).flatten()
        return Members(list(zip(table.column_names, map(held, table.columns), strict=True)))
    if isinstance(data, list | tuple) and data and all(isinstance(record, Mapping) for record in data):
        return columns_of(data)
    try:
        array = np.asanyarray(data)
    except ValueError:
        raise InputError("the rows must all have the same length") from None
    if array.dtype.names:
        return Members({name: held(array[name]) for name in array.dtype.names})
    return matrix_members(array.shape, lambda: array)


def _is_column(values: Any) -> bool:
    return hasattr(values, "__len__") and not isinstance(values, str | bytes) and getattr(values, "ndim", 1) > 0
