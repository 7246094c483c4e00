"""Draws a search's start states more often where the policy matters most, and weighs them to leave no bias.

Most of a gradient's noise comes from the few starts at which a small change of policy tips the outcome.
"""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from stitchrl.core.arrays import Array

PILOT_POLICIES = 4  # whose costs from one start tell how much the policy matters there
PILOT_STARTS = 340  # enough that a fresh sample of them each time stands for all
PILOT_SHARE = 0.15  # of a search's trajectories
EVEN_SHARE = 0.25  # of the draws ignore the pilot, so that no weight exceeds 4
FEWEST_STARTS = 30  # distinct ones; among fewer there is nothing rare to find


class Focus:
    """It is renewed at fixed iterations, from the search's history alone, so a resumed search draws the same.

    costs_from: the costs (k, m) of k parameter vectors, each from the same m start states.
    theta_at: where the search stood shortly before an iteration.
    """

    def __init__(
        self,
        starts: Array,
        costs_from: Callable[[Array, Array], Array],
        theta_at: Callable[[int], Array],
        delta: float,
        trajectories_an_iteration: int,
        seed: int,
    ) -> None:
        self._starts, self._costs_from, self._theta_at = starts, costs_from, theta_at
        self._delta, self._seed = delta, seed
        self._piloted = min(len(starts), PILOT_STARTS)
        self._period = max(1, round(PILOT_POLICIES * self._piloted / PILOT_SHARE / trajectories_an_iteration))
        self._renewed = 0
        self._numbers, self._chances = np.arange(len(starts)), np.full(len(starts), 1 / len(starts))

    def draw(self, shape: tuple[int, int], iteration: int, rng: Generator) -> tuple[Array, Array]:
        """The numbers of some starts, and the weight of each."""
        if (due := (iteration - 1) // self._period * self._period) > self._renewed:
            self._renew(due)
        drawn = np.searchsorted(np.cumsum(self._chances)[:-1], rng.random(shape))
        return self._numbers[drawn], 1 / (len(self._numbers) * self._chances[drawn])

    def _renew(self, iteration: int) -> None:
        rng, theta = np.random.default_rng([self._seed, iteration, 1]), self._theta_at(iteration)
        self._numbers, self._renewed = rng.choice(len(self._starts), self._piloted, replace=False), iteration
        thetas = theta + self._delta * rng.standard_normal((PILOT_POLICIES, len(theta)))
        spreads = np.nan_to_num(self._costs_from(thetas, self._starts[self._numbers]).std(axis=0), posinf=0) + 1e-300
        self._chances = EVEN_SHARE / len(spreads) + (1 - EVEN_SHARE) * spreads / spreads.sum()
