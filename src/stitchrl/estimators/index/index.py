"""A batch's rows under one distance."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from stitchrl.core.arrays import Array, frozen
from stitchrl.data import Batch
from stitchrl.estimators.index.nearest import Usage, fresh_nearby, fresh_usage, gather_each
from stitchrl.estimators.index.tree import Tree, build_tree

MOST_ROWS_APART = 50


class Index:
    def __init__(self, batch: Batch, scale: Array, euclidean: bool) -> None:
        self.batch, self.scale, self.euclidean = batch, scale, euclidean
        self.tree = build_tree(batch.states, batch.actions, scale)
        self.apart = min(MOST_ROWS_APART, len(batch) // 20)
        self._idle: list[Usage] = []

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_idle": []}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, tree=Tree(*map(frozen, state["tree"])))

    @contextmanager
    def usage(self) -> Iterator[Usage]:
        try:
            usage = self._idle.pop()
        except IndexError:  # the first call, or other threads hold them
            usage = fresh_usage(self.tree)
        yield usage
        self._idle.append(usage)

    def nearest(self, points: Array, count: int, apart_from: Array | None = None) -> Array:
        """The rows (m, count) nearest to each point (x, u), or as many as there are.

        `apart_from` names a row for each point, which is passed over with its neighbours in time.
        """
        avoid = np.zeros((len(points), 2), np.int64)
        if apart_from is not None:
            avoid[:] = apart_from[:, None] + [-self.apart, self.apart + 1]
        avoided = int(np.diff(avoid).max(initial=0))
        rows = np.zeros((len(points), max(1, min(count, len(self.batch) - avoided))), np.int64)
        queries, nearby = np.array(points / self.scale, order="C"), fresh_nearby(self.tree, rows.shape[1])
        gather_each(self.tree, nearby, self.batch.state_dim, self.euclidean, queries, avoid, rows)
        return rows
