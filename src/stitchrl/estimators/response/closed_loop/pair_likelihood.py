"""Scores one model against two logs of a loop, such as those from before and after a change of tuning."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from stitchrl.core.arrays import Array
from stitchrl.estimators.response.closed_loop.descent import MOST_STEPS, Bowl, descended, drawn_around
from stitchrl.estimators.response.closed_loop.likelihood import NUDGE, Likelihood, LoopFit, Slopes
from stitchrl.estimators.response.closed_loop.load_answer import LoadAnswer
from stitchrl.estimators.response.closed_loop.simulation import LoopModel

BOTH = (0, 1)


class Term(NamedTuple):
    """A free parameter, and the days that share it."""

    name: str
    days: tuple[int, ...] = BOTH


class Evidence(NamedTuple):
    """What one day says of a model: by its answer to the set point, and by the block's answer to loads and noise.

    The first cannot tell a high kp with b = 0 from a low one with b = 1, and a steady day has only the second.
    """

    likelihood: Likelihood
    load_answer: LoadAnswer

    def deviance(self, fit: LoopFit) -> float:
        return fit.deviance + float(np.sum(self._surprises(fit.model) ** 2))

    def slopes(self, fit: LoopFit) -> Slopes:
        own, now = self.likelihood.slopes(fit, fit.free), self._surprises(fit.model)
        nudged = (self.likelihood.moved(fit.model, (name,), [NUDGE]) for name in fit.free)
        rows = np.reshape([now - self._surprises(model) for model in nudged], (len(fit.free), len(now))) / NUDGE
        return own._replace(gram=own.gram + rows @ rows.T, pull=own.pull + rows @ now)

    def _surprises(self, model: LoopModel) -> Array:
        return self.load_answer.surprises(model, self.likelihood.simulation.scan)


class PairFit(NamedTuple):
    days: list[LoopFit]
    terms: tuple[Term, ...]
    deviance: float

    @property
    def models(self) -> list[LoopModel]:
        return [day.model for day in self.days]


class PairLikelihood:
    """The sum of the days' deviances. A shared term moves alike in both models, which must start alike in it."""

    def __init__(self, days: Sequence[Evidence]) -> None:
        self._days = days

    def score(self, models: Sequence[LoopModel], terms: tuple[Term, ...]) -> PairFit:
        fits = [
            day.likelihood.score(day.likelihood.allowed(model), tuple(terms[k].name for k in places))
            for day, model, places in zip(self._days, models, _places(terms), strict=True)
        ]
        deviance = sum(day.deviance(fit) for day, fit in zip(self._days, fits, strict=True))
        return PairFit(fits, terms, deviance if math.isfinite(deviance) else math.inf)

    def improve(self, models: Sequence[LoopModel], terms: tuple[Term, ...], most_steps: int = MOST_STEPS) -> PairFit:
        return descended(self.score(models, terms), self._bowl_at, most_steps)

    def draws(self, fit: PairFit, count: int, rng: Generator) -> list[PairFit]:
        """Other fits that the logs allow. In each, the plant's error goes with the tunings' errors that hide it."""
        bowl = self._bowl_at(fit)
        root = _root(bowl.gram)
        return [
            drawn_around(fit, root, bowl.stepped, lambda one: one.deviance - fit.deviance, rng) for _ in range(count)
        ]

    def errors(self, fit: PairFit) -> dict[Term, float]:
        """Standard errors, each in its term's own scale."""
        return dict(zip(fit.terms, np.linalg.norm(_root(self._bowl_at(fit).gram), axis=1).tolist(), strict=True))

    def _bowl_at(self, fit: PairFit) -> Bowl[PairFit]:
        size = len(fit.terms)
        parts = [
            (day.likelihood, own, day.slopes(own), places)
            for day, own, places in zip(self._days, fit.days, _places(fit.terms), strict=True)
        ]
        gram, pull, is_free = np.zeros((size, size)), np.zeros(size), np.ones(size, bool)
        for _, _, slopes, places in parts:
            gram[np.ix_(places, places)] += slopes.gram
            pull[places] += slopes.pull
        for likelihood, own, _, places in parts:
            is_free[places] &= likelihood.movable(own, pull[places])

        def stepped(steps: Array, timing_share: float) -> PairFit:
            models = [day.stepped_to(own, slopes, steps[places], timing_share) for day, own, slopes, places in parts]
            return self.score(models, fit.terms)

        return Bowl(gram, pull, is_free, stepped)


def _root(gram: Array) -> Array:
    """Of the covariance. What the logs say nothing of is still not infinite."""
    values, axes = np.linalg.eigh(gram)
    return axes / np.sqrt(np.maximum(values, 0) + 1.0)


def _places(terms: tuple[Term, ...]) -> list[list[int]]:
    """For each day, where its terms stand among all."""
    return [[place for place, term in enumerate(terms) if day in term.days] for day in BOTH]
