"""Searches for the one block, historian and plant that explain two logs, with a tuning for each."""

import math
from collections.abc import Sequence

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.estimators.response.closed_loop.averaging import is_averaged_by_noise
from stitchrl.estimators.response.closed_loop.descent import MOST_STEPS
from stitchrl.estimators.response.closed_loop.likelihood import Likelihood, LoopFit, changed
from stitchrl.estimators.response.closed_loop.load_answer import LoadAnswer
from stitchrl.estimators.response.closed_loop.pair_likelihood import BOTH, Evidence, PairFit, PairLikelihood, Term
from stitchrl.estimators.response.closed_loop.pair_starts import (
    CHANGEABLE,
    GAINS,
    DayStart,
    PairStarts,
    for_each_day,
    sharing,
    with_gains,
)
from stitchrl.estimators.response.closed_loop.simulation import LoopModel
from stitchrl.estimators.response.closed_loop.structures import (
    CLEAR_GAIN,
    PLANT,
    QUICK_STEPS,
    inflation_of,
    plant_terms,
)

OTHER_PLANT = 15.0  # of the deviance, from which the search goes on with a plant for each day
TERM_COST = 8.0  # of the deviance, as in Schwarz's BIC for a few thousand rows
DEVELOPED = 2  # starts, or rivals, that are fitted in full
MOST_CHANGES = 4  # that are made to the best fit, one at a time
UNFITTED_INFLATION = 5.0  # of a day that its own model cannot simulate; nine in ten others have less
# The action's equation is so sharp that it finds the block's quirks. But it also bends the plant to make up for the
# least thing that the simulation lacks, so it then counts this many times less. Both 1 and 12 misjudged more changes.
ACTION_DISCOUNT = 4.0


class PairFitter:
    """Fits models to two days under one weighing of their equations."""

    def __init__(self, likelihoods: Sequence[Likelihood]) -> None:
        self._likelihoods = likelihoods

    def near(self, models: Sequence[LoopModel]) -> PairLikelihood:
        """The loads are what these models miss of the logs."""
        pairs = zip(self._likelihoods, models, strict=True)
        return PairLikelihood([Evidence(likelihood, LoadAnswer.of(likelihood, model)) for likelihood, model in pairs])

    def rescored(self, fit: PairFit) -> PairFit:
        """Under its own loads, and not those of its start."""
        return self.near(fit.models).score(fit.models, fit.terms)

    def fitted(self, models: Sequence[LoopModel], terms: tuple[Term, ...], most_steps: int = MOST_STEPS) -> PairFit:
        """One that runs away has no days."""
        pairs = zip(self._likelihoods, models, strict=True)
        if all(math.isfinite(likelihood.score(model).deviance) for likelihood, model in pairs):
            fit = self.near(models).improve(models, terms, most_steps)
            if math.isfinite(fit.deviance):
                return fit
        return PairFit([], terms, math.inf)


class PairSearch:
    def __init__(self, starts: PairStarts) -> None:
        self.days, self._starts = starts.days, starts
        self.are_both_moved = all(day.likelihood.outside for day in self.days)
        weighed = [(day.likelihood, _inflations(day)) for day in self.days]
        self._sharp = PairFitter([likelihood.tempered(own) for likelihood, own in weighed])
        self.fitter = PairFitter([likelihood.tempered(own * (1, ACTION_DISCOUNT)) for likelihood, own in weighed])

    def sharpest(self) -> PairFit | None:
        """With the action's equation counted in full. None if no start is stable on both days."""
        sharp = self._sharp
        starts = sorted((sharp.fitted(*start, QUICK_STEPS) for start in self._starts.first()), key=_criterion)
        if not (fits := _developed(sharp, starts)):
            return None
        fit = min(fits, key=_criterion)
        if self.are_both_moved:  # or a changed plant would pass for quirks
            apart = min((sharp.fitted(one.models, for_each_day(one.terms, CHANGEABLE)) for one in fits), key=_criterion)
            fit = apart if apart.deviance < fit.deviance - OTHER_PLANT else fit
        return self._refined(sharp, fit)

    @property
    def is_averaged(self) -> bool | None:
        return self._starts.is_averaged

    def discounted(self, sharpest: PairFit) -> PairFit | None:
        if not (fit := self.fitter.fitted(self._as_kept(sharpest.models), sharpest.terms)).days:
            return None
        fit = self._refined(self.fitter, fit)
        return min([fit, *(self.fitter.fitted(*start) for start in self._starts.usual_weights(fit))], key=_criterion)

    def _as_kept(self, models: list[LoopModel]) -> list[LoopModel]:
        """Where no step tells averages from snapshots, the noise may. The rest of the search then keeps to that."""
        likelihoods = [day.likelihood for day in self.days]
        if self.is_averaged is None:
            self._starts.is_averaged = is_averaged_by_noise(likelihoods, models)
        if self.is_averaged in (None, was := models[0].historian.is_averaged):
            return models
        # A set point with no steps is averaged as the other tags are, so all three keep their timing.
        delay = (1 - likelihoods[0].simulation.scan) / 2 * (-1 if was else 1)
        return [changed(model.kept_as(is_averaged=not was), shift=model.historian.shift + delay) for model in models]

    def _refined(self, fitter: PairFitter, fit: PairFit) -> PairFit:
        for _ in range(MOST_CHANGES):
            rivals, richer = (
                sorted((fitter.fitted(*start, QUICK_STEPS - 1) for start in starts), key=_criterion)
                for starts in (self._starts.rivals(fit), self._starts.richer(fit))
            )
            # The fit so far gets as many steps, or anything would beat one that has yet to settle.
            fit = min(fitter.rescored(fit), fitter.fitted(fit.models, fit.terms, QUICK_STEPS - 1), key=_criterion)
            better = [one for one in _developed(fitter, rivals) if _criterion(one) < _criterion(fit) - TERM_COST]
            better += [one for one in richer if one.deviance < fit.deviance - CLEAR_GAIN]
            if not better:
                break
            trial = min(better, key=_criterion)
            fit = fitter.near(trial.models).improve(trial.models, trial.terms)
        return fitter.rescored(fit)

    def untempered(self, fit: PairFit) -> list[LoopFit]:
        """Each day's, with its surprises in their own standard deviations."""
        return [day.likelihood.score(own.model, own.free) for day, own in zip(self.days, fit.days, strict=True)]

    def with_two_plants(self, fit: PairFit) -> PairFit:
        """They differ in one figure, if that will do. A day that shows little of its plant can still show one."""
        if not (apart := self.fitter.fitted(fit.models, for_each_day(fit.terms, CHANGEABLE))).days:
            return apart
        plainer = (self.fitter.fitted(*start) for start in self._starts.one_figure_changed(apart))
        return min(apart, *plainer, key=_criterion)

    def with_one_plant(self, fit: PairFit) -> PairFit:
        terms = sharing(fit.terms, PLANT)
        sources = BOTH if terms != fit.terms else BOTH[:1]
        starts = (self._starts.carried(fit.models[source], source, fit.models) for source in sources)
        return min((self.fitter.fitted(models, terms) for models in starts), key=_criterion)

    def with_one_tuning(self, fit: PairFit) -> PairFit:
        likelihood, terms = self.fitter.near(fit.models), sharing(fit.terms, GAINS)
        starts = ([with_gains(model, source.tuning) for model in fit.models] for source in fit.models)
        return min((likelihood.improve(models, terms, 2 * QUICK_STEPS) for models in starts), key=_criterion)


def _criterion(fit: PairFit) -> float:
    return fit.deviance + TERM_COST * len(fit.terms)


def _developed(fitter: PairFitter, ranked: list[PairFit]) -> list[PairFit]:
    """The first few, fitted in full, less any that run away."""
    fits = (fitter.fitted(fit.models, fit.terms) for fit in ranked[:DEVELOPED] if fit.days)
    return [fit for fit in fits if fit.days]


def _inflations(day: DayStart) -> Array:
    """By which the measurement's equation, and the action's, overstate their case."""
    likelihood = day.likelihood
    if not likelihood.outside:
        return np.ones(2)
    fit = likelihood.improve(day.model, (), QUICK_STEPS // 2)
    if not math.isfinite(fit.deviance):
        return np.full(2, UNFITTED_INFLATION)
    slopes = likelihood.slopes(fit, (*plant_terms(fit.model), "kp"))
    return np.array([inflation_of(fit, slopes.rows * own[:, None], slopes.gram).inflation.mean() for own in np.eye(2)])
