"""What a log shows if its block scans at a certain period: the running tuning, the responses, and the scans."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.data.historian import Kind
from stitchrl.estimators.response.closed_loop.between_rows import filled_in
from stitchrl.estimators.response.closed_loop.drives import LoggedLoop, scans_a_row
from stitchrl.estimators.response.closed_loop.simulation import LoopModel
from stitchrl.estimators.response.identification import ResponseEvidence
from stitchrl.estimators.response.margins import FINE_DENSITY, SEARCH_DENSITY, Spectrum
from stitchrl.estimators.response.model import Response
from stitchrl.estimators.response.replay import Replay, Scans, Trace
from stitchrl.estimators.response.sampling import WINDOWS, representative
from stitchrl.policies.pid import Gains

AFFORDABLE_STEPS = 200_000  # of one replay; a verdict needs a few hundred replays
SEARCH_STEPS = 8_000  # of a search's replay, unless the plant needs more
FEWEST_WINDOWS = 2  # of a long log, for a search. A quick plant needs more steps a row, but settles in fewer rows
STEPS_A_PACE = 8  # in the plant's shortest time that matters; with fewer, a step no longer stands for many scans
FEW_SCANS = 1 / 2  # rows: with a scan so long, an average hides little noise
MOST_STEPS = 2_000_000  # whatever the pace, for the sake of memory


@dataclass(frozen=True)
class Scenario:
    """Time is in rows, and the responses are in continuous time."""

    scan: float
    running: Gains
    is_recognised: Array  # for each loop, whether a PID with those gains was running
    explained: Array  # and the share of the action's moves that it explains
    plausible: list[Response]  # the first is the best
    evidence: list[ResponseEvidence]
    loops: list[LoggedLoop]  # on the rows that are replayed
    models: list[LoopModel]  # each loop's best, with a timing for each of those rows
    is_simulated: bool  # whether the rows differ from what the block saw, so that its scans must be filled in
    is_automatic: Array  # for each replayed row, whether every block was in charge and clear of its limits
    is_as_run: Array  # and whether it is the log's own, under the running tuning
    extremes: list[Response]  # at the ends of the logged range, where the plant is clearly another there
    is_closed_loop: bool = False  # whether the closed-loop fit found it, and not the direct one
    tunings: tuple[Gains, ...] = ()  # the running one under each plausible response, if they were drawn together

    @property
    def guarded(self) -> list[Response]:
        """All the responses under which a tuning must be robust."""
        return self.plausible + self.extremes

    @property
    def best(self) -> Response:
        return self.plausible[0]

    @cached_property
    def holds_best(self) -> bool:
        """Whether the running tuning is stable under the best response."""
        spectrum = Spectrum([self.best], FINE_DENSITY, self.scan)
        return math.isfinite(spectrum.robustness(self.running.at(None)).peak.item())

    def held_by(self, tunings: list[Gains]) -> "Scenario":
        """Without the responses that these tunings, which really ran, could not have held.

        If that rules out most of them, the fault lies with the fit or with the tunings, and all stay to show it.
        """
        spectrum = Spectrum(self.plausible, SEARCH_DENSITY, self.scan)
        peaks = np.vstack([spectrum.robustness(tuning.at(None)).peak for tuning in tunings])
        held = np.flatnonzero(np.isfinite(peaks).all(axis=0))
        if len(held) < len(self.plausible) / 2:
            return self
        return replace(self, plausible=[self.plausible[number] for number in np.resize(held, len(self.plausible))])

    def steps_for(self, rows: int, affordable: int) -> int:
        """A row, in a replay of so many rows: one for each scan if that is affordable, or else what the plant needs."""
        pace = min(self.best.own(loop).response_time for loop in range(len(self.loops))) - 1 + self.scan
        needed = min(math.ceil(STEPS_A_PACE / max(pace, 0.1)), MOST_STEPS // rows)
        return max(1, min(scans_a_row(self.scan), max(needed, affordable // rows)))

    @cached_property
    def scans(self) -> Scans:
        log = self.loops[0].log
        if not self.is_simulated:
            return Scans.of_rows(log)
        steps, rng = self.steps_for(len(log), AFFORDABLE_STEPS), np.random.default_rng(0)
        loops = [filled_in(*pair, steps, self.scan, rng) for pair in zip(self.loops, self.models, strict=True)]
        measured, actions, setpoints, noise = (
            np.stack(part, axis=-1).reshape(len(log), steps, -1) for part in zip(*loops, strict=True)
        )
        return Scans(measured, setpoints, actions, noise, self.scan)

    def replay(self, move_penalty: float) -> Replay:
        return Replay(self.loops[0].log, move_penalty, scans=self.scans)

    def quick_replay(self, move_penalty: float, is_counted: Array | None = None) -> Replay:
        """For a search: of part of a long log, at no more steps than the plant needs."""
        log = self.loops[0].log
        rows, weights = representative(log, max(WINDOWS // self.steps_for(len(log), 0), FEWEST_WINDOWS))
        if is_counted is not None and (is_counted & log.is_logged)[rows].any():
            weights = weights * is_counted[rows]
        scans = self.scans.part(rows).coarser(self.steps_for(len(rows), SEARCH_STEPS))
        return Replay(log.part(rows), move_penalty, weights, scans)

    def as_logged(self, trace: Trace) -> Trace:
        """The rows that the historian would have kept of a replay, but for any compression."""
        log = self.loops[0].log
        if not self.is_simulated:
            return trace
        steps, runs = len(trace.measured) // len(log), np.array(trace).transpose(2, 0, 1).copy()
        pairs = zip(self.models, runs, strict=True)
        return Trace(
            *np.stack([model.historian.recorded(run, log.edges, steps, self.scan) for model, run in pairs], -1)
        )

    def as_exported(self, trace: Trace) -> Trace:
        """The same with the action rounded as the log's is. Under a gentle tuning, that makes most of its moves."""
        measured, actions = self.as_logged(trace)
        steps = np.array([loop.recordings.action.resolution for loop in self.loops])
        return Trace(measured, np.where(steps > 0, np.rint(actions / (steps + (steps == 0))) * steps, actions))

    def has_snapshots(self, loop: int) -> bool:
        """Whether each row of the measurement is known to be one reading of the sensor."""
        is_whole = self.loops[loop].recordings.measured.kind is Kind.EVERY_ROW
        return is_whole and not (self.models[loop].historian.is_averaged or self.may_be_averaged(loop))

    def may_be_averaged(self, loop: int) -> bool:
        """Whether nothing tells averages from snapshots. Only a step would."""
        is_told = self.loops[loop].shows_averages is not None or self.models[loop].historian.is_averaged
        return self.scan < FEW_SCANS and not is_told
