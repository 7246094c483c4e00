"""What a log says about each of its rows, and the order in which to read them."""

from dataclasses import dataclass, field

import numpy as np

from stitchrl.core.arrays import Array


@dataclass
class Marks:
    """What the log says about each row, by role. A mark that it lacks is None."""

    complete: Array
    terminal: Array
    timeout: Array | None = None
    start: Array | None = None
    time: Array | None = None
    groups: list[Array] = field(default_factory=list)  # a change in any of these ends an episode


def reordering(marks: Marks, notes: list[str]) -> Array | None:
    """The order of rows that undoes a newest-first export or interleaved episodes, if there is such a thing."""
    order = None
    if marks.time is not None:
        steps = np.diff(marks.time)
        if np.count_nonzero(steps < 0) > 4 * np.count_nonzero(steps > 0):
            notes.append("The time runs backwards, so the rows were read from last to first.")
            order = np.arange(len(marks.time))[::-1]
    if len(marks.groups) == 1:
        names = marks.groups[0] if order is None else marks.groups[0][order]
        changes = np.count_nonzero(np.diff(names))
        if changes > 0.75 * len(names) and changes >= 2 * len(np.unique(names)):
            notes.append("The episodes are interleaved, so the rows were grouped by episode.")
            grouped = np.argsort(names, kind="stable")
            order = grouped if order is None else order[grouped]
    return order
