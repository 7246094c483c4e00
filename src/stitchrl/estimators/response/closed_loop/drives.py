"""Sets up the simulation of one logged loop, and its likelihood."""

import math
from typing import NamedTuple

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.data.historian import LoopRecordings
from stitchrl.data.loops import Loops
from stitchrl.estimators.response.closed_loop.kernel import Drives
from stitchrl.estimators.response.closed_loop.likelihood import Likelihood
from stitchrl.estimators.response.closed_loop.simulation import Simulation
from stitchrl.estimators.response.model import Response

SUDDEN = 4.0  # times its neighbours' changes, from which a change is a step and not part of a ramp
USUAL_TIMING = 0.5  # of a step within its row, where nothing shows it
LONG_ABSENCE = 10  # rows out of the block's charge, in which the loads may have moved the measurement
WHOLE_SCANS = 0.05  # of a scan, by which a row may be longer than a whole number of them


class LoggedLoop(NamedTuple):
    """One loop of a log, with what is already known of it."""

    log: Loops
    number: int
    is_forced: Array  # the rows on which the action was not the running tuning's, or was at a limit
    test_moves: Array  # of the action, as by hand
    others: Response  # stepped at the rows; only its paths from other loops and from disturbances are used
    feedforward: Array  # the running block's, for each disturbance
    bounds: Array  # the action's, as far as they can be guessed
    recordings: LoopRecordings
    shows_averages: bool | None  # whether steps are smeared by them. With no steps, they look just like snapshots

    def part(self, rows: Array) -> "LoggedLoop":
        tags = LoopRecordings._make(tag._replace(is_recorded=tag.is_recorded[rows]) for tag in self.recordings)
        return self._replace(
            log=self.log.part(rows), is_forced=self.is_forced[rows], test_moves=self.test_moves[rows], recordings=tags
        )

    def likelihood(self, steps: int, scan: float) -> Likelihood:
        log, number = self.log, self.number
        measured, actions = log.measured[:, number].copy(), log.actions[:, number].copy()
        setpoints, timings = self._setpoints()
        moves = np.where(self.is_forced, log.changes(actions), 0)
        is_step = sudden_changes(log.changes(setpoints)) | sudden_changes(moves)
        absence = np.convolve(self.is_forced, np.ones(LONG_ABSENCE))[: len(log)]
        takes_over = ~self.is_forced & (np.roll(absence, 1) == LONG_ABSENCE)
        forward, loads = log.disturbances @ self.feedforward, np.zeros(len(log))
        rows = setpoints, actions, self.is_forced, measured, takes_over, is_step, self._outputs(), forward, loads
        drives = Drives(*rows, self.bounds, log.edges)
        valve = self.others.valves[number]
        simulation = Simulation(drives, steps, scan, valve.middle, valve.reach)
        outside = setpoints, np.cumsum(self.test_moves)
        return Likelihood(simulation, self.recordings, log.is_linked, np.maximum(timings, 1 / steps), outside)

    def _setpoints(self) -> tuple[Array, Array]:
        """With the steps that averages smeared made sharp again, and when in its row each came."""
        log = self.log
        setpoints, timings = log.setpoints[:, self.number].copy(), np.full(len(log), USUAL_TIMING)
        if self.shows_averages:
            changes = np.pad(log.changes(setpoints), (1, 2))
            before, first, second, after = (changes[start : start + len(log)] for start in range(4))
            (rows,) = np.nonzero((first * second > 0) & (before == 0) & (after == 0))
            timings[rows], setpoints[rows] = second[rows] / (first + second)[rows], setpoints[rows + 1]
        return setpoints, timings

    def _outputs(self) -> Array:
        log, total = self.log, np.zeros(len(self.log))
        valves = zip(self.others.valves, log.actions.T, strict=True)
        flows = [valve.flow(valve.positions(column.copy(), log.edges)) for valve, column in valves]
        drives = [*flows, *(column.copy() for column in log.disturbances.T)]
        for source, (path, drive) in enumerate(zip(self.others.paths[self.number], drives, strict=True)):
            if path and source != self.number:
                total += path.response(drive, log.edges)
        return total


def sudden_changes(changes: Array) -> Array:
    sizes = np.pad(abs(changes), 1)
    return sizes[1:-1] > SUDDEN * np.maximum(sizes[:-2], sizes[2:])


def scans_a_row(scan: float) -> int:
    return max(1, math.ceil(1 / scan - WHOLE_SCANS))
