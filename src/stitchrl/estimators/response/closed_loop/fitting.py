"""Fits one loop from start to end, and checks the tuning that its user declared."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from stitchrl.estimators.response.closed_loop.drives import LoggedLoop, scans_a_row
from stitchrl.estimators.response.closed_loop.feedback import MOST_UNSEEN, unseen_feedback
from stitchrl.estimators.response.closed_loop.likelihood import Likelihood, LoopFit, changed, value_of
from stitchrl.estimators.response.closed_loop.plausible import evidence_of, plausible_models
from stitchrl.estimators.response.closed_loop.simulation import BlockTuning, Historian, LoopModel
from stitchrl.estimators.response.closed_loop.structures import CLEAR_GAIN, TUNING, LoopSearch, criterion
from stitchrl.estimators.response.law import usual_weight
from stitchrl.estimators.response.model import Path, Quirks
from stitchrl.estimators.response.running import FAITHFUL
from stitchrl.estimators.response.structures import SUSPECT_LEAD

STEPS_A_PACE = 6  # of the simulation, in the plant's shortest time that matters
FEWEST_STEPS, MOST_STEPS = 2, 12  # a row; with one, a step could not come between the rows
GAIN_TOLERANCE = 0.15  # by which a fitted gain may differ from the declared one
DERIVATIVE_TOLERANCE = 0.5  # the same for a derivative, which the rows show less well
WEIGHT_TOLERANCE = 0.15
COMPRESSED_LEEWAY = 2.5  # on the gains' tolerances, since a compressed action shows its block only roughly
CROSSOVER = 0.5  # radians in the plant's response time, as in Skogestad's SIMC rule
SUSPECT_DISAGREEMENT, SUSPECT_MISFIT = 0.35, 0.2  # from which the declared tuning must compete with a recovered one
WELL_REGRESSED, FAR_FROM_ROUGH = 0.9, 1.6  # of the action's moves; and a factor on that regression's kp or ki
SLOWER = 1.2  # times the dead time, from which the direct fit is the more dangerous plant
FEWEST_LEVELS = 30  # of the logged action; a coarser one, such as a duty, cannot outweigh a declared tuning
PROOF_OF_SCAN = 100.0  # of the deviance, by which one scan must beat another to rule it out


class FittedLoop(NamedTuple):
    models: list[LoopModel]  # the plausible ones, the best first
    excitation: float
    misfit: float
    action_misfit: float  # the share of the action's answer to outside signals that the block does not explain
    fit: LoopFit
    likelihood: Likelihood


def agrees(found: BlockTuning, declared: BlockTuning, scan: float, pace: float, leeway: float = 1.0) -> bool:
    """Makers count the present error in the integral wholly, by half or not at all, which shifts kp by ki·scan."""
    kp, ki, kd, weight, *_ = declared
    return (
        abs(found.kp - kp) <= leeway * GAIN_TOLERANCE * (abs(kp) + abs(ki) * pace / 2) + abs(ki) * scan
        and abs(found.ki - ki) <= leeway * GAIN_TOLERANCE * (abs(ki) or abs(kp) / (100 * pace))
        and abs(found.kd - kd) <= leeway * DERIVATIVE_TOLERANCE * abs(kd) + GAIN_TOLERANCE * abs(kp) * pace
        and abs(found.setpoint_weight - weight) * abs(kp) <= WEIGHT_TOLERANCE * (abs(kp) + abs(ki) * pace)
    )


class Starts(NamedTuple):
    """What is known of a loop before its fit."""

    guesses: list[Path]  # from the direct fit, the best first
    is_credible: bool  # whether the rows suit that fit
    rough: BlockTuning  # from the regression on the rows
    explained: float  # of the action's moves, by that
    declared: BlockTuning | None
    unknown: tuple[str, ...]  # the terms of the declared tuning that were not given
    weight: float | None = None  # the block's set-point weight, if it was given. A declared tuning holds it too


def disagreement(path: Path, guess: Path) -> float:
    """The size of the logarithm of the ratio of two responses, where a firm tuning would cross over."""
    step = guess.response_time / 100
    one, other = (own.stepped(step).frequency_response(np.array([CROSSOVER / 100])) for own in (path, guess))
    return float(abs(np.log(one / other)).item())


def steps_a_row(path: Path, scan: float) -> int:
    """Of a simulation that is to be fitted."""
    pace = max(path.response_time - 0.5, 0.5)
    return min(scans_a_row(scan), max(math.ceil(STEPS_A_PACE / pace), FEWEST_STEPS), MOST_STEPS)


def fitted_loop(loop: LoggedLoop, scan: float, starts: Starts, count: int, rng: Generator) -> FittedLoop | None:
    guesses, is_credible, rough, explained, declared, unknown, given_weight = starts
    historian = Historian(is_averaged=bool(loop.shows_averages) and scan < 1)
    likelihood = loop.likelihood(steps_a_row(guesses[0], scan), scan)
    # A slow load can pass for a plant of the wrong sign, or for a slow mode that a long lead all but cancels.
    sound = [path for path in guesses if path.slope * rough.kp > 0 and path.lead < SUSPECT_LEAD]
    is_credible &= guesses[0].slope * rough.kp > 0

    def searched(tuning: BlockTuning, tuned: tuple[str, ...]) -> LoopFit | None:
        search = LoopSearch(likelihood, tuned)
        is_near = is_credible and guesses[0] in sound
        first = search.from_guess(tuning, guesses[0], historian) if is_near else None
        if not is_near or (first is None and tuning is rough):
            first = search.from_grid(tuning, sound, historian, Quirks())
        return first and search.developed(first)

    def from_regression(astray: LoopFit) -> LoopFit:
        """With the regression's kp and ki held while the plant is found, since the two can go wrong together."""
        if not (held := searched(rough, TUNING[2:])):
            return astray
        freed = likelihood.improve(held.model, (*held.free, "kp", "ki") if rough.ki else (*held.free, "kp"))
        best = min(astray, freed, key=lambda fit: criterion(likelihood, fit))
        # Lags and averages only lower the regression's kp, so a fit that falls far below it is wrong.
        if explained > FAITHFUL and abs(best.model.tuning.kp) < abs(rough.kp) / FAR_FROM_ROUGH:
            return searched(rough, TUNING[1:]) or best
        return best

    def recovered_from(tuning: BlockTuning) -> LoopFit | None:
        fit = searched(tuning, TUNING)
        if fit and explained > WELL_REGRESSED and _is_far(fit.model.tuning, rough):
            fit = from_regression(fit)
        if not fit or (excess := unseen_feedback(likelihood, fit)) <= MOST_UNSEEN:
            return fit
        # The gain is then taken from the answer to loads, and held, or the fit would slide back.
        found = fit.model.tuning
        held = searched(found._replace(kp=found.kp / excess, kd=0.0, setpoint_weight=1.0), TUNING[1:])
        if not held or unseen_feedback(likelihood, held) > MOST_UNSEEN:
            return None
        # Compression makes that gain only a ceiling. The usual b of 1, with the same kick, stands unless it fits worse.
        kp, weight = held.model.tuning.kp, held.model.tuning.setpoint_weight
        usual = _pinned(likelihood, held, {"kp": kp * (weight or 1.0), "setpoint_weight": 1.0})
        return usual if usual.deviance < held.deviance + CLEAR_GAIN else held

    def with_weight(fit: LoopFit, weight: float) -> LoopFit:
        """A low kp with b = 1 answers a step much as a high one with b = 0 does, so a given b stands unless refuted."""
        if abs(fit.model.tuning.setpoint_weight - weight) <= WEIGHT_TOLERANCE:
            return fit
        held = searched(rough._replace(setpoint_weight=weight), TUNING[:-1])
        if not held or unseen_feedback(likelihood, held) > MOST_UNSEEN:
            return fit
        return held if held.deviance < fit.deviance + _clear_gain(likelihood) else fit

    def is_suspect(fit: LoopFit) -> bool:
        is_apart = is_credible and disagreement(fit.model.path, guesses[0]) > SUSPECT_DISAGREEMENT
        return is_apart or max(evidence_of(likelihood, fit)[1:]) > SUSPECT_MISFIT

    best = declared and searched(declared, unknown)
    actions = loop.log.actions[:, loop.number]
    is_checkable = len(np.unique(actions)) > FEWEST_LEVELS
    if not (declared and best) or (is_checkable and (is_suspect(best) or not _bears_out(likelihood, best, declared))):
        recovered = recovered_from(rough)
        if recovered and not (best and best.deviance < recovered.deviance + _clear_gain(likelihood)):
            best = _declared_if_possible(likelihood, recovered, declared, unknown) if declared else recovered
    if not best:
        return None
    if not declared and given_weight is not None:
        best = with_weight(best, given_weight)
    if "setpoint_weight" in best.free:
        weight = usual_weight(best.model.tuning.setpoint_weight, WEIGHT_TOLERANCE)
        best = _pinned(likelihood, best, {"setpoint_weight": round(weight, 2)})
    if not (fits := LoopSearch(likelihood, ()).rivals(likelihood.score(best.model, best.free), sound)):
        return None
    models = plausible_models(likelihood, fits, count, rng)
    is_slower = guesses[0].response_time > SLOWER * fits[0].model.path.response_time
    if is_credible and (is_slower or disagreement(fits[0].model.path, guesses[0]) > SUSPECT_DISAGREEMENT):
        # The two fits fail in different ways, so an answer must hold under both.
        models = [models[0], models[0]._replace(path=guesses[0]), *models[1:-1]]
    return FittedLoop(models, *evidence_of(likelihood, fits[0]), fits[0], likelihood)


def _is_far(found: BlockTuning, rough: BlockTuning) -> bool:
    pairs = (found.kp, rough.kp), (found.ki, rough.ki)
    return any(other and not 1 / FAR_FROM_ROUGH < own / other < FAR_FROM_ROUGH for own, other in pairs)


def _pinned(likelihood: Likelihood, fit: LoopFit, values: dict[str, float]) -> LoopFit:
    return likelihood.improve(changed(fit.model, **values), tuple(name for name in fit.free if name not in values))


def _declared_if_possible(
    likelihood: Likelihood, recovered: LoopFit, declared: BlockTuning, unknown: tuple[str, ...]
) -> LoopFit:
    """The recovered fit may have won by a better plant or quirk, so the declared tuning gets those too."""
    pinned = _pinned(likelihood, recovered, {name: getattr(declared, name) for name in TUNING if name not in unknown})
    # Where the historian blurs the block a little, a fit that is held to its numbers can give up the plant for them.
    lost = 2 * likelihood.counts[0] * math.log(pinned.spreads[0] / recovered.spreads[0])
    is_near = (
        _is_near(likelihood, recovered, declared) and math.isfinite(pinned.deviance) and lost < _clear_gain(likelihood)
    )
    return pinned if is_near or pinned.deviance < recovered.deviance + _clear_gain(likelihood) else recovered


def _clear_gain(likelihood: Likelihood) -> float:
    """By which a recovered tuning must beat the declared one."""
    return CLEAR_GAIN * (COMPRESSED_LEEWAY**2 if likelihood.is_thin else 1.0)


def _is_near(likelihood: Likelihood, fit: LoopFit, declared: BlockTuning) -> bool:
    leeway = COMPRESSED_LEEWAY if likelihood.is_thin else 1.0
    return agrees(fit.model.tuning, declared, likelihood.simulation.scan, likelihood.pace(fit.model), leeway)


def _bears_out(likelihood: Likelihood, fit: LoopFit, declared: BlockTuning) -> bool:
    """Whether the tuning stays near the declared one when it is set free."""
    names = [name for name in TUNING if name not in fit.free and (name != "ki" or declared.ki)]
    freed = likelihood.improve(fit.model, (*fit.free, *names), 3)
    return _is_near(likelihood, freed, fit.model.tuning) or freed.deviance > fit.deviance - CLEAR_GAIN


def at_one_scan_a_row(loop: LoggedLoop, fast: FittedLoop, tuned: tuple[str, ...], rng: Generator) -> FittedLoop:
    """The same loop, fitted again for a block that scans once a row. The two deviances can be compared."""
    likelihood, model = loop.likelihood(1, 1.0), fast.fit.model
    likelihood.simulation.drives.loads[:] = fast.likelihood.simulation.drives.loads
    hold = (1 - fast.likelihood.simulation.scan) / 2
    model = changed(model, delay=model.path.delay - hold)._replace(timings=likelihood.usual_timings)
    names = [name for name in tuned if name not in fast.fit.free and name in ("kp", "ki") and value_of(model, name)]
    fit = likelihood.improve(model, (*fast.fit.free, *names))
    if not fit.deviance < fast.fit.deviance + PROOF_OF_SCAN:
        return FittedLoop([], 0.0, 1.0, 1.0, fit, likelihood)
    return FittedLoop(
        plausible_models(likelihood, [fit], len(fast.models), rng), *evidence_of(likelihood, fit), fit, likelihood
    )
