"""A system with terminal states."""

import numpy as np
from numpy.random import Generator

from stitchrl.core.arrays import Array
from stitchrl.core.errors import number
from stitchrl.data.systems.base import System

GRAVITY, TOTAL_MASS, POLE_MASS, HALF_LENGTH, TIME_STEP = 9.8, 1.1, 0.1, 0.5, 0.02
TRACK, TILT = 2.4, 0.21


class CartPole(System):
    """Barto, Sutton and Anderson's pole on a cart, with a continuous force and a disturbing one of sd `noise`.

    A step earns 1, less the squared tilt and position as shares of their limits. Past a limit the episode ends.
    """

    names = ("position", "speed", "angle", "spin", "force")
    high = np.array([TRACK, 2.0, TILT, 2.0, 10.0])
    low = -high
    gamma = 0.99
    action_bounds = (-10.0, 10.0)
    x0 = np.random.default_rng(0).uniform(-1, 1, (32, 4)) * [1.0, 0.2, 0.08, 0.2]

    def __init__(self, noise: float = 1.0) -> None:
        self.noise = number("noise", noise, low=0)

    def disturbances(self, count: int, rng: Generator) -> Array:
        return rng.normal(0.0, self.noise, count)

    def step(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array]:
        position, speed, angle, spin = states.T
        sin, cos = np.sin(angle), np.cos(angle)
        push = (np.clip(actions[:, 0], -10, 10) + noise + POLE_MASS * HALF_LENGTH * spin**2 * sin) / TOTAL_MASS
        turning = (GRAVITY * sin - cos * push) / (HALF_LENGTH * (4 / 3 - POLE_MASS * cos**2 / TOTAL_MASS))
        rates = np.column_stack([speed, push - POLE_MASS * HALF_LENGTH * turning * cos / TOTAL_MASS, spin, turning])
        return states + TIME_STEP * rates, ((position / TRACK) ** 2 + (angle / TILT) ** 2) / 2 - 1

    def is_terminal(self, next_states: Array) -> Array:
        return (np.abs(next_states[:, 0]) > TRACK) | (np.abs(next_states[:, 2]) > TILT)
