"""The interface that every estimator offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stitchrl.core.arrays import Array, finite
from stitchrl.core.errors import ArgumentError, InputError, number, whole
from stitchrl.policies import PIDPolicy, Policy

AnyPolicy = Policy | Callable[[Array], Any]
# Takes k parameter vectors (k, N) and the iteration; gives each one's p trajectory costs (k, p).
Objective = Callable[[Array, int], Array]


@dataclass(frozen=True)
class Estimate:
    """`returns` is each trajectory's discounted cost (p,).

    Stitching also gives, for each step (p, T), the row used and its distance from the query.
    After a terminal transition these are -1 and 0.
    """

    returns: Array
    indices: Array | None = None
    distances: Array | None = None

    @property
    def mean(self) -> float:
        return float(self.returns.mean())

    @property
    def variance(self) -> float:
        """The sample variance of `returns`; NaN for a single trajectory."""
        return float(self.returns.var(ddof=1)) if len(self.returns) > 1 else math.nan

    @property
    def standard_error(self) -> float:
        return math.sqrt(self.variance / len(self.returns))


class Estimator(ABC):
    """Scores policies by `trajectories` runs of `horizon` steps, spread evenly over the states `x0`."""

    trajectories: int
    threads = 1  # that an objective may use

    def __init__(self, state_dim: int, action_dim: int, x0: ArrayLike, gamma: float, horizon: int | None) -> None:
        self.state_dim, self.action_dim = state_dim, action_dim
        self.gamma = discount(gamma)
        if horizon is None and self.gamma == 1:
            raise ArgumentError("horizon", "is needed when gamma is 1")
        self.horizon = round(1 / (1 - self.gamma)) if horizon is None else whole("horizon", horizon)
        starts = finite("x0", x0)
        if starts.ndim < 2 and (state_dim == 1 or starts.size == state_dim):
            starts = starts.reshape(-1, state_dim)
        if starts.ndim != 2 or starts.shape[1] != state_dim or not len(starts):
            raise ArgumentError(
                "x0", f"must be one state of {state_dim} numbers or a list of such, not shape {starts.shape}"
            )
        self.x0 = starts.copy()

    @abstractmethod
    def evaluate(self, policy: AnyPolicy) -> Estimate:
        """The cost of a built-in policy, or of any callable from (m, dim x) to (m, dim u)."""

    @abstractmethod
    def objective(self, policy: Policy) -> Objective:
        """The trajectory costs of `policy`'s family as a function of θ. Non-finite costs come back as NaN."""

    @property
    def settings(self) -> dict[str, Any]:
        """What it works with, defaults filled in."""
        return {"gamma": self.gamma, "horizon": self.horizon, "trajectories": self.trajectories}

    def widen(self, wanted: int) -> None:
        """Use `wanted` trajectories if that is more than now, as far as there is room."""
        self.trajectories = max(self.trajectories, wanted)

    def prepare(self) -> None:  # noqa: B027 (optional)
        """Do now the set-up that the first evaluation would do, so that copies of this estimator share it."""

    def check_fit(self, policy: AnyPolicy) -> None:
        if not callable(policy):
            raise InputError(f"the policy must be callable, not {type(policy).__name__}")
        if isinstance(policy, PIDPolicy):
            raise InputError("a PID is scored by replaying its loop. Use experiment=from_log with dataset.setpoint")
        expected = self.state_dim, self.action_dim
        if isinstance(policy, Policy) and (policy.state_dim, policy.action_dim) != expected:
            raise InputError(
                f"the policy maps {policy.state_dim} state to {policy.action_dim} action dimensions, "
                f"but the data has {self.state_dim} and {self.action_dim}"
            )


def discount(gamma: float) -> float:
    if not 0 < number("gamma", gamma) <= 1:
        raise ArgumentError("gamma", f"must be above 0 and at most 1, not {gamma!r}")
    return float(gamma)


def require_finite(returns: Array) -> Array:
    if not np.isfinite(returns).all():
        raise InputError("the policy led to a non-finite action, state or cost. Bound its actions or shrink θ")
    return returns
