"""Algorithm 2 as one would write it on NumPy, SciPy or scikit-learn."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import cKDTree
from sklearn.neighbors import BallTree

from stitchrl import Batch
from stitchrl.core.arrays import Array

Finder = Callable[[Array, Array], int]  # the nearest row to a query that is not marked as used


def scan(points: Array) -> Finder:
    columns = np.ascontiguousarray(points.T)
    distances, gaps = np.empty((2, len(points)))

    def find(query: Array, used: Array) -> int:
        distances.fill(0)
        for column, value in zip(columns, query, strict=True):
            np.add(distances, np.abs(np.subtract(column, value, out=gaps), out=gaps), out=distances)
        distances[used] = np.inf
        return int(distances.argmin())

    return find


def _growing(neighbours: Callable[[Array, int], Array]) -> Finder:
    def find(query: Array, used: Array) -> int:
        k = 4
        while True:
            for row in neighbours(query, min(k, len(used))):
                if not used[row]:
                    return row
            k *= 4

    return find


def kd_tree(points: Array) -> Finder:
    tree = cKDTree(points)
    return _growing(lambda query, k: tree.query(query, k, p=1)[1])


def ball_tree(points: Array) -> Finder:
    tree = BallTree(points, metric="manhattan")
    return _growing(lambda query, k: tree.query(query[None], k, return_distance=False)[0])


def stitch(batch: Batch, find: Finder, gain: Array, starts: Array, horizon: int, scale: Array) -> tuple[Array, list]:
    """The rows used by a linear policy, and its queries."""
    used, rows, queries = np.zeros(len(batch), bool), [], []
    for state in starts:
        for _ in range(horizon):
            queries.append(np.concatenate([state, gain @ state]) / scale)
            rows.append(find(queries[-1], used))
            used[rows[-1]] = True
            state = batch.next_states[rows[-1]]
    return np.reshape(rows, (len(starts), horizon)), queries
