"""The one-dimensional systems of the two MFMC papers."""

import numpy as np
from numpy.random import Generator

from stitchrl.core.arrays import Array
from stitchrl.core.errors import number
from stitchrl.data.systems.base import System


class _UnitSquare(System):
    """State and action in [-1, 1), and w uniform in ±noise/2."""

    low = np.array([-1.0, -1.0])
    high = np.array([1.0, 1.0])

    def __init__(self, noise: float) -> None:
        self.noise = number("noise", noise, low=0)

    def disturbances(self, count: int, rng: Generator) -> Array:
        return rng.uniform(-self.noise / 2, self.noise / 2, (count, 1))


class Sinc(_UnitSquare):
    """Fonteneau and Prashanth: x' = sinc(10(x + u + w)), c = -exp(-(x² + u²)/2 + w) / 2π."""

    x0 = np.array([[-1.0]])
    theta_range = (0.0, 1.0)
    theta0 = 0.5

    def __init__(self, noise: float = 0.01) -> None:
        super().__init__(noise)

    def step(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array]:
        costs = -np.exp(-(states**2 + actions**2) / 2 + noise) / (2 * np.pi)
        return np.sinc(10 * (states + actions + noise)), costs[:, 0]


class Sine(_UnitSquare):
    """Fonteneau, Murphy, Wehenkel and Ernst, AISTATS 2010: x' = sin(π/2 (x + u + w)).

    The cost is minus their reward, exp(-(x² + u²)/2) / 2π + w.
    """

    x0 = np.array([[-0.5]])
    gamma = 1.0
    horizon = 15
    theta_range = (-1.0, 1.0)
    theta0 = -0.5

    def __init__(self, noise: float = 0.1) -> None:
        super().__init__(noise)

    def step(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array]:
        rewards = np.exp(-(states**2 + actions**2) / 2) / (2 * np.pi) + noise
        return np.sin(np.pi / 2 * (states + actions + noise)), -rewards[:, 0]
