"""Data sets that store each episode apart: Minari's and d3rlpy 2's. They come out with D4RL's columns."""

import re
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.core.errors import InputError
from stitchrl.data.files.arrays import hdf5_members
from stitchrl.data.files.columnar import read_arrow, read_parquet
from stitchrl.data.tables.cells import NumberStyle, as_numbers
from stitchrl.data.tables.table import Member, Members, Stacked, Table

_MINARI_NAMES = {"terminations": "terminals", "truncations": "timeouts"}


def read_minari_hdf5(file: Any) -> Table | None:
    names = sorted((name for name in file if re.fullmatch(r"episode_\d+", name)), key=lambda name: int(name[8:]))
    if not names or not hasattr(file[names[0]], "keys"):
        return None
    episodes = {name: {key: member for key, (member, _) in hdf5_members(file[name]).items()} for name in names}
    return Stacked({name: _minari_episode(name, members) for name, members in episodes.items()}, separate=True)


def read_minari_arrow(folder: Path) -> Table | None:
    """Each episode is a numbered folder. Its columns are padded to the length of its observations."""
    numbered = sorted((path for path in folder.iterdir() if path.name.isdecimal()), key=lambda path: int(path.name))
    episodes: dict[str, Table] = {}
    for path in numbered:
        for suffix, read in ((".arrow", read_arrow), (".parquet", read_parquet)):
            if (part := path / f"part-0{suffix}").exists():
                episodes[f"episode {path.name}"] = _minari_episode(path.name, read(part).members)
    return Stacked(episodes, separate=True) if episodes else None


def _minari_episode(title: str, stored: dict[str, Member]) -> Members:
    """T + 1 observations make T whole transitions."""
    observed = [member for name, member in stored.items() if name.partition(".")[0] == "observations"]
    if not observed or "rewards" not in stored or not observed[0].shape:
        raise InputError(f"{title} lacks observations or rewards, so this is not a whole Minari data set")
    steps, members = observed[0].shape[0] - 1, {}
    for key, member in sorted(stored.items(), key=lambda pair: _in_tuple_order(pair[0])):
        name = _MINARI_NAMES.get(key, key.replace("._index_", "."))
        if member.shape and member.shape[0] in (steps, steps + 1):
            shape = (steps, *member.shape[1:])
            members[name] = Member(shape, partial(_rows, name, member, slice(steps)))
            if name.partition(".")[0] == "observations":
                members[f"next_{name}"] = Member(shape, partial(_rows, name, member, slice(1, None)))
    return Members(members)


def _in_tuple_order(name: str) -> str:
    """Part 2 of a tuple comes before part 10."""
    return re.sub(r"(?:(?<=\._index_)|(?<=\.))\d+(?=\.|$)", lambda part: part[0].zfill(9), name)


def _rows(name: str, member: Member, rows: slice) -> Array:
    return as_numbers(name, member.read(), NumberStyle())[rows]


def read_d3rlpy(file: Any) -> Table | None:
    """observations_3 belongs to episode 3, and observations_3_1 is the second part of a tuple."""
    if "num_episodes" not in file or ("observations_0" not in file and "observations_0_0" not in file):
        return None
    episodes: dict[int, dict[str, Member]] = defaultdict(dict)
    for key, (member, _) in hdf5_members(file).items():
        if found := re.fullmatch(r"([a-z_]+)_(\d+)(?:_(\d+))?", key):
            episodes[int(found[2])][found[1] + (f".{found[3]}" if found[3] else "")] = member
    parts: dict[str, Table] = {}
    for number, members in sorted(episodes.items()):
        if "rewards" not in members or "terminated" not in members:
            raise InputError(f"episode {number} lacks rewards or terminated, so this is not a whole d3rlpy dump")
        steps, ending = members["rewards"].shape[0], members.pop("terminated")
        members["terminals"] = Member((steps,), partial(_last_flag, steps, ending))
        names = sorted((name for name in members if members[name].shape), key=_in_tuple_order)
        parts[f"episode {number}"] = Members({name: members[name] for name in names})
    return Stacked(parts, separate=True)


def _last_flag(steps: int, ending: Member) -> Array:
    return (np.arange(steps) == steps - 1) & bool(ending.read())
