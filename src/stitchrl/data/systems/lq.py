"""A linear-quadratic regulator of any size, whose optimum is known."""

import numpy as np
from numpy.random import Generator

from stitchrl.core.arrays import Array
from stitchrl.core.errors import number, whole
from stitchrl.data.systems.base import System

STATE_COST = 0.5
ACTION_COST = 0.25


class LinearQuadratic(System):
    """x' = Ax + Bu + w with Gaussian w, and c = ‖x‖²/2 + ‖u‖²/4.

    `instance` seeds A (spectral radius 0.9) and B (columns of length 0.5).
    Trajectories start at ±0.8 on each axis.
    """

    theta_range = (-1.5, 1.5)

    def __init__(self, states: int = 2, actions: int = 1, noise: float = 0.05, instance: int = 0) -> None:
        states = whole("states", states, high=1000)
        self.action_dim = whole("actions", actions, high=1000)
        self.noise = number("noise", noise, low=0)
        rng = np.random.default_rng(whole("instance", instance, low=0))
        drift = np.eye(states) + 0.3 * rng.standard_normal((states, states)) / np.sqrt(states)
        self.A = 0.9 * drift / np.abs(np.linalg.eigvals(drift)).max()
        inputs = rng.standard_normal((states, self.action_dim))
        self.B = 0.5 * inputs / np.linalg.norm(inputs, axis=0)
        self.high = np.ones(states + self.action_dim)
        self.low = -self.high
        self.x0 = 0.8 * np.vstack([np.eye(states), -np.eye(states)])

    def disturbances(self, count: int, rng: Generator) -> Array:
        return rng.normal(0.0, self.noise, (count, len(self.A)))

    def step(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array]:
        costs = STATE_COST * np.einsum("ij,ij->i", states, states)
        costs += ACTION_COST * np.einsum("ij,ij->i", actions, actions)
        next_states = states @ self.A.T
        next_states += actions @ self.B.T
        next_states += noise
        return next_states, costs

    def optimum(self, gamma: float = System.gamma) -> tuple[Array, float]:
        """The best gain K of u = Kx, and its untruncated cost from `x0`, by the Riccati equation."""
        from scipy.linalg import solve_discrete_are

        drift, inputs = np.sqrt(gamma) * self.A, np.sqrt(gamma) * self.B
        effort = ACTION_COST * np.eye(self.action_dim)
        value = solve_discrete_are(drift, inputs, STATE_COST * np.eye(len(drift)), effort)
        gain = -np.linalg.solve(effort + inputs.T @ value @ inputs, inputs.T @ value @ drift)
        from_start = np.einsum("ij,jk,ik->i", self.x0, value, self.x0).mean()
        return gain, float(from_start + gamma / (1 - gamma) * self.noise**2 * np.trace(value))
