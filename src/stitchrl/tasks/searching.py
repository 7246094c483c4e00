"""How a task sets up a search, and how it is run."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from stitchrl.core.arrays import Array
from stitchrl.core.progress import Progress, advance
from stitchrl.estimators.base import Objective
from stitchrl.search import MCPG, Algorithm, Criterion, RiskLimit, Search, SearchResult
from stitchrl.search.projections import Projection

BATCH_STREAM, POLICY_STREAM, SEARCH_STREAM = range(3)


def stream(seed: int, purpose: int) -> Generator:
    """Each purpose has its own random numbers, so that all algorithms see the same batch for one seed."""
    return np.random.default_rng([seed, purpose])


class Optimiser(NamedTuple):
    algorithm: Algorithm
    projection: Projection
    criterion: Criterion

    @property
    def limit(self) -> RiskLimit | None:
        return self.criterion if isinstance(self.criterion, RiskLimit) else None

    def search(self, objective: Objective, theta0: Array, rng: Generator) -> Search:
        return Search(objective, theta0, self.algorithm, rng, self.projection, self.criterion)


def unsearched(theta: Array, returns: Array, criterion: Criterion) -> SearchResult:
    """The record of a search that takes no step from θ, whose trajectories cost `returns`."""

    def known(thetas: Array, iteration: int) -> Array:
        return np.tile(returns, (len(thetas), 1))

    return Search(known, theta, MCPG(iterations=0), np.random.default_rng(0), criterion=criterion).run()


@dataclass
class Runner:
    """Runs searches. Nothing here changes a result. The command line's subclass adds checkpoints."""

    threads: int = 1
    progress: Progress = field(default_factory=Progress)

    def run(self, name: str, search: Search, share: float = 1.0) -> SearchResult:
        """`share` is this search's part of the present phase."""
        self.resume(name, search)
        self.advance(name, search, search.algorithm.iterations, share)
        return search.result()

    def advance(self, name: str, search: Search, until: int, share: float) -> None:
        steps = max(1, until - search.t)
        first = search.t

        def after_step(search: Search) -> None:
            self.keep(name, search)
            advance(share / steps)

        search.advance(until, after_step)
        advance(share * (1 - (search.t - first) / steps))

    def resume(self, name: str, search: Search) -> None:
        """Bring the search to where an earlier attempt stopped."""

    def keep(self, name: str, search: Search) -> None:
        """Called after each iteration."""
