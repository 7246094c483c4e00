"""Replays controllers beside the running tuning, in one scenario."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.data.loops import Loops
from stitchrl.estimators import Counterfactual
from stitchrl.estimators.response.margins import FINE_DENSITY, Spectrum
from stitchrl.estimators.response.replay import Trace
from stitchrl.estimators.response.replay_kernel import Plant
from stitchrl.estimators.response.running import FAITHFUL, PlantTest
from stitchrl.estimators.response.scenario import Scenario
from stitchrl.policies.pid import Gains
from stitchrl.tasks.retune.checks import is_sticking, is_unknown
from stitchrl.tasks.retune.comparison import (
    DITHER_ERROR,
    LEFT_OUT_ERROR,
    RELAY_ERROR,
    RIPPLE_ERROR,
    ROUGH_VALVE_ERROR,
    Comparison,
)

FEW_RESPONSES = 8  # for a case that is only checked
LEAST_MEDIAN = 0.02  # of the RMS error; a quiet or coarse sensor can have a median error of 0


def stacked(tunings: list[Gains]) -> Gains:
    """One tuning may have feed-forward where another ignores the disturbances."""
    width = max(gains.feedforward.shape[1] for gains in tunings)
    padded = (np.pad(gains.feedforward, ((0, 0), (0, width - gains.feedforward.shape[1]))) for gains in tunings)
    alike = (gains._replace(feedforward=forward) for gains, forward in zip(tunings, padded, strict=True))
    return Gains._make(map(np.array, zip(*alike, strict=True)))


class Baseline:
    """A saving is measured against the running tuning in the same replay, so that what the replay lacks cancels.

    Costs are then scaled by the logged cost over the running tuning's, which puts them in the log's own terms.
    """

    def __init__(self, estimator: Counterfactual, scenario: Scenario, move_penalty: float, bounds: Any) -> None:
        self.estimator, self.scenario, self._move_penalty, self._bounds = estimator, scenario, move_penalty, bounds
        self.replay, self.responses = scenario.replay(estimator.penalty_a_row(move_penalty)), scenario.plausible
        self.limits = estimator.limits(bounds)

    @cached_property
    def spectrum(self) -> Spectrum:
        return Spectrum(self.scenario.guarded, FINE_DENSITY, self.scenario.scan)

    @cached_property
    def is_recognised(self) -> Array:
        """For each loop, whether a PID was running. A rough likeness that could not have run the plant is none."""
        scenario, loops = self.scenario, range(self.replay.log.count)
        is_absurd = not (scenario.holds_best or any(is_unknown(self.estimator, loop) for loop in loops))
        return scenario.is_recognised & ((scenario.explained >= FAITHFUL) | (not is_absurd))

    @cached_property
    def _running_limits(self) -> Array:
        """A new controller's bounds need not be the running one's, which the log shows where it met them."""
        actions, is_saturated = self.estimator.log.actions, self.estimator.running.is_saturated
        ends = np.array([actions.min(axis=0), actions.max(axis=0)])
        limits = np.array([np.minimum(self.limits[0], ends[0]), np.maximum(self.limits[1], ends[1])])
        return np.where(((actions == ends[:, None]) & is_saturated).any(axis=1), ends, limits)

    @cached_property
    def _best_plant(self) -> Plant:
        return self.replay.plant(self.responses[0])

    @cached_property
    def running_trace(self) -> Trace:
        return self.replay.trace(self._best_plant, self.scenario.running, self._running_limits)

    @cached_property
    def _running_costs(self) -> Array:
        """(responses, parts). They are the log's own where no PID stands for the running controller."""
        logged, running = np.tile(self.replay.logged, (len(self.responses), 1)), self.scenario.running.at(None)
        if not self.is_recognised.all():
            return logged
        replay, limits = self.replay, self._running_limits
        costs = np.vstack([replay.costs(replay.plant(response), running, limits) for response in self.responses])
        if (
            not self.scenario.is_simulated
            and self.scenario.is_as_run.all()
            and (self.scenario.explained < FAITHFUL).any()
        ):
            # A rough likeness that does worse than the real controller must not flatter the saving.
            return np.where((costs.mean(axis=1) < logged.mean(axis=1))[:, None], costs, logged)
        return costs

    @property
    def logged(self) -> Array:
        """(parts,): the running tuning's cost. It is the log's own, unless the log was not all run with it."""
        return self.replay.logged if self.scenario.is_as_run.all() else self._running_costs[0]

    def error_growth(self, trace: Trace) -> tuple[float, float]:
        """The factors on the RMS and on the median size of the error in automatic, at their worst in any loop."""
        log, replay = self.replay.log, self.replay
        if not (is_counted := self.scenario.is_automatic & log.is_logged).any():
            return 1.0, 1.0
        old = self.running_trace.measured if self.is_recognised.all() else log.measured

        def sizes(measured: Array) -> Array:
            steps = len(measured) // len(log)
            setpoints = replay.scans.setpoints.reshape(measured.shape) if steps > 1 else log.setpoints
            errors = abs(setpoints - measured)[np.repeat(is_counted, steps)]
            rms = np.sqrt((errors**2).mean(axis=0))
            return np.array([rms, np.maximum(np.median(errors, axis=0), LEAST_MEDIAN * rms)]) + 1e-300

        rms, median = (sizes(trace.measured) / sizes(old)).max(axis=1)
        return float(rms), float(median)

    def trace_of(self, gains: Gains) -> Trace:
        """Under the best response."""
        return self.replay.trace(self._best_plant, gains, self.limits)

    def compare(self, tunings: list[Gains]) -> list[Comparison]:
        """One replay takes a few tunings at no extra cost."""
        replay, together = self.replay, stacked(tunings)
        costs = np.stack(
            [replay.costs(replay.plant(response), together, self.limits) for response in self.responses], 1
        )
        return [self.comparison_of(own) for own in costs]

    @cached_property
    def roughness(self) -> float:
        """The share of any tuning's cost by which its replay may be off, however small the change."""
        estimator = self.estimator
        left_out = 0.0 if estimator.is_rehearsed else 1 - len(estimator.replayed) / len(estimator.rows.whole)
        return (
            ROUGH_VALVE_ERROR * any(is_sticking(estimator, loop) for loop in range(estimator.log.count))
            + RELAY_ERROR * (PlantTest.RELAY in estimator.running.tests)
            + DITHER_ERROR * (PlantTest.DITHER in estimator.running.tests)
            + RIPPLE_ERROR * bool(estimator.cycle)
            + LEFT_OUT_ERROR * left_out
        )

    def comparison_of(self, costs: Array) -> Comparison:
        """`costs` is (responses, parts), for the first of the responses."""
        running, loops = self._running_costs[: len(costs)], range(self.replay.log.count)
        means, logged = running.mean(axis=1, keepdims=True), self.logged.mean()
        scales = np.divide(logged, means, out=np.ones(means.shape), where=means * logged > 0)
        return Comparison.of(
            scales * costs,
            (scales * running).mean(axis=0),
            self.scenario.evidence,
            self.roughness,
            self.estimator.has_rehearsed_steps,
            len(self.replay.log) / max(self.responses[0].own(loop).response_time for loop in loops),
        )

    def on_day(self, day: Loops) -> "Baseline":
        loops = [loop._replace(log=day) for loop in self.scenario.loops]
        scenario = replace(self.scenario, plausible=self.responses[:FEW_RESPONSES], loops=loops)
        return Baseline(self.estimator, scenario, self._move_penalty, self._bounds)

    def with_quirks(self, **changes: float) -> "Baseline":
        """The same for blocks whose `Quirks` differ so."""
        loops = range(self.replay.log.count)
        responses = [
            response._replace(quirks=tuple(response.quirks_of(loop)._replace(**changes) for loop in loops))
            for response in self.responses[:FEW_RESPONSES]
        ]
        scenario = replace(self.scenario, plausible=responses)
        vars(scenario)["scans"] = self.scenario.scans
        return Baseline(self.estimator, scenario, self._move_penalty, self._bounds)
