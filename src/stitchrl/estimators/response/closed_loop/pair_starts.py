"""Models from which a fit of two logs may start: the first ones, and then those near the best so far."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from stitchrl.estimators.response.closed_loop.likelihood import OWNERS, SLOWNESS, Likelihood, changed, value_of
from stitchrl.estimators.response.closed_loop.load_answer import LoadAnswer
from stitchrl.estimators.response.closed_loop.pair_likelihood import BOTH, PairFit, Term
from stitchrl.estimators.response.closed_loop.simulation import Historian, LoopModel
from stitchrl.estimators.response.closed_loop.slow_law import slow_laws
from stitchrl.estimators.response.closed_loop.structures import (
    EXTRAS,
    LAGS,
    PLANT,
    SEED,
    SMALLEST,
    LoopSearch,
    plant_terms,
    second_order,
    with_more_lag,
)
from stitchrl.estimators.response.model import Path

GAINS = ("kp", "ki", "kd")
CHANGEABLE = ("slope", "lag", "delay")  # of the plant, from one day to the other
SHORTEST_INTEGRAL, LONGEST_INTEGRAL = 0.1, 300.0  # of the pace, for a start. A fit cannot leave a kp or a ki near 0
NEARLY_INTEGRATING = 20.0  # paces: a lag that acts much as an integrator does, and yet has a slope to follow
OTHER_WEIGHT = 0.3  # between set-point weights. A fit finds a nearer one by itself
OTHER_DERIVATIVE = 3.0  # a factor between the days' derivative times, from which the shorter may have been missed
VISIBLE_DELAY = 1.0  # rows of dead time, from which the rows can show that part of it is a lag

Start = tuple[list[LoopModel], tuple[Term, ...]]


class DayStart(NamedTuple):
    """One log, with what its own fit found."""

    likelihood: Likelihood
    model: LoopModel
    direct: Path  # from the direct fit, which assumes nothing of the block
    shows_plant: bool
    early: int  # as in `Aligned`
    late: int


class PairStarts:
    """`weight` is the block's set-point weight, if it was given. `is_averaged` is None until the logs show it."""

    def __init__(self, days: Sequence[DayStart], weight: float | None, is_averaged: bool | None) -> None:
        if is_averaged is not None:
            days = [day._replace(model=day.model.kept_as(is_averaged=is_averaged)) for day in days]
        self.days, self._weight, self.is_averaged = days, weight, is_averaged
        self._clearer = max(BOTH, key=lambda day: (days[day].shows_plant, len(days[day].likelihood.outside)))

    def carried(self, model: LoopModel, source: int, others: Sequence[LoopModel]) -> list[LoopModel]:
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

    def first(self) -> Iterator[Start]:
        """Each day's own fit, with its gains or those of the load answers. Then fresh plants under the slow laws."""
        own = [day.model for day in self.days]
        for source in (number for number in BOTH if self.days[number].shows_plant):
            model = own[source]._replace(linked_load=0.0)
            model = model if self._weight is None else changed(model, setpoint_weight=self._weight)
            pace = self.days[source].likelihood.pace(model)
            models = [_as_pid(one, model.tuning.kp, pace) for one in self.carried(model, source, own)]
            for start in (models, list(map(_answering_loads, self.days, models))):
                if all(one.tuning.kp for one in start):
                    yield self._all_free(start, source)
        source, day = self._clearer, self.days[self._clearer]
        guesses = [day.direct, *(one.model.plant for one in self.days if one.shows_plant)]
        guesses = [path for path in guesses if path.slope * day.model.tuning.kp > 0]
        search, historian = LoopSearch(day.likelihood, ()), Historian(day.model.historian.is_averaged)
        for quirks, tunings in slow_laws([one.likelihood for one in self.days], day.model.tuning, self._weight):
            if first := search.from_grid(tunings[source], guesses, historian, quirks):
                timed = [first.model if number == source else own[number] for number in BOTH]
                tuned = [model._replace(tuning=tuning) for model, tuning in zip(timed, tunings, strict=True)]
                yield self._all_free(self.carried(first.model, source, tuned), source)

    def _all_free(self, models: list[LoopModel], source: int) -> Start:
        """All that the `source` day's model holds is free."""
        models = _with_second_lag(models, source)
        shared = [*plant_terms(models[source]), *(name for name in EXTRAS if value_of(models[source], name))]
        shared += ["setpoint_weight"] if self._weight is None else []
        return _with_free_gains(models, tuple(map(Term, shared)))

    def richer(self, fit: PairFit) -> Iterator[Start]:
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
            yield _second_order(models, source), (*fit.terms, Term("second_lag"))
        search = LoopSearch(self.days[source].likelihood, ())
        for name, sizes in search.abrupt(fit.days[source]).items():
            if name not in names and (name != "is_averaged" or self.is_averaged is None):
                carried = self.carried(search.nearest(name, sizes).model, source, models)
                quirky = [model._replace(path=own.path) for model, own in zip(carried, models, strict=True)]
                yield quirky, (*fit.terms, Term(name)) if name in OWNERS else fit.terms
        # A skew is easily found first, and then stands in for a lag.
        skew = models[source].historian.skew if "skew" in names else 0.0
        plain = [changed(model, skew=model.historian.skew - skew, delay=model.path.delay + skew) for model in models]
        size = max(abs(skew), search.likelihood.pace(models[source]) / 2)
        for name in (name for name in LAGS if name not in names):
            others = (term for term in fit.terms if term.name != "skew")
            yield [with_more_lag(model, name, size) for model in plain], (*others, Term(name))

    def rivals(self, fit: PairFit) -> Iterator[Start]:
        """What no slope leads to: another plant, another tuning, or one quirk fewer."""
        yield from self._other_plants(fit)
        for name in (term.name for term in fit.terms if term.name in EXTRAS):
            plainer = [changed(model, **{name: 0.0}) for model in fit.models]
            yield plainer, tuple(term for term in fit.terms if term.name != name)
        for models in self._other_tunings(fit.models):
            yield _with_free_gains(models, fit.terms)

    def _other_plants(self, fit: PairFit) -> Iterator[Start]:
        """A lag for an integrator or the reverse, and each day's direct fit."""
        models, rest = fit.models, tuple(term for term in fit.terms if term.name not in PLANT)
        pace = self.days[self._clearer].likelihood.pace(models[self._clearer])
        lag = NEARLY_INTEGRATING * pace if models[self._clearer].path.is_integrating else math.inf
        others = [[changed(model, lag=lag) for model in models]]
        for source, day in enumerate(self.days):
            if day.likelihood.outside and day.direct.slope * models[source].tuning.kp > 0:
                direct = models[source]._replace(path=day.direct._replace(lead=0.0))
                others.append(_with_second_lag(self.carried(direct, source, models), source))
        apart = () if Term("slope") in fit.terms else CHANGEABLE
        for other in others:
            yield other, (*for_each_day(tuple(map(Term, plant_terms(other[0]))), apart), *rest)

    def _other_tunings(self, models: list[LoopModel]) -> Iterator[list[LoopModel]]:
        """Those of the load answers, under any set-point weight, and a day with the other's derivative time."""
        yield (answering := list(map(_answering_loads, self.days, models)))
        for weight in (0.0, 1.0) if self._weight is None else ():
            if abs(models[0].tuning.setpoint_weight - weight) > OTHER_WEIGHT:
                yield [changed(model, setpoint_weight=weight) for model in answering]
        times = [model.tuning.kd / model.tuning.kp for model in models]
        if max(times) > OTHER_DERIVATIVE * min(times):
            yield [changed(model, kd=model.tuning.kp * max(times)) for model in models]

    def usual_weights(self, fit: PairFit) -> Iterator[Start]:
        """Most blocks offer a set-point weight of only 0 or 1. At 1, the gain is lowered to keep the kick."""
        if Term("setpoint_weight") not in fit.terms:
            return
        weight = fit.models[0].tuning.setpoint_weight
        terms = tuple(term for term in fit.terms if term.name != "setpoint_weight")
        if weight > OTHER_WEIGHT:
            yield [changed(model, setpoint_weight=1.0, kp=weight * model.tuning.kp) for model in fit.models], terms
        if weight < 1 - OTHER_WEIGHT:
            yield [changed(model, setpoint_weight=0.0) for model in fit.models], terms

    def one_figure_changed(self, apart: PairFit) -> Iterator[Start]:
        """From a fit with two plants: the clearer day's on both days, but for its gain, its dead time or its lag."""
        source, other = self._clearer, 1 - self._clearer
        carried, terms = self.carried(apart.models[source], source, apart.models), sharing(apart.terms, PLANT)
        was, now = carried[other].path, apart.models[other].path

        def with_figures(**figures: float) -> list[LoopModel]:
            return [changed(model, **figures) if day == other else model for day, model in enumerate(carried)]

        has_lags = not (was.is_integrating or now.is_integrating)
        # Halfway between the other plant's quick answer and its settled one.
        yield (
            with_figures(slope=now.slope * (math.sqrt(now.lag / was.lag) if has_lags else 1)),
            for_each_day(terms, ("slope",)),
        )
        yield with_figures(delay=now.delay), for_each_day(terms, ("delay",))
        if has_lags:
            yield with_figures(slope=now.slope, lag=was.gain / now.slope), (*terms, Term(SLOWNESS, (other,)))


def with_gains(model: LoopModel, tuning: Sequence[float]) -> LoopModel:
    """With the kp, ki and kd of this tuning."""
    return changed(model, **dict(zip(GAINS, tuning, strict=False)))


def sharing(terms: tuple[Term, ...], names: tuple[str, ...]) -> tuple[Term, ...]:
    return tuple(dict.fromkeys(Term(term.name) if term.name in names else term for term in terms))


def for_each_day(terms: tuple[Term, ...], names: tuple[str, ...]) -> tuple[Term, ...]:
    own = (Term(term.name, (day,)) if term.name in names else term for term in terms for day in BOTH)
    return tuple(dict.fromkeys(own))


def _with_free_gains(models: list[LoopModel], terms: tuple[Term, ...]) -> Start:
    gains = (Term(name, (day,)) for day in BOTH for name in GAINS if value_of(models[day], name))
    return models, tuple(dict.fromkeys((*terms, *gains)))


def _second_order(models: list[LoopModel], source: int) -> list[LoopModel]:
    lag = second_order(models[source].path).second_lag
    return [changed(model, second_lag=lag, delay=model.path.delay - lag) for model in models]


def _with_second_lag(models: list[LoopModel], source: int) -> list[LoopModel]:
    """Nearly every plant has one. Taken for dead time, it makes a firm tuning or a derivative seem to ring."""
    plant = models[source].plant
    return models if plant.second_lag or plant.delay < VISIBLE_DELAY else _second_order(models, source)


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
