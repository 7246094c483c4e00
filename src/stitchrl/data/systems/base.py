"""What a simulator must provide, and the batches that follow from it."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.random import Generator

from stitchrl.core.arrays import Array
from stitchrl.core.errors import ArgumentError, choice, whole
from stitchrl.data.batch import Batch
from stitchrl.data.limits import MAX_ROWS, check_size


class System(ABC):
    """x' = f(x, u, w) and c(x, u, w), with the control problem that goes with them."""

    low: Array  # the box that batches cover: state coordinates, then action coordinates
    high: Array
    action_dim: int = 1
    x0: Array  # (starts, dim x)
    gamma: float = 0.95
    horizon: int | None = None
    action_bounds: tuple[float, float] | None = None
    theta_range: tuple[float, float] = (-10.0, 10.0)  # the box Θ
    theta0: float | None = None  # where a linear policy starts

    @abstractmethod
    def disturbances(self, count: int, rng: Generator) -> Array:
        """`count` draws of w."""

    @abstractmethod
    def step(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array]:
        """Next states (m, dim x) and costs (m,)."""

    def is_terminal(self, next_states: Array) -> Array:
        return np.zeros(len(next_states), bool)

    def observe(self, coordinates: Array) -> Array:
        """The states at these coordinates of the box."""
        return coordinates

    def sample(self, n: int, design: str, rng: Generator) -> Batch:
        """A batch on a `grid` of at most n points, or at n `random` points of the box."""
        n = whole("n", n, high=MAX_ROWS)
        check_size(n, len(self.low))
        if choice("design", design, ("grid", "random")) == "grid":
            points = self._grid(n)
        else:
            points = rng.uniform(self.low, self.high, (n, len(self.low)))
        states = self.observe(points[:, : -self.action_dim].copy())
        actions = points[:, -self.action_dim :].copy()
        del points
        next_states, costs = self.step(states, actions, self.disturbances(len(states), rng))
        return Batch(states, actions, costs, next_states, self.is_terminal(next_states), starts=self.x0)

    def _grid(self, n: int) -> Array:
        """The paper's grid: σ = ⌊n^(1/d)⌋ points an axis, from `low` to one step short of `high`."""
        dim = len(self.low)
        side = round(n ** (1 / dim))
        side -= side**dim > n
        if side < 2:
            raise ArgumentError("n", f"must be at least {2**dim} for a grid in {dim} dimensions, not {n}")
        return self.low + (self.high - self.low) * np.indices((side,) * dim).reshape(dim, -1).T / side
