"""Parquet and Arrow files."""

from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from stitchrl.data.limits import check_bytes, check_size
from stitchrl.data.tables.table import Member, Members


def read_parquet(path: Path, constants: dict[str, str] | None = None) -> Members:
    """`constants` are the key=value folders above a shard."""
    with pq.ParquetFile(path) as file:
        metadata, schema = file.metadata, file.schema_arrow
    rows = metadata.num_rows
    check_size(rows, 1, "it")
    groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
    chunks = [group.column(i) for group in groups for i in range(group.num_columns)]

    def read(name: str, size: int) -> Any:
        check_bytes(size, repr(name))
        with pq.ParquetFile(path) as file:
            return _flattened(file.read([name], use_threads=False)).column(name)

    members = []
    for name in _flattened(schema.empty_table()).column_names:
        own = [chunk for chunk in chunks if f"{chunk.path_in_schema}.".startswith(f"{name}.")]
        width = -(-sum(chunk.num_values for chunk in own) // max(rows, 1))
        size = sum(chunk.total_uncompressed_size for chunk in own)
        members.append((name.strip(), Member((rows, width), partial(read, name, size))))
    for name, value in (constants or {}).items():
        if name not in schema.names:
            members.append((name, Member((rows,), partial(np.full, rows, value, object))))
    return Members(members)


def read_arrow(path: Path) -> Members:
    with pa.memory_map(str(path)) as source:
        reader = pa.ipc.open_file(source)
        names = _flattened(reader.schema.empty_table()).column_names
    rows = _count_rows(path)
    check_size(rows, len(names), "it")
    table = cache(lambda: _flattened(pa.ipc.open_file(pa.memory_map(str(path))).read_all()))
    return Members([(name, Member((rows,), partial(lambda i: table().column(i), i))) for i, name in enumerate(names)])


def _count_rows(path: Path) -> int:
    """From the file's metadata, without expanding anything."""
    from pyarrow.dataset import dataset

    return dataset(path, format="arrow").count_rows()


def _flattened(table: Any) -> Any:
    while any(pa.types.is_struct(field.type) for field in table.schema):
        table = table.flatten()
    return table
