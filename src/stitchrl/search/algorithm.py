"""The ask-and-tell interface of a search algorithm."""

from abc import ABC, abstractmethod
from typing import Any

from numpy.random import Generator

from stitchrl.core.arrays import Array
from stitchrl.search.projections import Projection

# Arrays and numbers by name, with the iterate under "theta". It is all that a checkpoint must store.
State = dict[str, Any]


class Algorithm(ABC):
    """Asks for points and is told their costs. It keeps nothing between calls but the state that it returns."""

    iterations: int

    def init(self, theta: Array) -> State:
        return {"theta": theta}

    @abstractmethod
    def ask(self, state: State, t: int, rng: Generator) -> tuple[Array, Any]:
        """Points (k, N) to score at iteration t ≥ 1, θ itself first, and a memo for `tell`."""

    @abstractmethod
    def tell(self, state: State, t: int, memo: Any, costs: Array, project: Projection) -> State:
        """The next state, given the k points' costs."""

    def answer(self, state: State) -> Array:
        return state["theta"]

    def finished(self, state: State) -> bool:
        """Whether to stop before `iterations`."""
        return False
