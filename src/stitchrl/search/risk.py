"""What the search minimises, given each trajectory's cost."""

import copy
import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.core.errors import ArgumentError, InputError, flag, number, positive
from stitchrl.search.schedule import ScheduleLike, as_schedule

LARGEST_VIOLATION = 3.0  # in units of the risk; one wild iterate must not throw λ to its cap
BOOTSTRAP_DRAWS = 400  # which put a standard error within a twentieth
TAIL_SAMPLES = 5  # the fewest trajectories in a tail that say anything about it


class Criterion(ABC):
    """Turns trajectory costs into one number for each point, and may adapt a multiplier λ."""

    wanted_trajectories = 0  # used where the user names no number

    @abstractmethod
    def values(self, returns: Array, multiplier: float) -> Array:
        """The objective (k,) of k points, from their trajectory costs (k, p)."""

    def next_multiplier(self, returns: Array, multiplier: float, t: int) -> float:
        """λ(t+1), given the trajectory costs (p,) at θ(t)."""
        return multiplier


class Neutral(Criterion):
    """The mean cost Ĵ."""

    def __init__(self, alpha: None = None) -> None:
        if alpha is not None:
            raise ArgumentError("alpha", "limits nothing under risk=neutral. Add risk=variance, value_at_risk or cvar")

    def values(self, returns: Array, multiplier: float) -> Array:
        return returns.sum(axis=1) / returns.shape[1]


class RiskLimit(Criterion):
    """Least Ĵ subject to risk ≤ α, by descent on L = Ĵ + λ(risk - α) and slower ascent on λ.

    alpha: the limit; by default the starting policy's own risk.
    step: b(t) of λ ← Γ(λ + b(t)(risk - α)). The default, 10(λ + λ₀) / (unit·(t + 10)·ln(t + 10)),
        is slower than 1/t and works in any units of cost.
    lambda_max: Γ projects λ to [0, lambda_max]; by default 1000 λ₀.
    tolerance: the excess, in units of the risk, that still counts as meeting the limit.
    fallback: if the last iterate breaks the limit, answer with the latest one that met it.
    """

    name: ClassVar[str]
    margin: ClassVar[float] = 0.0  # how far inside the limit λ aims, in units of the risk
    unit = 1.0  # the size of a typical violation
    typical_multiplier = 0.5  # λ₀

    def __init__(
        self,
        alpha: float | None = None,
        step: ScheduleLike | None = None,
        lambda_max: float | None = None,
        tolerance: float = 0.05,
        fallback: bool = True,
    ) -> None:
        self.alpha = math.nan if alpha is None else number("alpha", alpha)
        self.step = None if step is None else as_schedule("step", step)
        self.lambda_max = math.nan if lambda_max is None else positive("lambda_max", lambda_max)
        self.tolerance, self.fallback = number("tolerance", tolerance, low=0), flag("fallback", fallback)
        self.wanted_trajectories = max(200, 2 * self.least_trajectories)

    @property
    @abstractmethod
    def least_trajectories(self) -> int:
        """Below this the risk is too poorly estimated to trust."""

    @abstractmethod
    def measure(self, returns: Array) -> Any:
        """The risk of trajectory costs, along the last axis."""

    def check(self, trajectories: int) -> None:
        """Refuse a number of trajectories for which the risk is not defined."""

    def calibrated(self, returns: Array) -> Self:
        """A copy with every default filled in from the starting policy's trajectory costs (p,)."""
        self.check(len(returns))
        other = copy.copy(self)
        if math.isnan(other.alpha):
            other.alpha = float(self.measure(returns))
        other.unit, other.typical_multiplier = other._scales(returns)
        if math.isnan(other.lambda_max):
            other.lambda_max = 1000 * other.typical_multiplier
        return other

    def _scales(self, returns: Array) -> tuple[float, float]:
        spread = max(float(returns.std()), 0.1 * abs(self.alpha - returns.mean()), 1e-9 * abs(self.alpha))
        return spread or 1.0, 0.5

    def values(self, returns: Array, multiplier: float) -> Array:
        # Without -λα, as in the paper's updates: it cancels in every difference.
        return returns.mean(axis=1) + multiplier * self.measure(returns)

    def next_multiplier(self, returns: Array, multiplier: float, t: int) -> float:
        excess = float(self.measure(returns)) - self.alpha + self.margin * self.unit
        if self.step is None:
            violation = min(max(excess / self.unit, -LARGEST_VIOLATION), LARGEST_VIOLATION)
            change = 10 / ((t + 10) * math.log(t + 10)) * (multiplier + self.typical_multiplier) * violation
        else:
            change = self.step(t) * excess
        return min(max(multiplier + change, 0.0), self.lambda_max)

    def standard_error(self, returns: Array, independent: float) -> float:
        """Of the risk of these costs (p,), which are worth so many `independent` ones. By the bootstrap."""
        draws = np.random.default_rng(0).choice(returns, (BOOTSTRAP_DRAWS, max(2, round(independent))))
        return float(self.measure(draws).std())

    def allows(self, risk: Any) -> Any:
        return risk <= self.alpha + self.tolerance * self.unit

    def report(self, returns: Array) -> dict[str, Any]:
        risk = float(self.measure(returns))
        return {"measure": self.name, "value": risk, "limit": self.alpha, "met": bool(self.allows(risk))}


class Variance(RiskLimit):
    """V̂ ≤ α: the paper's risk-sensitive MCPG and MCPN. The unit of risk is α."""

    name = "variance"
    least_trajectories = 30

    def __init__(self, alpha: float | None = None, **lagrangian: Any) -> None:
        super().__init__(alpha if alpha is None else positive("alpha", alpha), **lagrangian)

    def measure(self, returns: Array) -> Any:
        return returns.var(axis=-1, ddof=1)

    def check(self, trajectories: int) -> None:
        if trajectories < 2:
            raise InputError("a variance needs at least 2 trajectories. Raise estimator.trajectories")

    def _scales(self, returns: Array) -> tuple[float, float]:
        unit = max(self.alpha, (1e-9 * float(returns.mean())) ** 2) or 1.0
        return unit, 0.25 / math.sqrt(max(unit, float(self.measure(returns))))


class ValueAtRisk(RiskLimit):
    """The paper's (b, c) criterion: Ĵ if at most a share c of the trajectories cost more than b, else +∞.

    That holds exactly when the (1 - c) quantile is at most b. The quantile is finite everywhere and has
    a slope, so the search limits it instead. `alpha` is another name for b.
    """

    name = "value_at_risk"
    margin = 0.05

    def __init__(self, b: float | None = None, c: float = 0.1, alpha: float | None = None, **lagrangian: Any) -> None:
        if b is not None and alpha is not None and b != alpha:
            raise ArgumentError("b", "and alpha name the same limit. Give only one")
        if not 0 <= number("c", c) < 1:
            raise ArgumentError("c", f"must be at least 0 and below 1, not {c!r}")
        self.c = float(c)
        super().__init__(alpha if b is None else number("b", b), tolerance=0.0, **lagrangian)

    @property
    def least_trajectories(self) -> int:
        return math.ceil(TAIL_SAMPLES / self.c) if self.c else 100

    def measure(self, returns: Array) -> Any:
        return value_at_risk(returns, self.c)

    def exact(self, returns: Array) -> float:
        return math.inf if (returns > self.alpha).mean() > self.c else float(returns.mean())

    def report(self, returns: Array) -> dict[str, Any]:
        share = float((returns > self.alpha).mean())
        return super().report(returns) | {"c": self.c, "share_over_b": share, "criterion": self.exact(returns)}


class CVaR(RiskLimit):
    """The mean cost of the worst `tail` of the trajectories is at most α."""

    name = "cvar"
    margin = 0.02

    def __init__(self, alpha: float | None = None, tail: float = 0.1, **lagrangian: Any) -> None:
        self.tail = number("tail", positive("tail", tail), 0, 1)
        super().__init__(alpha, **lagrangian)

    @property
    def least_trajectories(self) -> int:
        return math.ceil(TAIL_SAMPLES / self.tail)

    def measure(self, returns: Array) -> Any:
        return tail_mean(returns, self.tail)

    def report(self, returns: Array) -> dict[str, Any]:
        return super().report(returns) | {"tail": self.tail}


def value_at_risk(returns: Array, share: float) -> Any:
    """The least b that at most `share` of the costs exceed."""
    count = returns.shape[-1]
    # Compared as the criterion compares, since ⌊share·count⌋ can round the other way.
    allowed = np.count_nonzero(np.arange(1, count) / count <= share)
    return np.sort(returns)[..., count - 1 - allowed]


def tail_mean(returns: Array, share: float) -> Any:
    """The mean of the highest `share` of the costs; the one on the edge counts in part."""
    mass = share * returns.shape[-1]
    weights = np.clip(mass - np.arange(returns.shape[-1]), 0, 1)[::-1]
    return (np.sort(returns) * weights).sum(axis=-1) / mass
