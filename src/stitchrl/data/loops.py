"""The log of running control loops, in its own order."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.data.schema import CostFormula

MOST_LOOPS = 4


class Clock(NamedTuple):
    """`unit` is "s", "samples" where the log has no time, or the name of a time column of plain numbers."""

    period: float = 1.0
    unit: str = "samples"
    is_dated: bool = False  # whether times are seconds since 1970


@dataclass(frozen=True)
class Loops:
    """Loop i joins column i of `measured`, `setpoints` and `actions`. A stretch is a run of evenly spaced rows."""

    measured: Array
    setpoints: Array
    actions: Array
    disturbances: Array
    is_logged: Array  # false on a row that bridges a short gap; no fit or cost counts it
    edges: Array  # each stretch's first row, then the number of rows
    times: Array
    clock: Clock
    cost: CostFormula | None = None  # the user's own, of (measured, actions)

    def __len__(self) -> int:
        return len(self.measured)

    @property
    def count(self) -> int:
        return self.measured.shape[1]

    @property
    def errors(self) -> Array:
        return self.setpoints - self.measured

    @property
    def stretches(self) -> list[slice]:
        return [slice(start, stop) for start, stop in pairwise(self.edges.tolist())]

    @property
    def is_first(self) -> Array:
        marks = np.zeros(len(self), bool)
        marks[self.edges[:-1]] = True
        return marks

    def changes(self, columns: Array) -> Array:
        """From each row's predecessor, and 0 where a stretch begins."""
        steps = np.diff(columns, axis=0, prepend=columns[:1])
        steps[self.edges[:-1]] = 0
        return steps

    def part(self, rows: Array) -> "Loops":
        """These rows, in order. A stretch ends wherever one is skipped."""
        is_first = self.is_first[rows] | (np.diff(rows, prepend=-2) != 1)
        names = ("measured", "setpoints", "actions", "disturbances", "is_logged", "times")
        return replace(
            self,
            **{name: getattr(self, name)[rows] for name in names},
            edges=np.append(np.flatnonzero(is_first), len(rows)),
            cost=self.cost and self.cost._replace(extras=self.cost.extras[rows]),
        )
