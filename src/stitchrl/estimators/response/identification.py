"""The responses that a log allows, and how much of that knowledge comes from outside the feedback loop."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from stitchrl.core.arrays import Array
from stitchrl.data.loops import Loops
from stitchrl.estimators.response.dead_time import rivals_of
from stitchrl.estimators.response.filters import history, whiten
from stitchrl.estimators.response.model import Path, Response, Valve
from stitchrl.estimators.response.prediction_error import (
    Fit,
    OutputModel,
    Parameter,
    Predictor,
    moved,
    parameters_of,
    solve,
)
from stitchrl.estimators.response.resonance import hidden_resonance
from stitchrl.estimators.response.sampling import FEWEST_ROWS
from stitchrl.estimators.response.structures import QUICK_STEPS, criterion, own_path, rival_fits, with_path

PARTS = 24  # of the log, whose disagreement shows errors that the noise model does not
CAUTION = 1.5  # times the standard errors, since no structure is quite the plant's
RIVALRY = 12.0  # of the BIC behind the best, within which a structure stays plausible: odds of 400 to 1
TEMPERATURE = 4.0  # flattens the odds between structures, for the same reason as CAUTION
MOST_RIVALS = 5
FITTING_SHARE = 0.8  # of the time, roughly; drawing the plausible responses takes the rest
LOCAL_EXCITATION = 15.0  # with less, a third of the log shows too little
LAG_DOMINANT = 1.0  # times the response time
END_SHARE = 0.3  # of the rows, that stand for each end of the logged range
CLEARLY_LOCAL = 30.0  # of the deviance, for four parameters
WILDEST_DRAW = 3.0  # times the deviance that a draw should cost; past it the likelihood is no parabola


class ResponseEvidence(NamedTuple):
    """What the log shows of one loop's response."""

    excitation: float  # the response to set points and manual moves, in standard deviations of the noise
    misfit: float  # the share of that response which the best fit does not explain
    stiction_gain: float  # by how much of the BIC a sticking valve beats the best smooth one
    rows: int  # that were fitted
    noise: float  # the standard deviation of a one-step forecast's error


class Prior(NamedTuple):
    """What is known of a loop's response before it is fitted."""

    sign: float  # of its gain, or 0
    may_stick: bool
    is_relayed: bool  # whether a relay drove it


class Identified(NamedTuple):
    best: Response
    plausible: list[Response]  # the first is the best, and the rival structures come next
    evidence: list[ResponseEvidence]
    extremes: list[Response]  # the best, with one loop's path as it is at an end of the logged range
    resonances: dict[int, Response]  # by loop: the best, with a resonance that the log hints at and cannot rule out


@np.errstate(over="ignore", invalid="ignore")  # a wild trial may overflow, and then just scores as infinitely bad
def identify(log: Loops, outside: Array, priors: list[Prior], count: int, rng: Generator) -> Identified:
    """`outside` (rows, signals) holds what moved the loops from outside: set points, and actions set by hand."""
    low, high = log.actions.min(axis=0), log.actions.max(axis=0)
    straight = [Valve(float(a + b) / 2, float(b - a) / 2 or 1.0) for a, b in zip(low, high, strict=True)]
    inputs = log.count + log.disturbances.shape[1]
    predictors = [Predictor(log, loop, straight, priors[loop].is_relayed) for loop in range(log.count)]
    rivals = [
        rival_fits(
            predictor,
            straight[predictor.loop],
            inputs,
            priors[predictor.loop].sign,
            FITTING_SHARE / log.count,
            priors[predictor.loop].may_stick,
        )
        for predictor in predictors
    ]
    valves = [fits[0].model.valve for fits in rivals]
    for loop in range(log.count):
        if any(valves[other] != straight[other] for other in range(log.count) if other != loop):
            predictors[loop] = Predictor(log, loop, valves, priors[loop].is_relayed)
            refitted = [predictors[loop].improve(fit.model) for fit in rivals[loop][:MOST_RIVALS]]
            rivals[loop] = sorted(refitted, key=lambda fit: criterion(predictors[loop], fit))
    draws = [_plausible(*pair, count, rng) for pair in zip(predictors, rivals, strict=True)]
    plausible = [
        Response([m.valve for m in models], [list(m.paths) for m in models]) for models in zip(*draws, strict=True)
    ]
    evidence = [_evidence(*pair, outside) for pair in zip(predictors, rivals, strict=True)]
    extremes = [
        plausible[0].with_own(loop, path, straight[loop])
        for loop in range(log.count)
        if evidence[loop].excitation > LOCAL_EXCITATION
        for path in _at_the_ends(predictors[loop], rivals[loop][0], straight[loop])
    ]
    resonances = {
        loop: plausible[0].with_own(loop, path, straight[loop])
        for loop, (predictor, (best, *_)) in enumerate(zip(predictors, rivals, strict=True))
        if (path := hidden_resonance(predictor, best, _spread(predictor, best)[1].mean()))
    }
    return Identified(plausible[0], plausible, evidence, extremes, resonances)


def _at_the_ends(predictor: Predictor, best: Fit, straight: Valve) -> Iterator[Path]:
    """The paths that fit the lowest and the highest rows, where they do so clearly better than the best."""
    loop, log, path = predictor.loop, predictor.log, own_path(best, predictor.loop)
    if best.model.valve.band:
        return
    # Only the past decides which rows count, so the choice cannot favour any noise.
    signal = (log.measured if path.is_integrating else log.actions)[:, loop].copy()
    pace = path.response_time
    level = Path(1 / (1 + pace), pace, pace / 2).response(signal, log.edges) + np.repeat(
        signal[log.edges[:-1]], np.diff(log.edges)
    )
    inflation, (low, high) = _spread(predictor, best)[1].mean(), np.quantile(level, [END_SHARE, 1 - END_SHARE])
    held = [parameter for parameter in parameters_of(best.model) if parameter.path != loop or parameter.name == "lead"]
    for is_there in (level <= low, level >= high):
        local = predictor.only(is_there)
        if local.rows < FEWEST_ROWS:
            continue
        fit = local.improve(best.model._replace(valve=straight), QUICK_STEPS, held)
        if (
            fit.deviance < local.score(best.model).deviance - CLEARLY_LOCAL * inflation
            and own_path(fit, loop).slope * path.slope > 0
        ):
            yield own_path(fit, loop)


def _spread(predictor: Predictor, fit: Fit) -> tuple[Array, Array]:
    """A root of the parameters' covariance, and how far the parts' disagreement inflates each of its directions."""
    rows = predictor.sensitivities(fit) / math.sqrt(predictor.variance(fit))
    values, axes = np.linalg.eigh(rows @ rows.T)
    root = axes / np.sqrt(np.maximum(values, 0) + 1e-2)  # what the log says nothing of is still not infinite
    pulls = root.T @ rows * fit.residuals / math.sqrt(predictor.variance(fit))
    sums = np.add.reduceat(pulls, np.arange(PARTS) * pulls.shape[1] // PARTS, axis=1)
    inflation, turn = np.linalg.eigh(sums @ sums.T)
    return root @ turn * np.sqrt(np.maximum(inflation, 1)), np.maximum(inflation, 1)


def _with_more_dead_time(predictor: Predictor, fits: list[Fit], inflation: float) -> list[OutputModel]:
    loop, best = predictor.loop, fits[0]

    def refit(path: Path, held: tuple[str, ...]) -> tuple[OutputModel, Path, float]:
        steps = QUICK_STEPS // len(held) ** 2
        fit = predictor.improve(with_path(best.model, loop, path), steps, [Parameter(loop, name) for name in held])
        return fit.model, own_path(fit, loop), (fit.deviance - best.deviance) / inflation

    pace = max(own_path(fit, loop).response_time for fit in fits) - 0.5
    return rivals_of(own_path(best, loop), pace, refit)


def _plausible(predictor: Predictor, fits: list[Fit], count: int, rng: Generator) -> list[OutputModel]:
    spreads = [_spread(predictor, fits[0])]
    behind = np.array([criterion(predictor, fit) - criterion(predictor, fits[0]) for fit in fits[:MOST_RIVALS]])
    behind /= spreads[0][1].mean()
    # A relay's cycle is too quick to tell a long lag from an integrator.
    best = own_path(fits[0], predictor.loop)
    may_be_either = predictor.is_relayed and best.lag > LAG_DOMINANT * best.response_time
    settles = [own_path(fit, predictor.loop).lag < predictor.longest for fit in fits]
    other_kind = [fit.model for fit, own in zip(fits, settles, strict=True) if may_be_either and own != settles[0]]
    fits, odds = fits[: np.count_nonzero(behind < RIVALRY)], np.exp(-behind[behind < RIVALRY] / TEMPERATURE)
    spreads += [_spread(predictor, fit) for fit in fits[1:]]
    models = [fit.model for fit in fits] + other_kind[:1] + _with_more_dead_time(predictor, fits, spreads[0][1].mean())
    for number in rng.choice(len(fits), max(0, count - len(models)), p=odds / odds.sum()):
        fit, (root, inflation) = fits[number], spreads[number]
        direction = CAUTION * rng.normal(size=len(root))
        for _ in range(6):
            drawn = predictor.allowed(moved(fit.model, parameters_of(fit.model), root @ direction))
            if predictor.score(drawn).deviance < fit.deviance + WILDEST_DRAW * CAUTION**2 * inflation.sum():
                break
            direction *= 0.5
        else:
            drawn = fit.model
        models.append(drawn)
    return models[:count]


def _evidence(predictor: Predictor, fits: list[Fit], outside: Array) -> ResponseEvidence:
    """How much of the best fit rests on signals from outside the loop, which the noise cannot have caused.

        size(x) = √max(0, xᵀZᵀ(ZZᵀ)⁻¹Zx / σ² - (m + 2·√(2m)))
        excitation = size(c + ε)
        misfit = size(ε) / max(excitation, 1)

    ε (rows,) holds the fit's residuals, σ² is their variance, and c (rows,) is the own path's whitened output. The m
    instruments Z (m, rows) are the `history` of each column of `outside` (rows, signals) and of the path's response
    to it, less the initial states and the changes of level. For white noise the quadratic form is χ² with m degrees
    of freedom, so its mean and two standard deviations are taken off.

    The form is that of Sargan's test of instrumental variables (1958). The two ratios are this project's own.
    """
    best, loop, noise = fits[0], predictor.loop, math.sqrt(predictor.variance(fits[0]))
    smooth = min((criterion(predictor, fit) for fit in fits if not fit.model.valve.band), default=math.inf)
    stiction_gain = smooth - criterion(predictor, best)
    path = best.model.paths[loop]
    assert path is not None
    signals = [column.copy() for column in outside.T if np.ptp(column)]
    if not signals:
        return ResponseEvidence(0.0, 0.0, stiction_gain, predictor.rows, noise)
    # Only what the outside signals explain counts: the rest of the action is the controller's answer to the noise.
    rows = [history(path.response(signal, predictor.edges), predictor.edges) for signal in signals]
    rows += [history(signal, predictor.edges)[2:] for signal in signals]
    instruments = np.vstack(rows)
    signals = [predictor.output(best.model, loop), *signals]
    whitened = np.array([whiten(signal, predictor.edges, best.forecast) for signal in signals])
    predictor.without_initial_states(best.model, instruments)
    predictor.without_initial_states(best.model, whitened)
    # Nor does a change of level count: it shows the gain, but only the way there shows the lags and the dead time.
    levels, caused = whitened[1:], whitened[:1]
    instruments -= solve(levels @ levels.T, levels @ instruments.T).T @ levels
    observed_and_missed = np.array([caused[0] + best.residuals, best.residuals])
    excitation, missed = explained_sizes(instruments, observed_and_missed / noise)
    return ResponseEvidence(excitation, missed / max(excitation, 1), stiction_gain, predictor.rows, noise)


def explained_sizes(instruments: Array, signals: Array) -> list[float]:
    """`_evidence`'s size of each of the signals (k, rows), whose noise has a variance of 1."""
    crosses = instruments @ signals.T
    explained = (crosses * solve(instruments @ instruments.T, crosses)).sum(axis=0)
    chance = len(instruments) + 2 * math.sqrt(2 * len(instruments))
    return np.sqrt(np.maximum(explained - chance, 0)).tolist()
