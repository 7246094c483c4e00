"""What a task is given, and what it hands back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from numpy.random import Generator

from stitchrl.core.arrays import Array
from stitchrl.data import Batch
from stitchrl.data.systems import System
from stitchrl.estimators import Backtest, Estimator, Lemmas
from stitchrl.policies import Policy
from stitchrl.search import Algorithm, Criterion, Search, SearchResult
from stitchrl.search.projections import Projection
from stitchrl.tasks.recipe import Recipe


@dataclass
class Problem:
    seed: int
    batch: Batch
    system: System | None  # only ever used to score the answer
    estimator: Estimator
    policy: Policy
    algorithm: Algorithm
    projection: Projection
    criterion: Criterion
    rng: Generator
    settings: dict[str, Any] = field(default_factory=dict)  # config values that were derived, by key
    lemmas: Lemmas = field(default_factory=Lemmas)
    recipe: Recipe | None = None
    given: dict[str, Any] = field(default_factory=dict)  # the estimator's settings, None where nobody chose one
    # What a recipe's restarts draw their policies from, simplest first. Empty if the user gave θ₀.
    families: list[Callable[[Generator], Policy]] = field(default_factory=list)
    threads: int = 1
    # Runs a named search to its end. The command line adds progress and checkpoints here.
    drive: Callable[[str, Search], SearchResult] = lambda name, search: search.run()


class Evidence(NamedTuple):
    """What a run's report draws."""

    logged: Array  # (m, dim): some of the log's (x, u)
    stitched: Array  # (p, T, dim): some of the policy's trajectories
    backtest: Backtest


@dataclass
class Outcome:
    policy: Policy
    result: dict[str, Any]  # the fields of result.json
    history: dict[str, Array]  # the columns of history.csv
    evidence: Evidence | None = None
