"""Normalised radial basis functions."""

import math
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from stitchrl.core.arrays import Array
from stitchrl.core.errors import positive, whole
from stitchrl.policies.base import Policy, matrix


class RBFPolicy(Policy):
    """u = Σ w_k φ_k / Σ φ_k, with φ_k = exp(-‖x - c_k‖² / 2·width²). θ is the (units, dim u) weights.

    Dividing by Σ φ_k makes w_k the action near c_k, also far from every centre.
    """

    family = "rbf"

    def __init__(self, weights: ArrayLike, centers: ArrayLike, width: float, **shared: Any) -> None:
        centers = matrix("centers", centers, "(units, dim x)")
        units, state_dim = centers.shape
        weights = matrix("weights", weights, "(units, dim u)", rows=units)
        constants = {"width": np.array(positive("width", width)), "centers": centers}
        super().__init__({"weights": weights}, state_dim, weights.shape[1], units=units, constants=constants, **shared)

    @classmethod
    def initial(
        cls, states: Array, action_dim: int, rng: Generator, centers: int = 16, width: float | None = None
    ) -> dict[str, Any]:
        """Centres by k-means; the default width is the states' root-mean-square distance from them."""
        count = whole("centers", centers, high=4096)
        points = states[rng.choice(len(states), count, replace=count > len(states))]
        for _ in range(20):
            gaps = (points**2).sum(axis=1) - 2 * states @ points.T
            owner = gaps.argmin(axis=1)
            for k in np.unique(owner):
                points[k] = states[owner == k].mean(axis=0)
        if width is None:
            width = float(np.sqrt(((states - points[owner]) ** 2).sum(axis=1).mean()))
            width = width if width > 1e-9 else 1.0
        return {"weights": np.zeros((count, action_dim)), "centers": points, "width": width}

    def _fit(self, inputs: Array, targets: Array) -> Array:
        centers = self.constants["centers"]
        logits = (inputs @ centers.T - (centers**2).sum(axis=1) / 2) / self.constants["width"] ** 2
        weights = np.exp(logits - logits.max(axis=1, keepdims=True))
        return self._regress(weights / weights.sum(axis=1, keepdims=True), targets).ravel()

    @staticmethod
    def kernel(theta: Any, constants: Any, sizes: Any, x: Any, u: Any, work: Any) -> None:
        state_dim, action_dim, units = sizes[0], sizes[1], sizes[2]
        closest = math.inf
        for k in range(units):
            squared = 0.0
            for j in range(state_dim):
                squared += (x[j] - constants[1 + k * state_dim + j]) ** 2
            work[k] = squared / (2 * constants[0] ** 2)
            closest = min(closest, work[k])
        mass = 0.0
        for k in range(units):
            work[k] = math.exp(closest - work[k])
            mass += work[k]
        for i in range(action_dim):
            total = 0.0
            for k in range(units):
                total += theta[k * action_dim + i] * work[k]
            u[i] = total / mass
