"""Searches for the one block, historian and plant that explain two logs, with a tuning for each."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from stitchrl.estimators.response.closed_loop.descent import MOST_STEPS
from stitchrl.estimators.response.closed_loop.likelihood import OWNERS, Likelihood, changed, value_of
from stitchrl.estimators.response.closed_loop.load_answer import LoadAnswer
from stitchrl.estimators.response.closed_loop.pair_likelihood import BOTH, Evidence, PairFit, PairLikelihood, Term
from stitchrl.estimators.response.closed_loop.simulation import Historian, LoopModel
from stitchrl.estimators.response.closed_loop.slow_law import slow_laws
from stitchrl.estimators.response.closed_loop.structures import (
    CLEAR_GAIN,
    EXTRAS,
    LAGS,
    PLANT,
    QUICK_STEPS,
    SEED,
    SMALLEST,
    LoopSearch,
    inflation_of,
    plant_terms,
    second_order,
    with_more_lag,
)
from stitchrl.estimators.response.model import Path

GAINS = ("kp", "ki", "kd")
CHANGEABLE = ("slope", "lag", "delay")  # of the plant, from one day to the other
OTHER_PLANT = 15.0  # of the deviance, from which each day has its own. Nineteen in twenty unchanged plants gain less
TERM_COST = 8.0  # of the deviance, as in Schwarz's BIC for a few thousand rows
DEVELOPED, MOST_ADDED = 2, 2  # starts that are fitted in full; and things that are added to the best, one at a time
SHORTEST_INTEGRAL, LONGEST_INTEGRAL = 0.1, 300.0  # of the pace, for a start. A fit cannot leave a kp or a ki near 0
UNFITTED_INFLATION = 5.0  # of a day that its own model cannot simulate; nine in ten others have less

Start = tuple[list[LoopModel], tuple[Term, ...]]


class DayStart(NamedTuple):
    """One log, with what its own fit found."""

    likelihood: Likelihood
    model: LoopModel
    direct: Path  # from the direct fit, which assumes nothing of the block
    shows_plant: bool
    early: int  # as in `Aligned`
    late: int


class PairSearch:
    """`weight` is the block's set-point weight, if it was given. `is_averaged` is None unless the steps show it."""

    def __init__(self, days: Sequence[DayStart], weight: float | None, is_averaged: bool | None) -> None:
        if is_averaged is not None:
            days = [day._replace(model=day.model.kept_as(is_averaged=is_averaged)) for day in days]
        self.days, self._weight, self._is_averaged = days, weight, is_averaged
        self._inflations = [_inflation(day) for day in days]
        self._clearer = max(BOTH, key=lambda day: (days[day].shows_plant, len(days[day].likelihood.outside)))
        self.are_both_moved = all(day.likelihood.outside for day in days)

    def best(self) -> PairFit | None:
        """None if no start is stable on both days."""
        starts = sorted((self._fitted(*start, QUICK_STEPS) for start in self._starts()), key=_criterion)
        developed = (self._fitted(fit.models, fit.terms) for fit in starts[:DEVELOPED] if fit.days)
        if not (fits := [fit for fit in developed if fit.days]):
            return None
        fit = min(fits, key=_criterion)
        if self.are_both_moved:  # or a changed plant would pass for quirks
            apart = min(map(self.with_two_plants, fits), key=_criterion)
            fit = apart if apart.deviance < fit.deviance - OTHER_PLANT else fit
        for _ in range(MOST_ADDED):
            trial = min((self._fitted(*start, QUICK_STEPS - 1) for start in self._richer(fit)), key=_criterion)
            # The fit so far gets as many steps, or anything would beat one that has yet to settle.
            fit = min(self._rescored(fit), self._fitted(fit.models, fit.terms, QUICK_STEPS - 1), key=_criterion)
            if not trial.deviance < fit.deviance - CLEAR_GAIN:
                break
            fit = self.likelihood_near(trial.models).improve(trial.models, trial.terms)
        return self._rescored(fit)

    def likelihood_near(self, models: Sequence[LoopModel]) -> PairLikelihood:
        """The loads are what these models miss of the logs."""
        return PairLikelihood(
            [
                Evidence(day.likelihood, inflation, LoadAnswer.of(day.likelihood, model))
                for day, model, inflation in zip(self.days, models, self._inflations, strict=True)
            ]
        )

    def with_two_plants(self, fit: PairFit) -> PairFit:
        terms = [Term(term.name, (day,)) if term.name in CHANGEABLE else term for term in fit.terms for day in BOTH]
        return self._fitted(fit.models, tuple(dict.fromkeys(terms)))

    def with_one_plant(self, fit: PairFit) -> PairFit:
        terms = _sharing(fit.terms, PLANT)
        sources = BOTH if terms != fit.terms else BOTH[:1]
        starts = (self._carried(fit.models[source], source, fit.models) for source in sources)
        return min((self._fitted(models, terms) for models in starts), key=_criterion)

    def with_one_tuning(self, fit: PairFit) -> PairFit:
        likelihood, terms = self.likelihood_near(fit.models), _sharing(fit.terms, GAINS)
        starts = ([with_gains(model, source.tuning) for model in fit.models] for source in fit.models)
        return min((likelihood.improve(models, terms, 2 * QUICK_STEPS) for models in starts), key=_criterion)

    def _rescored(self, fit: PairFit) -> PairFit:
        """Under its own loads, and not those of its start."""
        return self.likelihood_near(fit.models).score(fit.models, fit.terms)

    def _fitted(self, models: Sequence[LoopModel], terms: tuple[Term, ...], most_steps: int = MOST_STEPS) -> PairFit:
        """One that runs away has no days."""
        if all(
            math.isfinite(day.likelihood.score(model).deviance) for day, model in zip(self.days, models, strict=True)
        ):
            fit = self.likelihood_near(models).improve(models, terms, most_steps)
            if math.isfinite(fit.deviance):
                return fit
        return PairFit([], terms, math.inf)

    def _carried(self, model: LoopModel, source: int, others: Sequence[LoopModel]) -> list[LoopModel]:
        """The `source` day's model on each day's rows, with the gains and the timings of `others`."""
        found, historian = [], model.historian
        for day, other in zip(self.days, others, strict=True):
            late = day.late - self.days[source].late
            wait = day.early - self.days[source].early + late
            moved = changed(
                model, skew=historian.skew - wait, shift=historian.shift + late, delay=model.path.delay + wait
            )
            found.append(with_gains(moved, other.tuning)._replace(timings=other.timings))
        return found

    def _start(self, models: list[LoopModel], source: int) -> Start:
        """All that the `source` day's model holds is free."""
        shared = [*plant_terms(models[source]), *(name for name in EXTRAS if value_of(models[source], name))]
        shared += ["setpoint_weight"] if self._weight is None else []
        gains = (Term(name, (day,)) for day in BOTH for name in GAINS if value_of(models[day], name))
        return models, (*map(Term, shared), *gains)

    def _starts(self) -> Iterator[Start]:
        """Each day's own fit, with its gains or those of the load answers. Then fresh plants under the slow laws."""
        own = [day.model for day in self.days]
        for source in (number for number in BOTH if self.days[number].shows_plant):
            model = own[source]._replace(linked_load=0.0)
            model = model if self._weight is None else changed(model, setpoint_weight=self._weight)
            pace = self.days[source].likelihood.pace(model)
            models = [_as_pid(one, model.tuning.kp, pace) for one in self._carried(model, source, own)]
            for start in (models, list(map(_answering_loads, self.days, models))):
                if all(one.tuning.kp for one in start):
                    yield self._start(start, source)
        source, day = self._clearer, self.days[self._clearer]
        guesses = [day.direct, *(one.model.plant for one in self.days if one.shows_plant)]
        guesses = [path for path in guesses if path.slope * day.model.tuning.kp > 0]
        search, historian = LoopSearch(day.likelihood, ()), Historian(day.model.historian.is_averaged)
        for quirks, tunings in slow_laws([one.likelihood for one in self.days], day.model.tuning, self._weight):
            if first := search.from_grid(tunings[source], guesses, historian, quirks):
                timed = [first.model if number == source else own[number] for number in BOTH]
                tuned = [model._replace(tuning=tuning) for model, tuning in zip(timed, tunings, strict=True)]
                yield self._start(self._carried(first.model, source, tuned), source)

    def _richer(self, fit: PairFit) -> Iterator[Start]:
        """The same with one thing more."""
        models, source, names = fit.models, self._clearer, {term.name for term in fit.terms}
        for name in (name for name in SMALLEST if name not in names):
            yield (
                [changed(model, **{name: value_of(model, name) or SEED}) for model in models],
                (*fit.terms, Term(name)),
            )
        if derivatives := [term for day in BOTH if (term := Term("kd", (day,))) not in fit.terms]:
            yield models, (*fit.terms, *derivatives)
        if "second_lag" not in names:
            lag = second_order(models[source].path).second_lag
            slower = [changed(model, second_lag=lag, delay=model.path.delay - lag) for model in models]
            yield slower, (*fit.terms, Term("second_lag"))
        search = LoopSearch(self.days[source].likelihood, ())
        for name, sizes in search.abrupt(fit.days[source]).items():
            if name not in names and (name != "is_averaged" or self._is_averaged is None):
                carried = self._carried(search.nearest(name, sizes).model, source, models)
                quirky = [model._replace(path=own.path) for model, own in zip(carried, models, strict=True)]
                yield quirky, (*fit.terms, Term(name)) if name in OWNERS else fit.terms
        # A skew is easily found first, and then stands in for a lag.
        skew = models[source].historian.skew if "skew" in names else 0.0
        plain = [changed(model, skew=model.historian.skew - skew, delay=model.path.delay + skew) for model in models]
        size = max(abs(skew), search.likelihood.pace(models[source]) / 2)
        for name in (name for name in LAGS if name not in names):
            others = (term for term in fit.terms if term.name != "skew")
            yield [with_more_lag(model, name, size) for model in plain], (*others, Term(name))


def with_gains(model: LoopModel, tuning: Sequence[float]) -> LoopModel:
    """With the kp, ki and kd of this tuning."""
    return changed(model, **dict(zip(GAINS, tuning, strict=False)))


def _criterion(fit: PairFit) -> float:
    return fit.deviance + TERM_COST * len(fit.terms)


def _sharing(terms: tuple[Term, ...], names: tuple[str, ...]) -> tuple[Term, ...]:
    return tuple(dict.fromkeys(Term(term.name) if term.name in names else term for term in terms))


def _inflation(day: DayStart) -> float:
    likelihood = day.likelihood
    if not likelihood.outside:
        return 1.0
    fit = likelihood.improve(day.model, (), QUICK_STEPS // 2)
    if not math.isfinite(fit.deviance):
        return UNFITTED_INFLATION
    slopes = likelihood.slopes(fit, (*plant_terms(fit.model), "kp"))
    return float(inflation_of(fit, slopes.rows, slopes.gram).inflation.mean())


def _as_pid(model: LoopModel, direction: float, pace: float) -> LoopModel:
    kp, ki, kd = map(abs, model.tuning[:3])
    gains = max(kp, SHORTEST_INTEGRAL * pace * ki), max(ki, kp / (LONGEST_INTEGRAL * pace)), kd
    return with_gains(model, np.copysign(gains, direction).tolist())


def _answering_loads(day: DayStart, model: LoopModel) -> LoopModel:
    """With the kp and ki that the day's answer to loads shows, if it shows any."""
    if not math.isfinite(day.likelihood.score(day.model).deviance):
        return model
    answer = LoadAnswer.of(day.likelihood, day.model, model.quirks)
    return answer.nearest_pi(model, day.likelihood.simulation.scan, model.path.slope)
