"""Signs that a search's answer is no controller, though its cost is a number."""

import numpy as np

from stitchrl.core.arrays import Array, some
from stitchrl.data import Batch
from stitchrl.policies import Policy
from stitchrl.search.projections import Projection

NUDGE = 1e-6  # of θ's size
MOST_NUDGED = 200  # coordinates
SAMPLED_STATES = 500
STUCK_SHARE = 0.98  # of the states, at which an action is the same


def symptoms(policy: Policy, projection: Projection, batch: Batch) -> list[str]:
    found = []
    if _is_on_its_bound(policy.theta, projection):
        found.append(
            "θ ended on the edge of its allowed set, so it may not be an optimum. Try a smaller algorithm.step, "
            "or a wider projection."
        )
    for name, actions in zip(policy.schema.action, policy(some(batch.states, SAMPLED_STATES)).T, strict=True):
        if np.mean(actions == np.median(actions)) >= STUCK_SHARE:
            found.append(f"The action {name} is constant at {np.median(actions) + 0:g} over the logged states.")
    return found


def _is_on_its_bound(theta: Array, projection: Projection) -> bool:
    """Whether Γ takes back some of a small move between two coordinates, or along one."""
    size = NUDGE * max(1.0, float(abs(theta).max()))

    def is_blocked(move: Array) -> bool:
        return bool(abs(projection(theta + size * move) - theta - size * move).max() > size / 1000)

    axes = [np.arange(len(theta)) == j for j in some(np.arange(len(theta)), MOST_NUDGED)]
    if is_blocked(np.ones(len(theta))) and is_blocked(-np.ones(len(theta))) and len(theta) > 1:
        # Either a corner, or a set such as the simplex whose sum is fixed, where only a trade is a move at all.
        trades = [axis - np.roll(axis, 1) * 1.0 for axis in axes]
        return any(is_blocked(sign * trade) for trade in trades for sign in (1, -1))
    return any(is_blocked(sign * axis) for axis in axes for sign in (1.0, -1.0))
