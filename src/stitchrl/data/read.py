"""Read clean CSV, NPZ and flat HDF5 files."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from stitchrl.core.arrays import Array, finite
from stitchrl.core.errors import ArgumentError, InputError, nearest_hint, whole
from stitchrl.data.batch import Batch

Column = str | int


def read_batch(
    path: str | Path,
    *,
    state: Sequence[Column] | None = None,
    action: Sequence[Column] | None = None,
    next_state: Sequence[Column] | None = None,
    cost: Column | None = None,
    reward: Column | None = None,
    episode: Column | None = None,
    terminal: Column | None = None,
    timeout: Column | None = None,
    n: int | None = None,
) -> Batch:
    """The transitions in a file. Without `next_state`, consecutive rows of one episode are paired."""
    if path is None:
        raise ArgumentError("path", "is needed: the file to read")
    table = _load(Path(path))

    def pick(columns: Sequence[Column] | Column | None, *usual: str) -> Array | None:
        if columns is None:
            columns = [name for name in usual if name in table][:1]
        names = [columns] if isinstance(columns, str | int) else columns
        names = [list(table)[c] if isinstance(c, int) and c < len(table) else str(c) for c in names]
        for name in names:
            if name not in table:
                raise InputError(f"no column {name!r} among {', '.join(table)}.{nearest_hint(name, table)}")
        return np.column_stack([finite(name, table[name]) for name in names]) if names else None

    states, actions = pick(state, "observations", "states"), pick(action, "actions")
    costs, rewards = pick(cost, "costs"), pick(reward, "rewards")
    if costs is None and rewards is not None:
        costs = -rewards
    if states is None or actions is None or costs is None:
        raise InputError(f"name the state, action and cost (or reward) among {', '.join(table)}")
    flags = [pick(terminal, "terminals"), pick(timeout, "timeouts", "episode_terminals")]
    terminals, timeouts = (np.zeros(len(states), bool) if f is None else f[:, 0] != 0 for f in flags)
    ends = terminals | timeouts
    ends[-1:] = True
    if (episodes := pick(episode)) is not None:
        ends[:-1] |= episodes[1:, 0] != episodes[:-1, 0]
    successors = pick(next_state, "next_observations", "next_states")
    keep = np.arange(len(states))
    if successors is None:
        successors = np.where(ends[:, None], states, np.roll(states, -1, axis=0))
        keep = keep[terminals | ~ends]
    keep = keep[: None if n is None else whole("n", n)]
    starts = states[np.roll(ends, 1)]
    return Batch(states[keep], actions[keep], costs[keep], successors[keep], terminals[keep], starts=starts)


def _load(path: Path) -> dict[str, Array]:
    import h5py
    import pandas as pd

    try:
        if path.suffix == ".npz":
            with np.load(path, allow_pickle=False) as archive:
                return dict(archive)
        if h5py.is_hdf5(path):
            with h5py.File(path) as file:
                return {name: item[()] for name, item in file.items() if getattr(item, "shape", ())}
        frame = pd.read_csv(path, float_precision="round_trip")
        return {str(name): column.to_numpy() for name, column in frame.items()}
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {error}") from None
