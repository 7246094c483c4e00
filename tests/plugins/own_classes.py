"""Classes that a user might write."""

import os

import numpy as np

from stitchrl import Policy
from stitchrl.search import MCPG, Algorithm


class RandomSearch(Algorithm):
    def __init__(self, iterations, radius):
        self.iterations, self.radius = iterations, radius

    def ask(self, state, t, rng):
        points = state["theta"] + self.radius * np.outer([0, 1], rng.normal(size=len(state["theta"])))
        return points, points

    def tell(self, state, t, memo, costs, project):
        return {"theta": project(memo[costs.argmin()])}


class CubicPolicy(Policy):
    family = "cubic"

    def __init__(self, weight, **shared):
        super().__init__({"weight": np.array(weight, float)}, 1, 1, **shared)

    @classmethod
    def initial(cls, states, action_dim, rng):
        return {"weight": [0.0]}

    @staticmethod
    def kernel(theta, constants, sizes, x, u, work):
        u[0] = theta[0] * x[0] ** 3


class Troubled(MCPG):
    """Fails in the way that a test asks for."""

    def __init__(self, trouble, **options):
        super().__init__(**options)
        self.trouble = trouble

    def tell(self, state, t, memo, costs, project):
        if self.trouble == "raise":
            raise RuntimeError("out of luck")
        if self.trouble == "die":
            os._exit(9)
        return super().tell(state, t, memo, costs, project)
