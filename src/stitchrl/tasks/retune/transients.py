"""Overshoot, settling time and the peak after a load, from simulated steps."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.data.loops import Clock, Loops
from stitchrl.estimators.response.model import Quirks, Response, Valve, stepped_gains
from stitchrl.estimators.response.replay import Replay
from stitchrl.estimators.response.replay_kernel import Plant
from stitchrl.estimators.response.scenario import Scenario
from stitchrl.policies.pid import Gains
from stitchrl.tasks.retune.result import SETTLING_BAND

POINTS_A_PACE = 20  # in the plant's shortest time that matters, unless the scan is longer
LENGTHS = (1_000, 8_000, 64_000)  # points. A step is run for longer only if it has not ended
ENDED = 0.01  # of the step: the most error in the last half of a run that has ended
RUNAWAY = 100.0  # times the step
NO_LIMIT = 1e9
PROBES = 4  # tunings that show which cases overshoot most; one replay takes so many
CLEAR_OVERSHOOT = 0.03  # of the step, above the limit. At the limit itself, many cases may have none
UNSEEN_OVERSHOOT = 5e-4  # of the step, which prints as 0.0%. It lets a limit of 0 be met


class Transient(NamedTuple):
    overshoot: float  # how far the measurement passes a new set point, as a share of the step
    settling_time: float | None  # in rows, until it stays within `SETTLING_BAND` of it; None if it never does
    load_peak: float  # the largest error after a load as large as one unit of the action


class StepBench:
    """Steps one loop from rest, with the others closed. The valves are straight and have no limits.

    Time is in rows, and the first of the `responses` sets the pace.
    """

    def __init__(self, responses: Sequence[Response], scan: float, loop: int) -> None:
        self._responses, self._scan, self._loop, self._count = responses, scan, loop, len(responses[0].valves)
        pace = min(responses[0].own(own).response_time for own in range(self._count)) - 1
        self._period = max(scan, min(pace / POINTS_A_PACE, 1.0))
        self._limits = np.repeat([[-NO_LIMIT], [NO_LIMIT]], self._count, axis=1)
        self._replays: dict[int, Replay] = {}
        self._plants: dict[tuple[int, int], Plant] = {}

    def overshoots(self, gains: Gains, response: int) -> Array:
        """(k,), for k tunings."""
        return np.array([max(-errors.min(), 0.0) for errors in self._setpoint_errors(gains, response)])

    def transient(self, gains: Gains) -> Transient:
        """For one stable tuning, under the first response."""
        (errors,) = self._setpoint_errors(gains.at(None), 0)
        outside = int(np.flatnonzero(abs(errors) > SETTLING_BAND).max())
        settling = (outside + 1) * self._period if outside < len(errors) - 1 else None
        # A load passes through the plant's own lag, which a tuning may hide from the set point, but it peaks early.
        response, edges = self._responses[0].stepped(self._period, self._scan), np.array([0, len(errors)])
        step = np.r_[0.0, np.ones(len(errors) - 1)]
        paths = (row[self._loop] for row in response.paths)
        loaded = np.column_stack([path.response(step, edges) if path else 0 * step for path in paths])
        replay = _replay_of(loaded, np.zeros(loaded.shape))
        (measured,) = self._measured(replay, replay.plant(self._straight(0)), gains.at(None))
        return Transient(max(-float(errors.min()), 0.0), settling, float(abs(measured).max()))

    def _setpoint_errors(self, gains: Gains, response: int) -> list[Array]:
        """For each tuning, from the step until it has ended."""
        found: dict[int, Array] = {}
        left = np.arange(len(gains.kp))
        for length in LENGTHS:
            if length not in self._replays:
                setpoints = np.outer(np.arange(length + 1) > 0, np.arange(self._count) == self._loop).astype(float)
                self._replays[length] = _replay_of(np.zeros(setpoints.shape), setpoints)
            replay = self._replays[length]
            if (length, response) not in self._plants:
                self._plants[length, response] = replay.plant(self._straight(response))
            measured = self._measured(replay, self._plants[length, response], gains.at(left))
            errors = np.nan_to_num(1 - measured[:, 1:], nan=-RUNAWAY).clip(-RUNAWAY, RUNAWAY)
            found |= dict(zip(left, errors, strict=True))
            last = abs(errors[:, length // 2 :]).max(axis=1)
            if not len(left := left[(last > ENDED) & (last < RUNAWAY)]):
                break
        return list(found.values())

    def _measured(self, replay: Replay, plant: Plant, gains: Gains) -> Array:
        gains = stepped_gains(gains, self._period, self._scan)._replace(feedforward=gains.feedforward[..., :0])
        return replay.measurements(plant, gains, self._limits)[..., self._loop]

    def _straight(self, number: int) -> Response:
        """With a point as its unit of time, and of the block's quirks only the filter."""
        response = self._responses[number].stepped(self._period, self._scan).continuous()
        filters = (response.quirks_of(loop).measurement_filter / self._period for loop in range(self._count))
        return response._replace(valves=[Valve(0.0, 1.0)] * self._count, quirks=tuple(map(Quirks, filters)))


def _replay_of(measured: Array, setpoints: Array) -> Replay:
    rest, length = np.zeros(measured.shape), len(measured)
    times, edges = np.arange(length, dtype=float), np.array([0, length])
    return Replay(Loops(measured, setpoints, rest, rest[:, :0], np.ones(length, bool), edges, times, Clock()), 0.0)


class OvershootLimit:
    """Holds every loop to `most`, under every plausible response and scan. A *case* is one of each."""

    def __init__(self, scenarios: Sequence[Scenario], most: float) -> None:
        self._scenarios, self.most = scenarios, most

    @cached_property
    def _cases(self) -> list[tuple[StepBench, int]]:
        cases = []
        for scenario in self._scenarios:
            benches = [StepBench(scenario.plausible, scenario.scan, loop) for loop in range(len(scenario.loops))]
            cases += [(bench, response) for response in range(len(scenario.plausible)) for bench in benches]
        return cases

    def overshoots(self, gains: Gains, cases: Sequence[int] | None = None) -> Array:
        """(cases, k), for k tunings. The best response comes first, with a case for each loop."""
        chosen = self._cases if cases is None else [self._cases[case] for case in cases]
        return np.array([bench.overshoots(gains, response) for bench, response in chosen])

    def worst_cases(self, gains: Gains, count: int) -> list[int]:
        """Those that overshoot most, under the tunings that are nearest to the limit."""
        expected = self.overshoots(gains, range(len(gains.kp[0]))).max(axis=0)
        probes = gains.at(np.argsort(abs(expected - self.most - CLEAR_OVERSHOOT))[:PROBES])
        return np.argsort(-self.overshoots(probes).sum(axis=1))[:count].tolist()

    def is_met(self, gains: Gains) -> bool:
        """For a single tuning, (1, loops). It stops at the first case that fails."""
        return all(self.allows(self.overshoots(gains, [case])) for case in range(len(self._cases)))

    def allows(self, overshoots: Array) -> Array:
        """(k,)"""
        return overshoots.max(axis=0) <= self.most + UNSEEN_OVERSHOOT
