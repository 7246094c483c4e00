"""The loops that a log allows, and how firmly it shows them."""

import math
from functools import partial

import numpy as np
from numpy.random import Generator

from stitchrl.estimators.response.closed_loop.descent import drawn_around
from stitchrl.estimators.response.closed_loop.likelihood import Likelihood, LoopFit, changed
from stitchrl.estimators.response.closed_loop.simulation import LoopModel
from stitchrl.estimators.response.closed_loop.structures import (
    PARTS,
    PLANT,
    QUICK_STEPS,
    LoopSearch,
    criterion,
    inflation_of,
    may_have_linked_load,
    plant_terms,
)
from stitchrl.estimators.response.dead_time import rivals_of
from stitchrl.estimators.response.filters import history
from stitchrl.estimators.response.identification import (
    RIVALRY,
    TEMPERATURE,
    explained_sizes,
)
from stitchrl.estimators.response.model import Path
from stitchrl.estimators.response.prediction_error import solve

HIDDEN_LAG = 50.0  # of the deviance. True filters and position feedbacks lost by up to about so much to a wrong tuning
HIDDEN_GAINS = (1.25, 1.55, 2.0)  # factors on the plant's slope that a load with the set point's cause might hide


def plausible_models(likelihood: Likelihood, fits: list[LoopFit], count: int, rng: Generator) -> list[LoopModel]:
    """The best, the rivals that are not ruled out, those with more dead time or lag, then draws around them."""
    best = fits[0]
    behind = np.array(
        [(criterion(likelihood, fit) - criterion(likelihood, best)) / inflation_toward(fit, best) for fit in fits]
    )
    fits = [fit for fit, own in zip(fits, behind, strict=True) if own < RIVALRY]
    odds = np.exp(-behind[behind < RIVALRY] / TEMPERATURE)
    slopes = [likelihood.slopes(fit, fit.free) for fit in fits]
    roots = [inflation_of(fit, own.rows, own.gram).root for fit, own in zip(fits, slopes, strict=True)]
    models = [fit.model for fit in fits] + _with_more_dead_time(likelihood, fits)
    models += [fit.model for fit in LoopSearch(likelihood, ()).smoothed(best) if _behind(fit, best) < HIDDEN_LAG]
    if best.is_recovered and best.model.historian.skew < 0:
        # A late stamp takes dead time out of the loop, and with another tuning it mimics a position feedback.
        models.append(changed(best.model, skew=0.0))
    if may_have_linked_load(likelihood):
        models += _with_more_gain(likelihood, best)
    for number in rng.choice(len(fits), max(0, count - len(models)), p=odds / odds.sum()):
        fit = fits[number]
        stepped = partial(likelihood.after_step, fit, slopes[number])
        models.append(drawn_around(fit, roots[number], stepped, partial(_behind, best=fit), rng).model)
    return models[:count]


def inflation_toward(rival: LoopFit, best: LoopFit) -> float:
    """Σₚ(mₚ·εₚ)² / m·m, and at least 1: how far the parts p of the log overstate their case between two fits.

    ε holds the best fit's surprises, and m is how the rival's differ. This is the sandwich estimate along m alone. The
    parts often disagree by far more on some small thing of the block's, and that is no reason to doubt the plant.
    """
    if not math.isfinite(rival.deviance):
        return 1.0
    change = rival.surprises * (rival.spreads / best.spreads)[:, None] - best.surprises
    pulls = np.add.reduceat((change * best.surprises).sum(axis=0), np.arange(PARTS) * change.shape[1] // PARTS)
    return max(float((pulls - pulls.mean()) @ (pulls - pulls.mean()) / ((change**2).sum() + 1e-300)), 1.0)


def _behind(rival: LoopFit, best: LoopFit) -> float:
    return (rival.deviance - best.deviance) / inflation_toward(rival, best)


def _with_more_dead_time(likelihood: Likelihood, fits: list[LoopFit]) -> list[LoopModel]:
    best, skew = fits[0], fits[0].model.historian.skew

    def in_loop(path: Path, sign: float = 1.0) -> Path:
        """With the dead time that the block meets, and not the one between the tags."""
        return path._replace(delay=path.delay + sign * skew)

    def refit(path: Path, held: tuple[str, ...]) -> tuple[LoopModel, Path, float]:
        model = best.model._replace(path=in_loop(path, -1))
        free = plant_terms(model) + tuple(name for name in best.free if name not in (*PLANT, "skew"))
        fit = likelihood.improve(model, tuple(name for name in free if name not in held), QUICK_STEPS - len(held))
        return fit.model, in_loop(fit.model.path), _behind(fit, best)

    return rivals_of(in_loop(best.model.path), max(likelihood.pace(fit.model) for fit in fits), refit)


def _with_more_gain(likelihood: Likelihood, best: LoopFit) -> list[LoopModel]:
    """The strongest plant that the log allows, if a load opposes the set point. The valley is flat and curved."""
    free, found = (*(name for name in best.free if name not in ("slope", "linked_load")), "linked_load"), []
    model, path = best.model, best.model.path
    for factor in HIDDEN_GAINS:
        fit = likelihood.improve(model._replace(path=model.path._replace(slope=factor * path.slope)), free)
        if not _behind(fit, best) < RIVALRY:
            break
        found = [model := fit.model]
    return found


def evidence_of(likelihood: Likelihood, fit: LoopFit) -> tuple[float, float, float]:
    """The excitation and the misfit, as in `ResponseEvidence`, and the same misfit for the action."""
    drives, edges = likelihood.simulation.drives, likelihood.edges
    if not (outside := likelihood.outside):
        return 0.0, 0.0, 0.0
    still = np.zeros(len(outside[0]))
    instruments = np.vstack([history(signal, edges) for signal in (*fit.rows, *outside)])
    # A change of level shows the gain, but only the way there shows the lags and the dead time.
    levels = np.array([likelihood.whitened(fit, np.array([signal, still]))[0] for signal in outside])
    for_measured = instruments * likelihood.weights[0]
    for_measured -= solve(levels @ levels.T, levels @ for_measured.T).T @ levels
    caused = likelihood.whitened(fit, np.array([fit.rows[0] - drives.outputs, still]))[0]
    excitation, missed = explained_sizes(for_measured, np.array([caused, 0 * caused]) + fit.surprises[0])
    moved = likelihood.whitened(fit, np.array([still, fit.rows[1]]))[1]
    acted, unexplained = explained_sizes(
        instruments * likelihood.weights[1], np.array([moved, 0 * moved]) + fit.surprises[1]
    )
    return excitation, missed / max(excitation, 1), unexplained / max(acted, 1)
