"""Counts on through the hour that a clock repeats when summer time ends."""

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.core.text import moment
from stitchrl.data.cleaning.dates import DAY
from stitchrl.data.cleaning.findings import Findings
from stitchrl.data.cleaning.ordering import is_shuffled
from stitchrl.data.cleaning.stamps import HOUR
from stitchrl.data.cleaning.strand import BAD, Strand

NIGHT_HOURS = (0, 1, 2, 3, 23)  # in which the world's clocks are put back
SLOWEST = 0.75  # of an hour: a slower log shows the repeated hour as one stamp that comes twice


def _repeated_hours(strand: Strand) -> Array:
    """The starts of the hours at whose end the time falls back to their beginning."""
    assert strand.times is not None
    steps = strand.steps
    if not (steps <= 0).any() or not (steps > 0).any() or is_shuffled(strand):
        return np.empty(0)
    usual = np.median(steps[steps > 0])
    falls = np.flatnonzero(steps <= 0 if usual > SLOWEST * HOUR else steps < 0)
    hours = strand.times[falls] // HOUR
    is_one_hour = (hours == strand.times[falls + 1] // HOUR) & (steps[falls] + HOUR <= 1.5 * usual)
    is_night = np.isin(hours * HOUR % DAY // HOUR, NIGHT_HOURS)
    return hours[is_one_hour & is_night] * HOUR if len(falls) < len(steps) / 4 else np.empty(0)


def undo_clock_changes(strands: list[Strand], findings: Findings) -> None:
    """Every strand moves with the one that shows the change, or they would be an hour apart from then on."""
    for start in np.unique(np.concatenate([_repeated_hours(strand) for strand in strands]))[::-1]:
        findings.notes.append(
            f"The clock repeats the hour from {moment(start)}, so later times are counted an hour on."
        )
        for strand in strands:
            assert strand.times is not None
            is_later = strand.times >= start + HOUR
            inside = np.flatnonzero((strand.times >= start) & ~is_later)
            for rows in np.split(inside, np.flatnonzero(np.diff(inside) > 1) + 1):
                steps = np.diff(strand.times[rows])
                if len(falls := np.flatnonzero(steps < 0 if (steps < 0).any() else steps == 0)):
                    is_later[rows[falls[0] + 1 :]] = True
                elif len(rows):  # nothing says in which of the two hours these were written
                    strand.columns = {
                        name: np.where(np.isin(np.arange(len(strand)), rows), BAD, values)
                        for name, values in strand.columns.items()
                    }
            strand.times = strand.times + HOUR * is_later
