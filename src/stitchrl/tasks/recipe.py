"""The settings of `experiment=from_log`."""

from stitchrl.core.defaults import defaults_of
from stitchrl.core.errors import ArgumentError, InputError, number, whole

DEFAULTS = defaults_of("experiment", "from_log")["recipe"]


class Recipe:
    """restarts: the most independent searches, each from its own start.
    steps: the most stitching steps of each, unless `algorithm.iterations` is set; three times that under a risk limit.
    far_limit: the largest share of a policy's steps that may lie off the data.
    least_variation: below this share of their spread, the logged actions count as fixed by the state.

    A log with set points uses `restarts` and these three:

    move_penalty: λ in the cost (set point - state)² + λ·(the action's change)². If None, it is derived.
    max_sensitivity: the most that the peak sensitivity Ms may be. Lower is more robust, and slower.
    max_overshoot: the most overshoot after a set-point step, as a share of the step. If None, there is no limit.
    """

    def __init__(
        self,
        restarts: int = DEFAULTS["restarts"],
        steps: int = DEFAULTS["steps"],
        far_limit: float = DEFAULTS["far_limit"],
        least_variation: float = DEFAULTS["least_variation"],
        move_penalty: float | None = DEFAULTS["move_penalty"],
        max_sensitivity: float = DEFAULTS["max_sensitivity"],
        max_overshoot: float | None = DEFAULTS["max_overshoot"],
    ) -> None:
        self.restarts, self.steps = whole("restarts", restarts, high=1000), whole("steps", steps)
        self.far_limit = number("far_limit", far_limit, 0, 1)
        self.least_variation = number("least_variation", least_variation, low=0)
        self.move_penalty = None if move_penalty is None else number("move_penalty", move_penalty, low=0)
        self.max_sensitivity = number("max_sensitivity", max_sensitivity)
        if self.max_sensitivity <= 1:
            raise ArgumentError("max_sensitivity", f"must be above 1, and is usually 1.4 to 2, not {max_sensitivity!r}")
        self.max_overshoot = None if max_overshoot is None else number("max_overshoot", max_overshoot, low=0)
        if self.max_overshoot is not None and self.max_overshoot >= 1:
            hint = f"For {self.max_overshoot:g}%, give {self.max_overshoot / 100:g}"
            raise ArgumentError("max_overshoot", f"is a share of the step, so it must be below 1. {hint}")

    def refuse_loop_keys(self) -> None:
        """For a log with no set point, where they would do nothing."""
        for key in ("move_penalty", "max_sensitivity", "max_overshoot"):
            if getattr(self, key) != DEFAULTS[key]:
                raise InputError(f"recipe.{key} is for a loop. Give dataset.setpoint, or drop it")
