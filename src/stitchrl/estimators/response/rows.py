"""Brings a log's rows as near as whole rows can to what the block saw."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.data.activity import Activity
from stitchrl.data.historian import Kind
from stitchrl.data.loops import Loops
from stitchrl.estimators.response.departures import proportioning_cycle, switches_on
from stitchrl.estimators.response.law import WORTHWHILE
from stitchrl.estimators.response.outages import plain_activity
from stitchrl.estimators.response.running import Running, running_controller
from stitchrl.estimators.response.sampling import FEWEST_ROWS, SHORTEST_STRETCH
from stitchrl.estimators.response.stretches import runs_of, with_even_limits

SLOW_SCAN = 1.5  # rows; from here on, only the row after each scan is kept


class Aligned(NamedTuple):
    whole: Loops  # with the rows that are off or frozen
    known: Array  # (its rows, loops): their activity, as far as it shows without the controller
    kept: Array  # the numbers of the other rows
    log: Loops  # those rows
    running: Running
    early: list[int]  # for each loop, the rows by which the measurement was stamped early
    late: list[int]  # and by which the action came late, against both the measurement and the set point

    @property
    def activity(self) -> Array:
        """(rows of the whole, loops)"""
        activity = self.known.copy()
        activity[self.kept] = self.running.activity
        return activity

    def with_log(self, log: Loops) -> "Aligned":
        return self._replace(log=log, running=running_controller(log, self.known[self.kept]))


def one_row_a_scan(log: Loops, scan: float | None) -> Loops:
    """If a `scan`, in the log's time, spans many rows: in each stretch, the ones on which the action moves most."""
    if not scan or scan < SLOW_SCAN * log.clock.period:
        return log
    stride = round(scan / log.clock.period)
    moves, kept = abs(log.changes(log.actions)).sum(axis=1), []
    for stretch in log.stretches:
        phase = np.bincount(np.arange(stretch.stop - stretch.start) % stride, moves[stretch]).argmax()
        kept.append(np.arange(stretch.start + phase, stretch.stop, stride))
    return _thinned(log, kept, stride)


def one_row_a_cycle(log: Loops) -> Loops:
    """For a time-proportioned output: the row that begins each cycle, with that cycle's duty as its action."""
    if log.count > 1 or not (cycle := proportioning_cycle(log, 0)):
        return log
    rises, kept, duties = switches_on(log, 0), [], []
    for stretch in log.stretches:
        own = rises[(stretch.start <= rises) & (rises < stretch.stop)]
        phase = np.bincount((own - stretch.start) % cycle, minlength=1).argmax()
        starts = np.arange(stretch.start + phase, stretch.stop - cycle + 1, cycle)
        if len(starts):
            kept.append(starts)
            duties.append(log.actions[starts[0] : starts[-1] + cycle].reshape(-1, cycle).mean(axis=1))
    return replace(_thinned(log, kept, cycle), actions=np.concatenate(duties)[:, None], is_duty=True)


def _thinned(log: Loops, kept: list[Array], stride: int) -> Loops:
    """`kept` holds each stretch's rows, which are `stride` apart."""
    edges, clock = np.r_[0, np.cumsum([len(rows) for rows in kept])], log.clock
    return replace(log.part(np.concatenate(kept)), edges=edges, clock=clock._replace(period=stride * clock.period))


def aligned(log: Loops) -> Aligned:
    """A block answers its measurement at once, so any wait between the two tags belongs to the plant's dead time."""
    found = _in_service(log)
    log = found.log
    for loop in range(log.count):
        if found.running.is_exact[loop] or found.running.tests[loop]:
            continue
        if log.recordings[loop].setpoint.kind is Kind.INTERPOLATED:
            held = _with_setpoint_held(found, loop)
            if 1 - held.running.explained[loop] < WORTHWHILE * (1 - found.running.explained[loop]):
                found = held
        skew = log.skews[loop]
        options = [_shifted(found, loop, late=skew or 1)]
        if skew:
            options.append(_shifted(found, loop, early=skew))
        best = max(options, key=lambda option: option.running.explained[loop])
        if skew or best.running.is_exact[loop]:
            found = best
    return found


def _in_service(whole: Loops) -> Aligned:
    """Rows that are off, frozen or far outside the operating range stay only if too little else is left."""
    if not np.array_equal(actions := with_even_limits(whole.actions), whole.actions):
        whole = replace(whole, actions=actions)
    known = np.column_stack([plain_activity(whole, loop) for loop in range(whole.count)])
    # The last row of the way back stays, to mark the control that follows as a start-up.
    is_on_way_back = (known == Activity.STARTING) & (np.roll(known, -1, axis=0) != Activity.AUTOMATIC)
    is_kept = (np.isin(known, (Activity.OFF, Activity.FROZEN)) | is_on_way_back).sum(axis=1) == 0
    lengths = np.array([run.stop - run.start for run in runs_of(is_kept, whole.is_first)])
    if lengths[lengths >= SHORTEST_STRETCH].sum() < 2 * FEWEST_ROWS:
        is_kept[:] = True
    kept = np.flatnonzero(is_kept)
    log = whole if is_kept.all() else whole.part(kept)
    return Aligned(whole, known, kept, log, running_controller(log, known[kept]), [0] * log.count, [0] * log.count)


def _with_setpoint_held(found: Aligned, loop: int) -> Aligned:
    """An export that joins a set point's changes by lines turns each step into a ramp that never was."""
    log, setpoints = found.log, found.log.setpoints.copy()
    is_recorded = log.recordings[loop].setpoint.is_recorded | log.is_first
    setpoints[:, loop] = setpoints[np.maximum.accumulate(np.where(is_recorded, np.arange(len(log)), 0)), loop]
    return found.with_log(replace(log, setpoints=setpoints))


def _shifted(found: Aligned, loop: int, early: int = 0, late: int = 0) -> Aligned:
    log = found.log
    starts, stops = (np.repeat(ends, np.diff(log.edges)) for ends in (log.edges[:-1], log.edges[1:]))

    def delayed(columns: Array, rows: int) -> Array:
        columns = columns.copy()
        columns[:, loop] = columns[np.clip(np.arange(len(log)) - rows, starts, stops - 1), loop]
        return columns

    log = replace(log, measured=delayed(log.measured, early), actions=delayed(log.actions, -late))
    earlies, lates = list(found.early), list(found.late)
    earlies[loop], lates[loop] = early, late
    return found.with_log(log)._replace(early=earlies, late=lates)
