"""Classes that a user might write."""

import numpy as np

from stitchrl import Policy
from stitchrl.search import Algorithm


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
