"""What some rows of a log would have cost under other controllers."""

import math
from collections.abc import Callable
from itertools import pairwise, starmap
from typing import Any, NamedTuple

import numpy as np

from stitchrl.core.arrays import Array, frozen, vector
from stitchrl.core.lanes import NARROW_WIDTH
from stitchrl.data.loops import Loops
from stitchrl.estimators.response import replay_kernel as kernel
from stitchrl.estimators.response.filters import slip_each
from stitchrl.estimators.response.model import Response, curved_flow, stepped_gains
from stitchrl.policies.pid import Gains

CACHE_LINE = 8  # doubles
PARTS = 8  # consecutive parts of the rows, whose costs are kept apart: each should hold a set-point step or so
# Takes a stretch's first logged actions. Gives a function from (measured, set points, disturbances) to actions.
Starter = Callable[[Array], Callable[[Array, Array, Array], Any]]


class Trace(NamedTuple):
    measured: Array  # (rows·steps, loops)
    actions: Array


class Scans(NamedTuple):
    """A log at the steps of a replay. Each array is (rows, steps, loops), and a row ends on its last step."""

    measured: Array
    setpoints: Array
    actions: Array
    noise: Array  # that the rows do not show. It has no steps if there is none
    scan: float  # in rows. The steps are as long, unless that would make too many

    @classmethod
    def of_rows(cls, log: Loops) -> "Scans":
        measured, setpoints, actions = (part[:, None] for part in (log.measured, log.setpoints, log.actions))
        return cls(measured, setpoints, actions, measured[:, :0], 1.0)

    @property
    def steps(self) -> int:
        return self.measured.shape[1]

    def part(self, rows: Array) -> "Scans":
        return Scans(self.measured[rows], self.setpoints[rows], self.actions[rows], self.noise[rows], self.scan)

    def coarser(self, steps: int) -> "Scans":
        if steps >= self.steps:
            return self
        kept = np.arange(1, steps + 1) * self.steps // steps - 1
        noise = self.noise[:, kept] if self.noise.size else self.noise
        return Scans(self.measured[:, kept], self.setpoints[:, kept], self.actions[:, kept], noise, self.scan)


class Replay:
    """The cost is the mean over steps of (r - y)², plus λ times the mean over rows of the action's squared change.

    Responses are in continuous time, and gains have their time in rows. Costs are means over a part's rows, scaled so
    that their own mean is the cost of all the rows.
    """

    def __init__(
        self, log: Loops, move_penalty: float, weights: Array | float = 1.0, scans: Scans | None = None
    ) -> None:
        self.log, self.move_penalty, self.scans = log, move_penalty, scans or Scans.of_rows(log)
        self.steps, self._given_weights, weights = self.scans.steps, weights, log.is_logged * weights
        self._parts = np.arange(len(log)) * PARTS // len(log)
        self._weights = PARTS * weights / weights.sum()
        measured, setpoints, actions, noise = (part.reshape(-1, log.count) for part in self.scans[:4])
        move_weights = np.full((len(log), self.steps), -1.0)
        move_weights[:, -1] = self._weights
        self._rows = kernel.Rows(
            frozen(measured),
            frozen(noise),
            frozen(setpoints),
            frozen(actions),
            frozen(self.spread(log.disturbances)),
            frozen(np.repeat(self._weights / self.steps, self.steps)),
            frozen(move_weights.ravel()),
            frozen(np.repeat(self._parts, self.steps)),
            frozen(log.edges * self.steps),
        )

    def with_setpoints(self, setpoints: Array) -> "Replay":
        """The same loads and noise under other set points (rows, loops)."""
        scans = self.scans._replace(setpoints=np.repeat(setpoints[:, None], self.steps, axis=1))
        return Replay(self.log, self.move_penalty, self._given_weights, scans)

    def spread(self, columns: Array) -> Array:
        """From rows to steps, on straight lines."""
        left = 1 - np.arange(1, self.steps + 1)[:, None] / self.steps
        return (columns[:, None] - left * self.log.changes(columns)[:, None]).reshape(len(columns) * self.steps, -1)

    def plant(self, response: Response) -> kernel.Plant:
        count, step, rows = self.log.count, 1 / self.steps, self._rows
        response, shape = response.stepped(step, self.scans.scan), (count, count)
        poles, taps, delays = np.zeros((*shape, 2)), np.zeros((*shape, 3)), np.zeros(shape, np.int64)
        for i, j in np.ndindex(shape):
            if path := response.paths[i][j]:
                poles[i, j], taps[i, j], delays[i, j] = path.sampled()
        commands = zip(response.valves, rows.actions.T, strict=True)
        positions = [valve.positions(column.copy(), rows.edges.copy()) for valve, column in commands]
        flows = [valve.flow(position) for valve, position in zip(response.valves, positions, strict=True)]
        quirks = np.array([response.quirks_of(loop).stepped(step) for loop in range(count)])
        valves = np.array(response.valves), _as_columns(positions), _as_columns(flows)
        return kernel.Plant(poles, taps, delays, *valves, quirks, response.hidden_noise)

    @property
    def logged(self) -> Array:
        """(parts,): the cost as the log's own rows show it."""
        return self._costs(self.log.measured, self.log.setpoints, self.log.actions)

    def costs_of(self, trace: Trace) -> Array:
        """(parts,)"""
        return self._costs(trace.measured, self._rows.setpoints, trace.actions)

    def _costs(self, measured: Array, setpoints: Array, actions: Array) -> Array:
        log, steps = self.log, len(measured) // len(self.log)
        if log.cost:
            errors = log.cost(np.hstack([measured, actions]), np.repeat(log.cost.extras, steps, axis=0))
        else:
            errors = ((setpoints - measured) ** 2).sum(axis=1)
        moves = (log.changes(actions[steps - 1 :: steps]) ** 2).sum(axis=1)
        rows = np.broadcast_to(errors, len(measured)).reshape(-1, steps).mean(axis=1) + self.move_penalty * moves
        return np.bincount(self._parts, self._weights * rows, PARTS)

    def error_and_travel(self, trace: Trace) -> tuple[Array, Array]:
        """For each loop, the RMS error and the sum of the action's moves."""
        moves = abs(np.diff(trace.actions, axis=0, prepend=trace.actions[:1]))
        moves[self._rows.edges[:-1]] = 0
        errors = (self._rows.setpoints - trace.measured).compress(self._rows.weights > 0, axis=0)
        return np.sqrt((errors**2).mean(axis=0)), moves.sum(axis=0)

    def costs(self, plant: kernel.Plant, gains: Gains, bounds: Array) -> Array:
        """(k, parts), for k tunings."""
        if not self.log.cost:
            sums = self._sums(plant, gains, bounds)
            return np.ascontiguousarray(
                sums[:, kernel.SQUARED_ERROR] + self.move_penalty * sums[:, kernel.SQUARED_MOVE]
            )
        traces = (self._run(plant, some, bounds, traced=len(some.kp)).trace for some in _groups(gains))
        lanes = (lane for trace in traces for lane in np.moveaxis(trace, -1, 0))
        return np.array([self.costs_of(Trace(*np.hsplit(lane, 2))) for lane in lanes])

    def cost_terms(self, plant: kernel.Plant, gains: Gains, bounds: Array) -> tuple[Array, Array]:
        """What the errors, or a user's own cost, add to `costs`, and what the moves add."""
        sums = self._sums(plant, gains, bounds)
        moves = self.move_penalty * sums[:, kernel.SQUARED_MOVE]
        return self.costs(plant, gains, bounds) - moves if self.log.cost else sums[:, kernel.SQUARED_ERROR], moves

    def _sums(self, plant: kernel.Plant, gains: Gains, bounds: Array) -> Array:
        """(k, kernel.SUMS, parts), over all loops."""
        runs = (self._run(plant, some, bounds, traced=0) for some in _groups(gains))
        return np.concatenate([work.sums.sum(axis=1) for work in runs], axis=-1).T[: len(gains.kp)]

    def errors_and_moves(self, plant: kernel.Plant, gains: Gains, bounds: Array) -> tuple[Array, Array, Array]:
        """For k tunings: the mean squared error (k, parts), then the mean square and mean size of a row's move (k,)."""
        sums = self._sums(plant, gains, bounds)
        return (
            sums[:, kernel.SQUARED_ERROR],
            sums[:, kernel.SQUARED_MOVE].mean(axis=1),
            sums[:, kernel.TRAVEL].mean(axis=1),
        )

    def trace(self, plant: kernel.Plant, gains: Gains, bounds: Array) -> Trace:
        """For one tuning."""
        return Trace(*np.hsplit(self._run(plant, gains.at(None), bounds, traced=1).trace[..., 0], 2))

    def measurements(self, plant: kernel.Plant, gains: Gains, bounds: Array) -> Array:
        """(k, rows·steps, loops), for k tunings."""
        traces = (self._run(plant, some, bounds, traced=len(some.kp)).trace for some in _groups(gains))
        return np.concatenate([np.moveaxis(trace[:, : self.log.count], -1, 0) for trace in traces])

    def _run(self, plant: kernel.Plant, gains: Gains, bounds: Array, traced: int) -> kernel.Work:
        gains = stepped_gains(gains, 1 / self.steps, self.scans.scan)
        loops, filter_time = self.log.count, gains.filter_time
        derivative_gain, filter_pole = gains.kd / (filter_time + 1), filter_time / (filter_time + 1)
        terms = [gains.kp, gains.ki, derivative_gain, gains.setpoint_weight, filter_pole, gains.derivative_weight]
        tunings = _vectors(loops, kernel.FEEDFORWARD + self.log.disturbances.shape[1])
        for number, term in enumerate([*terms, *bounds, *np.moveaxis(gains.feedforward, -1, 0)]):
            tunings[:, number, : len(filter_time)] = np.atleast_2d(term).T
        work = kernel.Work(
            _vectors(loops, loops, 2),
            _vectors(loops, 1 << int(plant.delays.max() + 3).bit_length()),
            _vectors(PARTS, loops, kernel.SUMS),
            np.empty((len(self._rows.measured) if traced else 0, 2 * loops, traced)),
        )
        kernel.replay(tuple(range(loops)), self._rows, plant, tunings, work)
        return work

    def traces_of(self, start: Starter, responses: list[Response], bounds: Array) -> list[Trace]:
        """The same replay for a Python controller, called at each step. Each response and stretch gets a fresh one.

        It stands in for the whole block, so it has none of the block's quirks.
        """
        log, plants = self._rows, kernel.Plant._make(map(np.array, zip(*map(self.plant, responses), strict=True)))
        loops, noise = self.log.count, np.reshape(plants.hidden_noise, (-1, 1))
        *curve, band, trail, _ = np.moveaxis(plants.valves, -1, 0)
        bands, trails = band.ravel(), trail.ravel()
        past, members = int(plants.delays.max()) + 3, np.arange(len(responses))[:, None, None, None]
        reach, valves = plants.delays[..., None] + np.arange(3), np.arange(loops)[:, None]
        measured, actions = np.empty((2, len(responses), len(log.measured), loops))
        for stretch in starmap(slice, pairwise(log.edges.tolist())):
            controllers = [start(log.actions[stretch.start]) for _ in responses]
            flows = np.zeros((len(responses), past + stretch.stop - stretch.start, loops))
            last = before = np.zeros(plants.delays.shape)
            position = plants.positions[:, stretch.start]
            for slot, t in enumerate(range(stretch.start, stretch.stop), past):
                measured[:, t] = log.measured[t] + last.sum(axis=-1) + (noise * log.noise[t] if len(log.noise) else 0)
                for member, act in enumerate(controllers):
                    action = act(measured[member, t], log.setpoints[t], log.disturbances[t])
                    actions[member, t] = vector("the controller's action", action, loops)
                actions[:, t] = command = np.clip(actions[:, t], *bounds)
                position = slip_each(position.ravel(), command.ravel(), bands, trails).reshape(command.shape)
                flows[:, slot] = curved_flow(position, *curve) - plants.flows[:, t]
                driven = (plants.taps * flows[members, slot - reach, valves]).sum(axis=-1)
                last, before = plants.poles[..., 0] * last + plants.poles[..., 1] * before + driven, last
        return [Trace(*pair) for pair in zip(measured, actions, strict=True)]


def _groups(gains: Gains) -> list[Gains]:
    """Each has as many tunings as one run of the kernel takes."""
    return [gains.at(slice(first, first + NARROW_WIDTH)) for first in range(0, len(gains.kp), NARROW_WIDTH)]


def _as_columns(columns: list[Array]) -> Array:
    """A single one is not copied."""
    return columns[0].reshape(-1, 1) if len(columns) == 1 else np.column_stack(columns)


def _vectors(*shape: int) -> Array:
    """Zeros that start on a cache line, since a load across two lines takes twice as long."""
    size = math.prod(shape) * NARROW_WIDTH
    buffer = np.zeros(size + CACHE_LINE)
    start = -buffer.ctypes.data // buffer.itemsize % CACHE_LINE
    return buffer[start : start + size].reshape(*shape, NARROW_WIDTH)
