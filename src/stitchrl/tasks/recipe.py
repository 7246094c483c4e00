"""The settings of `experiment=from_log`."""

from stitchrl.core.defaults import defaults_of
from stitchrl.core.errors import number, whole

_DEFAULTS = defaults_of("experiment", "from_log")["recipe"]


class Recipe:
    """restarts: independent searches, each from its own clone.
    steps: the most stitching steps of each, unless `algorithm.iterations` is set; three times that under a risk limit.
    far_limit: the largest share of a policy's steps that may lie off the data.
    least_variation: below this share of their spread, the logged actions count as fixed by the state.
    """

    def __init__(
        self,
        restarts: int = _DEFAULTS["restarts"],
        steps: int = _DEFAULTS["steps"],
        far_limit: float = _DEFAULTS["far_limit"],
        least_variation: float = _DEFAULTS["least_variation"],
    ) -> None:
        self.restarts, self.steps = whole("restarts", restarts, high=1000), whole("steps", steps)
        self.far_limit = number("far_limit", far_limit, 0, 1)
        self.least_variation = number("least_variation", least_variation, low=0)
