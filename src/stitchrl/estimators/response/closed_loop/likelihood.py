"""Scores a simulated loop against its log, and improves it."""

import copy
import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.data.historian import Kind, LoopRecordings
from stitchrl.estimators.response.closed_loop.descent import MOST_STEPS, Bowl, descended
from stitchrl.estimators.response.closed_loop.simulation import LoopModel, Simulation
from stitchrl.estimators.response.filters import RECENT, history, whiten
from stitchrl.estimators.response.prediction_error import LEAST_DAMPING, LONGEST_LEAD, solve

LEADS = 2  # later rows of the measurement that may foretell the action, since it may be stamped late
NUDGE = 1e-4  # for derivatives by differences
TIMING_SPREAD = 0.4  # of a step's time within its row, before the log is heard
LAW_ERROR = 0.05  # of a move, by which makers' versions of the law differ: a larger move is trusted no closer
COMPRESSION_NOISE = 0.5  # of a tag's tolerance: nothing finer than this is believed of it
ROUGH_WINDOW = 8  # rows over which a rough score takes changes, so that neither noise nor drift rules it
LOAD_WINDOW = 5  # earlier rows that show where the valve stood; fewer would mostly show noise
MOST_BEND = 0.48  # keeps a valve's slope above 0 over the logged range
MOST_SKEW = 12.0  # rows
MOST_LATENESS = 1.0  # rows. Whole rows are found before, and other things that seem late must not hide dead time
SHORTEST_LAG = 0.2  # steps; a shorter one leaves no trace
# Where each parameter lives in a `LoopModel`. A logarithmic one keeps its sign, and is never 0.
OWNERS = {
    **dict.fromkeys(("slope", "lag", "delay", "second_lag", "lead"), "path"),
    **dict.fromkeys(("kp", "ki", "kd", "setpoint_weight"), "tuning"),
    **dict.fromkeys(("measurement_filter", "setpoint_ramp", "rate_limit", "gap"), "quirks"),
    **dict.fromkeys(("skew", "shift", "action_lag"), "historian"),
    **dict.fromkeys(("bend", "linked_load"), ""),
}
SLOWNESS = "slowness"  # a parameter that moves the lag and keeps the gain, where "lag" keeps the slope
LOGARITHMIC = {"slope", "lag", "second_lag", "kp", "ki", "setpoint_ramp", "rate_limit", "gap"}
LOGARITHMIC |= {"measurement_filter", "action_lag"}


def value_of(model: LoopModel, name: str) -> float:
    return getattr(getattr(model, OWNERS[name]) if OWNERS[name] else model, name)


def changed(model: LoopModel, **values: float) -> LoopModel:
    for name, value in values.items():
        owner = OWNERS[name]
        fields: dict[str, Any] = {owner: getattr(model, owner)._replace(**{name: value})} if owner else {name: value}
        model = model._replace(**fields)
    return model


STEEPEST = 1e30  # a slope beyond this is a nudge that tipped the loop into instability, and shows no way to go


class LoopFit(NamedTuple):
    model: LoopModel
    free: tuple[str, ...]  # the parameters that were fitted
    deviance: float  # -2·ln(likelihood), less a constant
    rows: Array  # (2, rows): the simulated measurement and action
    surprises: Array  # (2, rows): what the forecasts leave of the misses, in standard deviations
    spreads: Array  # (2,): those standard deviations
    forecasts: tuple[Array, Array]
    regressors: tuple[Array, Array]

    @property
    def is_recovered(self) -> bool:
        """Whether its tuning comes from the log, and may so have made up for something else."""
        return "kp" in self.free or "ki" in self.free


class Slopes(NamedTuple):
    """How fast each parameter lowers the surprises, once the forecasts and the steps' timings have adapted."""

    rows: Array  # (parameters, 2, rows)
    gram: Array
    pull: Array
    timing_pull: Array  # (steps,): the timings' own best move
    timing_follows: Array  # (parameters, steps): by how much less they move for each parameter's move


class Likelihood:
    """The indirect method of closed-loop identification: only outside signals drive the model.

        y - ŷ(θ) = H₁·ε₁
        u - û(θ) = F·(y - ŷ(θ)) + H₂·ε₂

    ŷ and û (rows,) are the simulated historian's measurement and action. The logged action never drives the model
    while the block is in charge, so noise that a snapshot caught cannot bias it. The filters H and F are free, and are
    solved for at each θ. F takes out the block's answer to loads and noise, which leaves the second equation a sharp
    test of the block, of when each step came, and of any lag between the tags.
    """

    def __init__(
        self,
        simulation: Simulation,
        recordings: LoopRecordings,
        is_linked: Array,
        timings: Array,
        outside: tuple[Array, ...],
    ) -> None:
        drives, self.outside = simulation.drives, [signal for signal in outside if np.ptp(signal)]
        self.simulation, self.logged, self.usual_timings = (
            simulation,
            np.array([drives.measured, drives.actions]),
            timings,
        )
        self.edges = np.union1d(drives.edges, np.flatnonzero(drives.takes_over))
        age = np.arange(len(timings)) - np.repeat(self.edges[:-1], np.diff(self.edges))
        is_counted = is_linked & (age > RECENT)
        is_acting = is_counted & ~(drives.is_forced | np.roll(drives.is_forced, 1))
        self.is_counted = np.array([is_counted, is_acting])
        self.weights = self.is_counted * 1.0
        self.counts = self.weights.sum(axis=1)
        tags = recordings.measured, recordings.action
        self._readings = [None if tag.kind is Kind.EVERY_ROW else np.flatnonzero(tag.is_recorded) for tag in tags]
        self.is_whole, self.is_thin = recordings.is_whole, any(tag.is_thin for tag in tags)
        # Noise in place of what compression took, or the forecasts would trust the straight lines' corners.
        blur = np.array([[COMPRESSION_NOISE * tag.tolerance] for tag in tags])
        self._blur = blur * np.random.default_rng(0).normal(size=self.logged.shape)
        self._floors = (1e-5 * self.logged.std(axis=1)) ** 2 + 1e-200
        self._steps = np.flatnonzero(drives.is_step) if simulation.steps > 1 else np.empty(0, np.int64)
        self._segments = np.r_[0, self._steps[1:]]  # the rows that each step's timing is judged on
        self.weights[1] *= self._trust_in_the_law()
        self._inflations = np.ones(2)

    def tempered(self, inflations: Array) -> "Likelihood":
        """The same, where each of the two equations overstates its case by these factors."""
        tempered = copy.copy(self)
        tempered._inflations = inflations
        return tempered

    def filled(self, rows: Array) -> Array:
        """(2, rows), with straight lines between the rows that hold a true reading."""
        everywhere = np.arange(rows.shape[1])
        pairs = zip(rows, self._readings, strict=True)
        return np.array([row if kept is None else np.interp(everywhere, kept, row[kept]) for row, kept in pairs])

    def simulated(self, model: LoopModel) -> Array:
        simulation = self.simulation
        return model.historian.recorded(
            simulation.run(model), simulation.drives.edges, simulation.steps, simulation.scan
        )

    def _leads(self, measured: Array) -> Array:
        changes = np.diff(measured, append=np.full(LEADS, measured[-1]))
        return np.array([changes[lead : lead + len(measured)] for lead in range(LEADS)])

    def score(self, model: LoopModel, free: tuple[str, ...] = ()) -> LoopFit:
        rows = self.simulated(model)
        misses = self.filled(self.logged - rows) + self._blur
        if not abs(misses).max() < 1e6 * (np.ptp(self.logged) + 1e-100):  # unstable
            return LoopFit(model, free, math.inf, rows, misses, np.ones(2), (rows, rows), (rows, rows))
        measured, action = (history(miss, self.edges) for miss in misses)
        ones = np.ones((1, rows.shape[1]))
        tables = np.vstack([measured, ones]), np.vstack([action, measured, self._leads(misses[0]), ones])
        forecasts, surprises = [], np.empty(rows.shape)
        for number, table in enumerate(tables):
            table *= self.weights[number]
            gram = table @ table.T
            forecasts.append(solve(gram[1:, 1:], gram[1:, 0]))
            surprises[number] = table[0] - forecasts[-1] @ table[1:]
        variances = (surprises**2).sum(axis=1) / np.maximum(self.counts, 1) + self._floors
        lateness = (model.timings - self.usual_timings)[self._steps] / TIMING_SPREAD
        deviance = float(self.counts / self._inflations @ np.log(variances) + lateness @ lateness)
        spreads = np.sqrt(variances * self._inflations)
        regressors = tables[0][1:], tables[1][1:]
        return LoopFit(
            model, free, deviance, rows, surprises / spreads[:, None], spreads, (forecasts[0], forecasts[1]), regressors
        )

    def misses_of(self, model: LoopModel) -> float:
        """A rough and quick score, for choosing where to start."""
        misses = self.logged - self.simulated(model)
        changes = misses[:, ROUGH_WINDOW:] - misses[:, :-ROUGH_WINDOW]
        score = float(np.log(misses[0].var() * (changes**2).sum(axis=1).prod() + 1e-300))
        return score if math.isfinite(score) else math.inf

    def follow_the_loads(self, rows: Array) -> None:
        """Tell the simulation, which gave these `rows`, roughly where the valve really stood."""
        recent = np.convolve(self.logged[1] - rows[1], np.full(LOAD_WINDOW, 1 / LOAD_WINDOW))
        self.simulation.drives.loads[1:] = recent[: rows.shape[1] - 1]

    def _trust_in_the_law(self) -> Array:
        """Less where the action moves fast. The yardstick is what a free linear filter of the other tags leaves."""
        is_counted, (measured, action) = self.is_counted[1], self.logged + self._blur
        if not is_counted.any():
            return np.ones(len(action))
        table = np.vstack(
            [history(signal, self.edges) for signal in (action, measured, self.simulation.drives.setpoints)]
        )
        counted = table[:, is_counted]
        gram = counted @ counted.T
        usual = np.quantile(abs(counted[0] - solve(gram[1:, 1:], gram[1:, 0]) @ counted[1:]), 0.68)
        moves = np.maximum(abs(table[0]) - 3 * np.quantile(abs(counted[0]), 0.68), 0)
        return 1 / np.hypot(1, LAW_ERROR * np.maximum(moves, np.roll(moves, 1)) / (usual + 1e-100))

    def whitened(self, fit: LoopFit, change: Array) -> Array:
        """(2, rows): what a change of the simulated rows does to the surprises, under the fit's own forecasts."""
        measured, action = self.filled(change)
        own, mirror = fit.forecasts[0][:-1], fit.forecasts[1]
        size = len(own)
        mirrored, past, leads = mirror[size], mirror[size + 1 : 2 * size + 1], mirror[2 * size + 1 : -1]
        moves = np.diff(measured, prepend=measured[0])
        answered = (mirrored + 1) * moves - whiten(measured, self.edges, past) + leads @ self._leads(measured)
        both = np.array([whiten(measured, self.edges, own), whiten(action, self.edges, mirror[:size]) - answered])
        return both * self.weights / fit.spreads[:, None]

    def slopes(self, fit: LoopFit, names: tuple[str, ...]) -> Slopes:
        model = fit.model
        nudged = [self.moved(model, (name,), [NUDGE]) for name in names]
        if len(self._steps):
            nudged.append(model._replace(timings=model.timings - NUDGE))
        rows = np.array([self.whitened(fit, self.simulated(other) - fit.rows) for other in nudged]) / NUDGE
        rows[~(abs(rows).max(axis=(1, 2)) < STEEPEST)] = 0
        timing = -rows[-1].copy()
        rows = rows[: len(names)]
        for number, regressors in enumerate(fit.regressors):
            own = rows[:, number]
            own -= solve(regressors @ regressors.T, regressors @ own.T).T @ regressors
        flat = rows.reshape(len(names), fit.surprises.size)
        gram, pull = flat @ flat.T, flat @ fit.surprises.ravel()
        if not len(self._steps):
            return Slopes(rows, gram, pull, np.empty(0), np.empty((len(names), 0)))
        # Each timing acts on its own rows, so Schur's complement takes them all out at once.
        firmness = np.add.reduceat((timing**2).sum(axis=0), self._segments) + TIMING_SPREAD**-2
        crosses = np.add.reduceat((rows * timing).sum(axis=1), self._segments, axis=1)
        own_pull = np.add.reduceat((fit.surprises * timing).sum(axis=0), self._segments)
        own_pull -= (model.timings - self.usual_timings)[self._steps] / TIMING_SPREAD**2
        at = model.timings[self._steps]
        is_pressing = ((at >= 1) & (own_pull > 0)) | ((at <= self._earliest) & (own_pull < 0))
        firmness[is_pressing] = np.inf
        follows = crosses / firmness
        return Slopes(rows, gram - follows @ crosses.T, pull - follows @ own_pull, own_pull / firmness, follows)

    @property
    def _earliest(self) -> float:
        return 1 / self.simulation.steps + 2 * NUDGE

    def pace(self, model: LoopModel) -> float:
        """The loop's shortest time that matters."""
        path = model.plant
        return max(path.delay, 0) + path.second_lag / 2 + max(-path.lead, 0) + 1 / self.simulation.steps

    def moved(self, model: LoopModel, names: tuple[str, ...], steps: Any) -> LoopModel:
        """A step of 1 is large for any parameter: a factor of e, or the loop's pace."""
        pace, values = self.pace(model), {}
        by_name = dict(zip(names, map(float, steps), strict=True))
        if slower := by_name.pop(SLOWNESS, 0.0):
            by_name |= {"lag": by_name.get("lag", 0.0) + slower, "slope": by_name.get("slope", 0.0) - slower}
        for name, step in by_name.items():
            value = value_of(model, name)
            scale = {"kd": abs(model.tuning.kp) * pace, "setpoint_weight": 1.0, "bend": 1.0}.get(name, pace)
            if name == "linked_load":
                scale = abs(model.tuning.kp) + abs(model.tuning.ki) * pace
            if name == "kd":
                scale = math.copysign(scale, model.tuning.kp)
            values[name] = value * math.exp(step) if name in LOGARITHMIC else value + scale * step
        return changed(model, **values)

    def stepped_to(self, fit: LoopFit, slopes: Slopes, steps: Array, timing_share: float) -> LoopModel:
        """The model after these steps of its free parameters, with the timings following."""
        timings = fit.model.timings.copy()
        timings[self._steps] += timing_share * slopes.timing_pull - steps @ slopes.timing_follows
        timings[self._steps] = np.clip(timings[self._steps], self._earliest, 1.0)
        return self.allowed(self.moved(fit.model, fit.free, steps)._replace(timings=timings))

    def allowed(self, model: LoopModel) -> LoopModel:
        path, step, rows = model.path, 1 / self.simulation.steps, self.logged.shape[1]
        lag = path.lag if path.is_integrating else min(max(path.lag, SHORTEST_LAG * step), 20.0 * rows)
        # A resonance that is faster than the rows would be a guess.
        longest = lag / (2 * LEAST_DAMPING) ** 2 if path.second_lag >= 1 / lag else lag / 4
        second_lag = path.second_lag and min(max(path.second_lag, SHORTEST_LAG * step / 4), longest, rows)
        path = path._replace(lag=lag, second_lag=second_lag)
        plant = model._replace(path=path).plant
        shortfall = max(plant.least_delay(step, self.simulation.scan), 0.0) - plant.delay
        delay = min(path.delay + max(shortfall, 0.0), rows / 3)
        longest = LONGEST_LEAD * (step + max(plant.delay, 0.0) + second_lag)
        tuning, historian = model.tuning, model.historian
        derivative_time = tuning.kd / tuning.kp if tuning.kp else 0.0  # a log's own fit may have found no gain
        return changed(
            model._replace(path=path),
            delay=delay,
            lead=min(max(path.lead, -longest), longest),
            kd=tuning.kp * min(max(derivative_time, 0.0), tuning.kp / tuning.ki if tuning.ki else math.inf),  # Td ≤ Ti
            setpoint_weight=min(max(tuning.setpoint_weight, 0.0), 1.0),
            skew=min(max(historian.skew, -MOST_LATENESS), MOST_SKEW),
            bend=min(max(model.bend, -MOST_BEND), MOST_BEND),
        )

    def movable(self, fit: LoopFit, pull: Array) -> Array:
        """False for a parameter that presses on a bound."""

        def can_move(name: str, direction: float) -> bool:
            nudged = self.moved(fit.model, (name,), [math.copysign(NUDGE, direction)])
            bounded = "lag" if name == SLOWNESS else name
            return math.isclose(value_of(self.allowed(nudged), bounded), value_of(nudged, bounded), rel_tol=1e-12)

        return np.array([can_move(*pair) for pair in zip(fit.free, pull, strict=True)], bool)

    def improve(self, model: LoopModel, free: tuple[str, ...], most_steps: int = MOST_STEPS) -> LoopFit:
        fit = self.score(self.allowed(model), free)
        return descended(fit, self._bowl_at, most_steps) if free or len(self._steps) else fit

    def after_step(self, fit: LoopFit, slopes: Slopes, steps: Array, timing_share: float) -> LoopFit:
        return self.score(self.stepped_to(fit, slopes, steps, timing_share), fit.free)

    def _bowl_at(self, fit: LoopFit) -> Bowl[LoopFit]:
        slopes = self.slopes(fit, fit.free)
        return Bowl(slopes.gram, slopes.pull, self.movable(fit, slopes.pull), partial(self.after_step, fit, slopes))
