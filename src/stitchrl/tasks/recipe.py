"""The settings of `experiment=from_log`."""

from stitchrl.core.errors import number, whole


class Recipe:
    """restarts: independent searches, each from its own clone.
    steps: the most stitching steps of each, unless `algorithm.iterations` is set; three times that under a risk limit.
    far_limit: the largest share of a policy's steps that may lie off the data.
    least_variation: below this share of their spread, the logged actions count as fixed by the state.
    """

    def __init__(
        self, restarts: int = 4, steps: int = 7_000_000, far_limit: float = 0.3, least_variation: float = 0.05
    ) -> None:
        self.restarts, self.steps = whole("restarts", restarts, high=1000), whole("steps", steps)
        self.far_limit = number("far_limit", far_limit, 0, 1)
        self.least_variation = number("least_variation", least_variation, low=0)
