"""What the search minimises, given each trajectory's cost."""

from abc import ABC, abstractmethod

from stitchrl.core.arrays import Array


class Criterion(ABC):
    """Turns trajectory costs into one number for each point, and may adapt a multiplier λ."""

    @abstractmethod
    def values(self, returns: Array, multiplier: float) -> Array:
        """The objective (k,) of k points, from their trajectory costs (k, p)."""

    def next_multiplier(self, returns: Array, multiplier: float, t: int) -> float:
        """λ(t+1), given the trajectory costs (p,) at θ(t)."""
        return multiplier


class Neutral(Criterion):
    """The mean cost Ĵ."""

    def values(self, returns: Array, multiplier: float) -> Array:
        return returns.sum(axis=1) / returns.shape[1]
