"""What the user chose. It loads no compiled code, so that a bad config is reported at once."""

from typing import NamedTuple

from stitchrl.estimators import Counterfactual
from stitchrl.policies import PIDPolicy
from stitchrl.tasks.recipe import Recipe
from stitchrl.tasks.searching import Optimiser


class LoopSettings(NamedTuple):
    recipe: Recipe
    estimator: Counterfactual
    policy: PIDPolicy  # the columns and bounds, and a start for the search if it has a gain
    optimiser: Optimiser
    derivative: bool = True  # whether the answer may have such a term
    feedforward: bool = True
