"""NumPy and HDF5 files. Shapes are read before data, and nothing is unpickled."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import IO, Any
from zipfile import ZipFile

import numpy as np
from numpy.lib import format as npy

from stitchrl.core.arrays import Array
from stitchrl.core.errors import InputError
from stitchrl.data.limits import check_bytes
from stitchrl.data.tables.table import Member, Members, matrix_members

MOST_DEPTH = 4  # of groups within groups


def read_npz(path: Path, stack: ExitStack) -> Members:
    archive = stack.enter_context(ZipFile(path))
    names = [name for name in archive.namelist() if name.endswith(".npy")]
    return _table({name[:-4]: _npy(name[:-4], partial(archive.open, name)) for name in names})


def read_npy(path: Path) -> Members:
    return _table({path.stem: _npy(path.stem, lambda: path.open("rb"))})


def _npy(name: str, opener: Callable[[], IO[bytes]]) -> tuple[Member, np.dtype[Any]]:
    with opener() as file:
        header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = header(file)

    def read() -> Array:
        check_bytes(int(np.prod(shape, dtype=object)) * dtype.itemsize, repr(name))
        with opener() as file:
            return npy.read_array(file, allow_pickle=False)

    if dtype.hasobject:
        refusal = f"{name!r} is pickled, and stitchrl never unpickles. Save it as an array of numbers"
        return Member((0,), read, refusal), np.dtype(object)
    return Member(shape, read), dtype


def hdf5_members(group: Any, prefix: str = "") -> dict[str, tuple[Member, np.dtype[Any]]]:
    found = hdf5_datasets(group, skipped=("infos",))
    return {prefix + name: (Member(item.shape, partial(read_dataset, item)), item.dtype) for name, item in found}


def hdf5_datasets(top: Any, skipped: tuple[str, ...]) -> Iterator[tuple[str, Any]]:
    """The data sets under a group, but none that lives in another file. A group is entered once, by any link."""
    import h5py

    entered = {top.id, top.file["/"].id}

    def walk(group: Any, prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
        items = {name: group[name] for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)}
        inner = set()
        for name, item in items.items():  # before going down, so that a group keeps its shortest name
            if isinstance(item, h5py.Group) and depth and name not in skipped and item.id not in entered:
                entered.add(item.id)
                inner.add(name)
        for name, item in items.items():
            if name in inner:
                yield from walk(item, f"{prefix}{name}.", depth - 1)
            elif isinstance(item, h5py.Dataset) and item.shape is not None and not (item.external or item.is_virtual):
                yield prefix + name, item

    return walk(top, "", MOST_DEPTH)


def read_dataset(item: Any) -> Array:
    check_bytes(item.size * item.dtype.itemsize, repr(item.name))
    return item[()]


def read_flat_hdf5(file: Any) -> Members:
    found = hdf5_members(file)
    if "infos" in file and hasattr(file["infos"], "keys"):
        found |= hdf5_members(file["infos"], "infos.")
    return _table(found)


def _table(found: dict[str, tuple[Member, np.dtype[Any]]]) -> Members:
    members = {}
    for name, (member, dtype) in found.items():
        if member.shape and dtype.names:
            whole = cache(member.read)
            for field in dtype.names:
                read = partial(lambda whole, field: whole()[field], whole, field)
                members[field if len(found) == 1 else f"{name}.{field}"] = Member(
                    member.shape + dtype[field].shape, read
                )
        elif member.shape:
            members[name] = member
    if len(members) == 1:
        (only,) = members.values()
        if only.refusal:
            raise InputError(only.refusal)
        return matrix_members(only.shape, only.read)
    return Members(members)
