"""Picks the fit that suits how a log was kept, and the scans that the log leaves open."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.data.activity import Activity
from stitchrl.data.historian import Kind
from stitchrl.estimators.response.closed_loop.drives import LoggedLoop, scans_a_row
from stitchrl.estimators.response.closed_loop.fitting import (
    PROOF_OF_SCAN,
    FittedLoop,
    Starts,
    agrees,
    at_one_scan_a_row,
    fitted_loop,
)
from stitchrl.estimators.response.closed_loop.simulation import BlockTuning, Historian, LoopModel
from stitchrl.estimators.response.closed_loop.structures import TUNING
from stitchrl.estimators.response.identification import Identified
from stitchrl.estimators.response.model import Path, Quirks, Response, Valve
from stitchrl.estimators.response.outages import controller_sign
from stitchrl.estimators.response.prediction_error import OutputModel, Predictor
from stitchrl.estimators.response.rehearsal import rehearsed
from stitchrl.estimators.response.rows import Aligned
from stitchrl.estimators.response.running import is_possible
from stitchrl.estimators.response.sampling import FEWEST_ROWS, most_excited
from stitchrl.estimators.response.scenario import Scenario
from stitchrl.policies.block import Block
from stitchrl.policies.pid import Gains

FAST_SCAN = 0.1  # rows: it stands for any scan that is much faster than they are
USUAL_FILTER_RATIO = 8.0  # most makers' default is from 5 to 10
GUESSES = 3  # of the direct fit's responses, from which the simulation's fit may start
SIMULATED_WINDOWS = 3  # of a long log. A simulation costs several steps a row
UNEXPLAINED_ACTION = 0.35  # of the action's answer to the set point; past it, the simulated block is not the real one
USUAL_BOUNDS = ((0.0, 1.0), (-1.0, 1.0), (0.0, 100.0), (-100.0, 100.0))
NEAR_BOUND = 0.1  # of the action's range: an average or a line between readings stays short of the bound by less
# The direct fit is credible with so much excitation, so little misfit, and a plant that takes so many rows to answer.
CREDIBLE_EXCITATION, CREDIBLE_MISFIT, CREDIBLE_PACE = 10.0, 0.25, 2.5
WEAK_EXCITATION = 25.0  # of a closed-loop fit, below which a credible direct one with more rows is the better
WORSE_MISFIT, ALL_BUT_WHOLLY = 0.1, 0.995  # of the response, and of the action's moves
WILD_VARIANCE = 20.0  # times the direct fit's, of one-step errors. Sound closed-loop fits stayed under 5
SLOW_INTEGRAL = 100.0  # rows: the Ti from which a fit starts, where noise hid the integral from the regression
USUAL_RANGE = (0.05, 0.95)  # quantiles of the action. Beyond them, a fitted cubic overstates the slope
CLEARLY_STEEPER = 1.2  # times the gain. The limit on Ms leaves room for less
HIDDEN_NOISE = (0.3, 2.0)  # the least and the most factor on a noise that the historian hid


class LogFacts(NamedTuple):
    """What is known before any scan is assumed."""

    rows: Aligned
    direct: Identified
    outside: Array  # as for `identify`
    is_replayed: Array
    is_rehearsed: bool
    blocks: Sequence[Block]


def declared_tuning(block: Block, period: float, sign: float) -> BlockTuning | None:
    """With time in rows of `period`. Many blocks set their direction by a switch, so the gain takes this `sign`."""
    if block.running is None:
        return None
    gain, integral_time, derivative_time = block.to_standard(block.running)
    kp, weight = math.copysign(gain, sign or gain), block.setpoint_weight
    ki, kd = kp * period / integral_time, kp * derivative_time / period
    return BlockTuning(kp, ki, kd, weight if isinstance(weight, float) else 1.0, filter_ratio_of(block))


def filter_ratio_of(block: Block) -> float:
    return block.filter_ratio if isinstance(block.filter_ratio, float) else USUAL_FILTER_RATIO


@np.errstate(over="ignore", invalid="ignore")  # a wild trial may overflow, and then just scores as infinitely bad
def scenarios_of(facts: LogFacts, scan: float | None) -> list[Scenario]:
    """One for a known `scan`, in rows. Otherwise one scan a row and a fast one, less any that the log rules out."""
    running, finder = facts.rows.running, Finder(facts)
    is_exact = bool((running.is_exact | running.is_open).all())
    if scan is not None:
        fits = None if is_exact and scans_a_row(scan) == 1 else finder.simulated(scan)
        return [finder.from_simulation(scan, fits) if fits else finder.from_rows(scan)]
    if is_exact and running.proves_scan.any():
        return [finder.from_rows(1.0)]
    is_faithful = bool((running.is_faithful | running.is_open).all())  # coarse rows can be exact and yet show little
    if (is_exact and is_faithful) or not (fast := finder.simulated(FAST_SCAN)):
        return [finder.from_rows(1.0), finder.from_rows(FAST_SCAN)]
    slow = finder.at_one_scan_a_row(fast)
    if not all(fit.models for fit in slow):
        return [finder.from_simulation(FAST_SCAN, fast)]
    lead = sum(one.fit.deviance - other.fit.deviance for one, other in zip(fast, slow, strict=True))
    both = [finder.from_simulation(FAST_SCAN, fast), finder.from_simulation(1.0, slow)]
    return both[1:] if lead > PROOF_OF_SCAN else both


class Finder:
    """Makes the scenarios of one log."""

    def __init__(self, facts: LogFacts) -> None:
        self._facts, self._log, self._running = facts, facts.rows.log, facts.rows.running
        log, running = self._log, self._running
        is_forced = (running.activity != Activity.AUTOMATIC) | running.is_earlier
        self._loops = [
            LoggedLoop(
                log,
                loop,
                is_forced[:, loop].copy(),
                running.test_moves[:, loop].copy(),
                facts.direct.best,
                running.gains.feedforward[loop],
                _likely_bounds(log.actions[:, loop], running.is_saturated[:, loop]),
                log.recordings[loop],
                log.is_averaged[loop],
            )
            for loop in range(log.count)
        ]
        # A simulation starts at rest, and holds only the running tuning. The direct fit has the other rows too.
        is_other = np.isin(running.activity, (Activity.STARTING, Activity.OVERRIDDEN)) | running.is_earlier
        settled = np.flatnonzero(~is_other.any(axis=1) | is_other.any(axis=1).all())
        self._has_all_rows = len(settled) == len(log)
        part = log if self._has_all_rows else log.part(settled)
        self._fitted_rows = settled[most_excited(part, facts.outside[settled], SIMULATED_WINDOWS)]
        self._replayed_rows = np.flatnonzero(facts.is_replayed)

    def fitted_part(self, loop: int) -> LoggedLoop:
        """The rows to which a simulation is fitted."""
        return self._loops[loop].part(self._fitted_rows)

    def _rough_tuning(self, loop: int, scan: float) -> BlockTuning:
        """From the regression on the rows, which is only right for one scan a row."""
        gains, block = self._running.gains.at(loop), self._facts.blocks[loop]
        kp, ki, kd, weight = (float(part) for part in gains[:4])
        sign = math.copysign(1, ki or kp)
        if not self._running.is_recognised[loop]:  # each of three signs can then mislead, so they vote
            by_moves = controller_sign(self._log.errors[:, loop], self._log.actions[:, loop])
            sign = float(np.sign(sign + by_moves + np.sign(self._facts.direct.best.own(loop).slope))) or sign
        kp = sign * max(abs(kp + ki * (1 - scan) / 2), abs(ki) / 10)
        slope_weight = float(gains.derivative_weight) if self._running.is_faithful[loop] else 0.0
        kd, weight = kd if 0 < kd * ki < kp**2 or (kd * kp > 0 and not ki) else 0.0, min(max(weight, 0.0), 1.0)
        if not (ki or self._running.is_faithful[loop]):
            ki = kp / SLOW_INTEGRAL
        return BlockTuning(kp, ki, kd, weight, filter_ratio_of(block), round(slope_weight))

    def _declared(self, loop: int, rough: BlockTuning) -> BlockTuning | None:
        declared = declared_tuning(self._facts.blocks[loop], self._log.clock.period, rough.kp)
        return declared and declared._replace(derivative_weight=rough.derivative_weight)

    def _unknown_terms(self, loop: int) -> tuple[str, ...]:
        block = self._facts.blocks[loop]
        if block.running is None:
            return TUNING
        return () if isinstance(block.setpoint_weight, float) else ("setpoint_weight",)

    def simulated(self, scan: float) -> list[FittedLoop] | None:
        """None if any loop has no outside signal, or no PID that explains its action."""
        log, direct, fits = self._log, self._facts.direct, []
        if self._facts.is_rehearsed or len(self._fitted_rows) < FEWEST_ROWS:
            return None
        for number, loop in enumerate(self._loops):
            rough, outside = self._rough_tuning(number, scan), self._facts.outside[:, number :: log.count]
            declared = self._declared(number, rough)
            if self._running.is_open[number] or not np.ptp(outside, axis=0).any() or not (rough.kp or declared):
                return None
            guesses = [self.at_scan(response, scan).own(number) for response in direct.plausible[:GUESSES]]
            evidence, tags = direct.evidence[number], loop.recordings
            is_credible = evidence.excitation > CREDIBLE_EXCITATION and guesses[0].response_time > CREDIBLE_PACE
            is_credible &= evidence.misfit < CREDIBLE_MISFIT
            is_credible &= not (tags.measured.is_thin or tags.action.is_thin or log.is_duty)
            rough = rough if rough.kp or not declared else declared
            explained, rng = float(self._running.explained[number]), np.random.default_rng(number)
            weight, unknown = self._facts.blocks[number].setpoint_weight, self._unknown_terms(number)
            weight = weight if isinstance(weight, float) else None
            starts = Starts(guesses, is_credible, rough, explained, declared, unknown, weight)
            fit = fitted_loop(self.fitted_part(number), scan, starts, len(direct.plausible), rng)
            if fit is None or fit.action_misfit > UNEXPLAINED_ACTION or not is_possible(fit.models[0].tuning.gains()):
                return None
            if self._is_wild(number, fit, scan) or (is_credible and self._is_direct_better(number, fit, rough, scan)):
                return None
            fits.append(fit)
        return fits

    def _is_wild(self, loop: int, fit: FittedLoop, scan: float) -> bool:
        """Whether the logged action would shake this plant far more than the log shows.

        Driven only by the set point, a sluggish block on a huge gain can follow it much as the real loop does.
        """
        direct = self._facts.direct.best
        predictor = Predictor(self._log.part(self._fitted_rows), loop, direct.valves)
        simulated = direct.with_own(loop, fit.models[0].path.stepped(1.0, scan), direct.valves[loop])
        own, least = (
            predictor.score(OutputModel(tuple(response.paths[loop]), response.valves[loop])).deviance
            for response in (simulated, direct)
        )
        return own - least > predictor.rows * math.log(WILD_VARIANCE)

    def _is_direct_better(self, loop: int, fit: FittedLoop, rough: BlockTuning, scan: float) -> bool:
        """Rows that a PID explains all but wholly hide little from the direct fit, which can model more of a plant."""
        evidence, best = self._facts.direct.evidence[loop], fit.models[0]
        if not self._has_all_rows and fit.excitation < min(WEAK_EXCITATION, evidence.excitation / 2):
            return bool(self._running.is_faithful[loop])
        if best.quirks.measurement_filter or best.historian.action_lag:
            return False  # the direct fit would miss that lag
        declared, pace = self._declared(loop, rough), best.plant.response_time
        is_astray = declared and agrees(rough, declared, 1.0, pace) and not agrees(best.tuning, declared, scan, pace)
        is_worse = fit.misfit > evidence.misfit + WORSE_MISFIT or is_astray
        return bool(is_worse and self._running.explained[loop] > ALL_BUT_WHOLLY)

    def at_one_scan_a_row(self, fits: list[FittedLoop]) -> list[FittedLoop]:
        return [
            at_one_scan_a_row(self.fitted_part(loop), fit, self._unknown_terms(loop), np.random.default_rng(loop))
            for loop, fit in enumerate(fits)
        ]

    def at_scan(self, response: Response, scan: float) -> Response:
        """The direct fit takes each move to come at its row. A faster block made it, on average, half a row before."""
        response, earlier = response.continuous(), max(1 - scan, 0) / 2
        paths = [
            [path and path._replace(delay=path.delay + earlier * (j < self._log.count)) for j, path in enumerate(row)]
            for row in response.paths
        ]
        return response._replace(paths=paths)

    def _replayed(self, loops: list[LoggedLoop]) -> list[LoggedLoop]:
        if self._facts.is_rehearsed:
            day, always = (
                rehearsed(self._log, self._facts.direct.best, self._running.tests),
                np.ones(len(self._log), bool),
            )
            return [loop._replace(log=day, is_forced=always) for loop in loops]
        return loops if self._facts.is_replayed.all() else [loop.part(self._replayed_rows) for loop in loops]

    def _row_kinds(self) -> tuple[Array, Array]:
        """`Scenario.is_automatic` and `.is_as_run`."""
        running, rows, is_rehearsed = self._running, self._replayed_rows, self._facts.is_rehearsed
        is_automatic = ((running.activity[rows] == Activity.AUTOMATIC) | running.is_open).all(axis=1)
        is_tested = is_rehearsed or any(
            is_open and block.running for is_open, block in zip(running.is_open, self._facts.blocks, strict=True)
        )
        return is_automatic | is_rehearsed, (running.is_earlier[rows].sum(axis=1) == 0) & (not is_tested)

    def from_rows(self, scan: float) -> Scenario:
        """From the direct fit, and the regression for the running tuning."""
        running, direct = self._running, self._facts.direct
        plausible = [self.at_scan(response, scan) for response in direct.plausible]
        gains, is_recognised = Gains._make(part.copy() for part in running.gains), running.is_recognised.copy()
        loops, models = [], []
        for number, loop in enumerate(self._loops):
            path, tuning = plausible[0].own(number), self._rough_tuning(number, scan)
            if running.is_open[number]:
                tuning = tuning._replace(kp=path.slope, ki=0.0)
            declared = self._declared(number, tuning)
            if declared and "setpoint_weight" in self._unknown_terms(number):
                declared = declared._replace(setpoint_weight=tuning.setpoint_weight)
            is_borne_out = declared and is_recognised[number] and agrees(tuning, declared, 1.0, path.response_time)
            if declared and (
                running.is_open[number] or (is_borne_out and not (running.is_exact[number] and scan == 1))
            ):
                tuning, is_recognised[number] = declared, True
                _write(gains, number, tuning)
            elif is_recognised[number] and scan < 1:
                gains.kp[number] = tuning.kp
            if not running.is_faithful[number]:  # the plant's answer to the logged action then stands for the loop's
                loop = loop._replace(is_forced=np.ones(len(self._log), bool))
            loops.append(loop)
            timings = np.full(len(self._replayed_rows), np.nan)
            historian = Historian(is_averaged=bool(loop.shows_averages) and scan < 1)
            models.append(LoopModel(path, tuning, Quirks(), historian, timings))
        evidence = direct.evidence
        is_simulated = scans_a_row(scan) > 1
        return Scenario(
            scan,
            gains,
            is_recognised,
            running.explained,
            plausible,
            evidence,
            self._replayed(loops),
            models,
            is_simulated,
            *self._row_kinds(),
            [self.at_scan(response, scan) for response in direct.extremes],
        )

    def from_simulation(
        self, scan: float, fits: list[FittedLoop], hidden_noise: tuple[float, float] = HIDDEN_NOISE
    ) -> Scenario:
        direct, gains = self._facts.direct, with_tunings(self._running.gains, [fit.models[0] for fit in fits])
        models, evidence = [], []
        for number, fit in enumerate(fits):
            best, timings = fit.models[0], np.full(len(self._log), np.nan)
            timings[self._fitted_rows] = best.timings
            models.append(best._replace(timings=timings[self._replayed_rows]))
            evidence.append(direct.evidence[number]._replace(excitation=fit.excitation, misfit=fit.misfit))
        is_noise_hidden = any(
            model.historian.is_averaged or loop.recordings.measured.kind is not Kind.EVERY_ROW
            for model, loop in zip(models, self._loops, strict=True)
        )
        least, most = np.log(hidden_noise)
        noises = np.exp(np.random.default_rng(0).uniform(least, most, len(direct.plausible)) * is_noise_hidden)
        noises[0] = 1.0
        plausible = [
            _with_models(self.at_scan(response, scan), drawn)._replace(hidden_noise=float(noise))
            for response, noise, *drawn in zip(direct.plausible, noises, *(fit.models for fit in fits), strict=True)
        ]
        explained = np.array([1 - fit.action_misfit**2 for fit in fits])
        extremes = [_moved(plausible[0], direct.best, end) for end in direct.extremes]
        extremes += self._at_steepest(plausible[0])
        return Scenario(
            scan,
            gains,
            is_possible(gains),
            explained,
            plausible,
            evidence,
            self._replayed(self._loops),
            models,
            True,
            *self._row_kinds(),
            extremes,
            is_closed_loop=True,
        )

    def _at_steepest(self, simulated: Response) -> Iterator[Response]:
        """The simulation sees only the answer to the set point, and so can miss a curve that the direct fit finds."""
        for loop, valve in enumerate(self._facts.direct.best.valves):
            quirks, own = simulated.quirks_of(loop), simulated.valves[loop]
            path, tags = simulated.own(loop), self._loops[loop].recordings
            is_blurred = tags.measured.is_thin or tags.action.is_thin or path.response_time < CREDIBLE_PACE
            if not valve.is_curved or is_blurred or quirks.rate_limit or quirks.gap:  # each can pass for a curve
                continue
            actions = self._log.actions[:, loop].copy()
            usual = np.linspace(*np.quantile(actions, USUAL_RANGE))
            factor = np.gradient(valve.flow(usual), usual).max() / np.polyfit(actions, valve.flow(actions), 1)[0]
            if factor > CLEARLY_STEEPER * own.slopes()[1]:
                yield simulated.with_own(loop, path._replace(slope=factor * path.slope), Valve(own.middle, own.reach))


def _likely_bounds(actions: Array, is_saturated: Array) -> Array:
    """A move can meet a bound between two rows. The simulation uses these only if the log then fits clearly better."""
    ends = np.array([actions.min(), actions.max()])
    usual = next((pair for pair in USUAL_BOUNDS if pair[0] <= ends[0] and ends[1] <= pair[1]), (-np.inf, np.inf))
    is_near = abs(ends - usual) < NEAR_BOUND * np.ptp(ends)
    return np.where(np.isin(ends, actions[is_saturated]) & ~is_near, ends, usual)


def _moved(response: Response, start: Response, end: Response) -> Response:
    """The `response`, with its own paths changed as they are from `start` to `end`."""
    for loop, valve in enumerate(end.valves):
        path, old, new = response.own(loop), start.own(loop), end.own(loop)
        if new != old:
            lag = path.lag * (1.0 if old.is_integrating else new.lag / old.lag)
            delay = max(path.delay + new.response_time - old.response_time, 0.0)
            moved = Path(path.slope * new.slope / old.slope, lag, delay, path.second_lag, path.lead)
            response = response.with_own(loop, moved, valve)
    return response


def with_tunings(gains: Gains, models: Sequence[LoopModel]) -> Gains:
    """A copy that keeps only the feed-forward, and has each loop's tuning from its model."""
    gains = Gains._make(part.copy() for part in gains)
    for loop, model in enumerate(models):
        _write(gains, loop, model.tuning)
    return gains


def _write(gains: Gains, loop: int, tuning: BlockTuning) -> None:
    for part, value in zip(gains[:-1], tuning.gains(), strict=False):
        part[loop] = value[0]


def _with_models(response: Response, models: list[LoopModel]) -> Response:
    paths = [
        [*row[:loop], model.plant, *row[loop + 1 :]]
        for loop, (row, model) in enumerate(zip(response.paths, models, strict=True))
    ]
    valves = [
        Valve(valve.middle, valve.reach, model.bend) for valve, model in zip(response.valves, models, strict=True)
    ]
    return Response(valves, paths, tuple(model.quirks for model in models))
