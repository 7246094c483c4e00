"""What the user chose. It loads no compiled code, so that a bad config is reported at once."""

from collections.abc import Sequence
from typing import NamedTuple

from stitchrl.core.arrays import Array
from stitchrl.estimators import MFMC
from stitchrl.policies import Policy
from stitchrl.tasks.from_log.cloning import Family
from stitchrl.tasks.recipe import Recipe
from stitchrl.tasks.searching import Optimiser


class Given(NamedTuple):
    """The estimator's settings that the user or a built-in system chose. The log decides those that are None."""

    horizon: int | None = None
    gamma: float | None = None
    trajectories: int | None = None
    x0: Array | None = None


class Settings(NamedTuple):
    recipe: Recipe
    estimator: MFMC  # on the whole log
    given: Given
    policies: Policy | Sequence[Family]  # the user's own start, or the families to clone, simplest first
    optimiser: Optimiser
