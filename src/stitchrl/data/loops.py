"""The log of running control loops, in its own order."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.data.clock import Clock
from stitchrl.data.historian import KeptPoints, Kind, LoopRecordings, is_averaged, recordings_of, skew_of
from stitchrl.data.schema import CostFormula

MOST_LOOPS = 4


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
    # From a raw compressed export, by the loop and the name of the tag's field in `LoopRecordings`.
    kept_points: dict[tuple[int, str], KeptPoints] = field(default_factory=dict)
    modes: Array | None = None  # (rows, loops): the `Activity` that a mode column gives, or UNKNOWN
    is_duty: bool = False  # whether each action is the mean of a time-proportioned output over a cycle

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

    @property
    def is_linked(self) -> Array:
        """Whether each row follows its predecessor in a stretch, and both are in the log."""
        return ~self.is_first & self.is_logged & np.roll(self.is_logged, 1)

    @cached_property
    def recordings(self) -> list[LoopRecordings]:
        """How the historian kept each loop's tags, as far as these rows show."""
        is_linked = self.is_linked
        found = []
        for loop, columns in enumerate(self._columns):
            tags = recordings_of(*columns, is_linked)._asdict()
            for (own, role), points in self.kept_points.items():
                if own == loop:
                    tags[role] = points.on_rows(self.times, self.clock.period)
            found.append(
                LoopRecordings(*(tag._replace(is_recorded=tag.is_recorded & self.is_logged) for tag in tags.values()))
            )
        return found

    @cached_property
    def is_averaged(self) -> list[bool | None]:
        """For each loop, whether steps show averages over a row, or snapshots. None if neither.

        They are the set point's steps, or else the action's, as in a test in manual.
        """
        found = []
        for setpoint, action, tags in zip(self.setpoints.T, self.actions.T, self.recordings, strict=True):
            pairs = (setpoint, tags.setpoint), (action, tags.action)
            answers = (is_averaged(values, self.is_linked) for values, tag in pairs if tag.kind is Kind.EVERY_ROW)
            found.append(next((answer for answer in answers if answer is not None), None))
        return found

    @cached_property
    def skews(self) -> list[int]:
        """For each loop, the rows by which the measurement is stamped early against the action; 0 if none shows."""
        return [
            skew_of(*columns, self.is_linked) if tags.is_whole else 0
            for columns, tags in zip(self._columns, self.recordings, strict=True)
        ]

    @property
    def _columns(self) -> list[tuple[Array, Array, Array]]:
        return list(zip(self.measured.T, self.setpoints.T, self.actions.T, strict=True))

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
            modes=None if self.modes is None else self.modes[rows],
            cost=self.cost and self.cost._replace(extras=self.cost.extras[rows]),
        )
