"""Moves a fit downhill, or draws others around it. It serves the fit of one log and that of two."""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.random import Generator

from stitchrl.core.arrays import Array
from stitchrl.estimators.response.identification import CAUTION, WILDEST_DRAW
from stitchrl.estimators.response.prediction_error import solve

SETTLED = 0.5  # of the deviance; a step that gains less changes no choice between structures
MOST_STEPS = 12
LONGEST_STEP = 1.5  # of a parameter, in its own scale; the linear model does not reach further
SHRINKINGS = 5  # halvings of a draw, before it is given up


class Scored(Protocol):
    @property
    def deviance(self) -> float: ...


Fit = TypeVar("Fit", bound=Scored)


class Bowl(NamedTuple, Generic[Fit]):
    """The deviance near a fit: a step s of its parameters lowers it by about 2·pull·s - s·gram·s."""

    gram: Array
    pull: Array
    is_free: Array  # False for a parameter that presses on a bound
    stepped: Callable[[Array, float], Fit]  # after s, with this share of the set-point timings' own move


def descended(fit: Fit, bowl_at: Callable[[Fit], Bowl[Fit]], most_steps: int) -> Fit:
    """Levenberg and Marquardt's method."""
    damping = 1e-3
    for _ in range(most_steps if math.isfinite(fit.deviance) else 0):
        whole, pull, is_free, stepped = bowl_at(fit)
        gram, steps = whole[np.ix_(is_free, is_free)], np.zeros(len(pull))
        while damping < 1e3:
            steps[is_free] = solve(gram + np.diag(damping * (gram.diagonal() + 1)), pull[is_free])
            shortening = 1 / max(1.0, abs(steps).max(initial=0) / LONGEST_STEP)
            trial = stepped(shortening * steps, shortening / (1 + damping))
            if trial.deviance < fit.deviance:
                break
            damping *= 15
        else:
            break
        gain, fit, damping = fit.deviance - trial.deviance, trial, damping / 10
        if gain < SETTLED:
            break
    return fit


def drawn_around(
    fit: Fit, root: Array, stepped: Callable[[Array, float], Fit], behind: Callable[[Fit], float], rng: Generator
) -> Fit:
    """`root` is that of the parameters' covariance. A draw is shortened while it lies far more `behind` than is due."""
    steps = CAUTION * root @ rng.normal(size=len(root))
    for _ in range(SHRINKINGS):
        if behind(trial := stepped(steps, 0.0)) < WILDEST_DRAW * CAUTION**2 * len(root):
            return trial
        steps /= 2
    return fit
