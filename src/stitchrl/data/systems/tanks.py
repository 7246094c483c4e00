"""A slow set-point process in engineering units."""

import numpy as np
from numpy.random import Generator

from stitchrl.core.arrays import Array
from stitchrl.core.errors import number
from stitchrl.data.systems.base import System

INFLOW, OUTFLOW = 0.017, 0.2  # cm a step, for each % of the pump and each √cm of level
HEIGHT, SET_POINT = 40.0, 18.0
MEAN_HOLD = 25  # steps for which an operator leaves the pump alone


class Tanks(System):
    """A pump (0 to 100%) fills a tank that drains into a second, whose level should be 18 cm: c = (h2 - 18)².

    `noise` is the sd in cm of what else flows in or out in a step.
    """

    names = ("h1", "h2", "pump")
    low = np.zeros(3)
    high = np.array([HEIGHT, HEIGHT, 100.0])
    gamma = 0.99
    action_bounds = (0.0, 100.0)
    x0 = np.array([[level + shift, level] for level in (10.0, 14.0, 18.0, 22.0, 26.0) for shift in (-4, 0, 4)])
    episode_steps = None

    def __init__(self, noise: float = 0.05) -> None:
        self.noise = number("noise", noise, low=0)

    def disturbances(self, count: int, rng: Generator) -> Array:
        return rng.normal(0.0, self.noise, (count, 2))

    def step(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array]:
        drained = OUTFLOW * np.sqrt(np.maximum(states, 0))
        filled = np.column_stack([INFLOW * np.clip(actions[:, 0], 0, 100), drained[:, 0]])
        return np.clip(states + filled - drained + noise, 0, HEIGHT), (states[:, 1] - SET_POINT) ** 2

    def explore(self, count: int, rng: Generator) -> Array:
        settings = rng.uniform(0, 100, (count, 1))
        return settings[np.cumsum(rng.random(count) < 1 / MEAN_HOLD) % count]
