"""The ask-and-tell interface of a search algorithm."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.random import Generator

from stitchrl.core.arrays import Array
from stitchrl.core.errors import InputError, whole
from stitchrl.search.projections import Projection

# Arrays and numbers by name, with the iterate under "theta". It is all that a checkpoint must store.
State = dict[str, Any]


class Algorithm(ABC):
    """Asks for points and is told their costs. It keeps nothing between calls but the state that it returns.

    A subclass sets `iterations`, and writes `ask` and `tell`. The search checks what these return.
    """

    iterations: int

    def init(self, theta: Array) -> State:
        return {"theta": theta}

    @abstractmethod
    def ask(self, state: State, t: int, rng: Generator) -> tuple[Array, Any]:
        """Points (k, N) to score at iteration t ≥ 1, and a memo for `tell`.

        The first point should be state["theta"], where the curves and any risk limit are read. If it is not,
        the search scores θ as well, and `tell` gets only the costs that were asked for.
        """

    @abstractmethod
    def tell(self, state: State, t: int, memo: Any, costs: Array, project: Projection) -> State:
        """The next state, given the k points' costs. Its "theta" should have passed through `project`."""

    def answer(self, state: State) -> Array:
        return state["theta"]

    def finished(self, state: State) -> bool:
        """Whether to stop before `iterations`."""
        return False


def check_algorithm(algorithm: Algorithm) -> None:
    if not hasattr(algorithm, "iterations"):
        raise InputError(f"{type(algorithm).__name__} needs the attribute iterations. Set it in __init__")
    whole("iterations", algorithm.iterations, low=0)


def checked_question(algorithm: Algorithm, asked: Any, size: int) -> tuple[Array, Any]:
    is_pair = isinstance(asked, tuple | list) and len(asked) == 2
    if not is_pair or (points := np.asarray(asked[0], float)).ndim != 2 or points.shape[1] != size or not len(points):
        raise InputError(f"{type(algorithm).__name__}.ask must return (points, memo), with points of shape (k, {size})")
    return points, asked[1]


def checked_state(algorithm: Algorithm, method: str, state: Any, size: int) -> State:
    if not isinstance(state, dict) or np.shape(state.get("theta", ())) != (size,):
        raise InputError(f'{type(algorithm).__name__}.{method} must return a dict whose "theta" has shape ({size},)')
    return state
