"""A system where a lower mean cost needs more risk, with the best trade known in closed form."""

import numpy as np
from numpy.random import Generator

from stitchrl.core.arrays import Array
from stitchrl.data.systems.base import System

STEPS = 5


class Throttle(System):
    """Full throttle is cheapest on average and least certain: c = (1 - u)²/5 + u·w, with w ~ N(0, 1/5).

    The state relaxes to 1 and starts there, so under u = θx the cost of the five steps is N((1 - θ)², θ²).
    With a variance limit α < 1 the optimum is θ = √α, and its multiplier is (1 - θ)/θ.
    """

    low = np.array([0.95, -0.5])
    high = np.array([1.05, 1.5])
    x0 = np.array([[1.0]])
    gamma = 1.0
    horizon = STEPS
    theta_range = (0.0, 1.25)
    theta0 = 0.75

    def disturbances(self, count: int, rng: Generator) -> Array:
        return rng.normal(0.0, STEPS**-0.5, (count, 1))

    def step(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array]:
        return (1 + states) / 2, ((1 - actions) ** 2 / STEPS + actions * noise)[:, 0]
