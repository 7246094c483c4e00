"""What a task is given, and what it hands back."""

from dataclasses import dataclass, field
from typing import Any

from numpy.random import Generator

from stitchrl.core.arrays import Array
from stitchrl.data import Batch
from stitchrl.data.systems import System
from stitchrl.estimators import Estimator
from stitchrl.policies import Policy
from stitchrl.search import Algorithm, Criterion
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


@dataclass
class Outcome:
    policy: Policy
    result: dict[str, Any]  # the fields of result.json
    history: dict[str, Array]  # the columns of history.csv
