"""The swing-up problem of Gymnasium's Pendulum-v1."""

import numpy as np
from numpy.random import Generator

from stitchrl.core.arrays import Array
from stitchrl.core.errors import number
from stitchrl.data.systems.base import System

GRAVITY = 10.0
TIME_STEP = 0.05
MAX_SPEED = 8.0
MAX_TORQUE = 2.0


class Pendulum(System):
    """The state is (cos φ, sin φ, speed), upright at φ = 0. `noise` is the sd of a disturbing torque."""

    names = ("cos", "sin", "speed", "torque")
    high = np.array([np.pi, MAX_SPEED, MAX_TORQUE])
    low = -high
    gamma = 0.99
    action_bounds = (-MAX_TORQUE, MAX_TORQUE)

    def __init__(self, noise: float = 0.0) -> None:
        self.noise = number("noise", noise, low=0)
        angles = (np.arange(16) + 0.5) / 8 * np.pi - np.pi
        self.x0 = self.observe(np.column_stack([angles, np.tile([-0.75, 0.25, -0.25, 0.75], 4)]))

    def observe(self, coordinates: Array) -> Array:
        angle, speed = coordinates.T
        return np.column_stack([np.cos(angle), np.sin(angle), speed])

    def disturbances(self, count: int, rng: Generator) -> Array:
        return rng.normal(0.0, self.noise, count)

    def step(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array]:
        angle, speed = np.arctan2(states[:, 1], states[:, 0]), states[:, 2]
        torque = np.clip(actions[:, 0], -MAX_TORQUE, MAX_TORQUE)
        costs = angle**2 + 0.1 * speed**2 + 0.001 * torque**2
        acceleration = 1.5 * GRAVITY * np.sin(angle) + 3 * (torque + noise)
        speed = np.clip(speed + acceleration * TIME_STEP, -MAX_SPEED, MAX_SPEED)
        return self.observe(np.column_stack([angle + speed * TIME_STEP, speed])), costs
