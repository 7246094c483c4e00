"""What a task is given, and what it hands back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from numpy.random import Generator

from stitchrl.core.arrays import Array
from stitchrl.data import Batch
from stitchrl.data.systems import System
from stitchrl.estimators import Estimator, Lemmas
from stitchrl.policies import Policy
from stitchrl.search import Algorithm, Criterion, Search, SearchResult
from stitchrl.search.projections import Projection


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
    # Runs a named search to its end. The command line adds progress and checkpoints here.
    drive: Callable[[str, Search], SearchResult] = lambda name, search: search.run()


@dataclass
class Outcome:
    policy: Policy
    result: dict[str, Any]  # the fields of result.json
    history: dict[str, Array]  # the columns of history.csv
