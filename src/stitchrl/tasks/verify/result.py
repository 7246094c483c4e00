"""What was found of a change of tuning, in the log's units and time."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from stitchrl.policies.forms import Numbers
from stitchrl.tasks.retune.checks import LEAST_SAVING

BETTER, WORSE, UNCLEAR = "better", "worse", "unclear"


class Saving(NamedTuple):
    """A share of the old tuning's cost, with its 95% interval. It is negative if the new tuning costs more."""

    share: float = math.nan
    interval: tuple[float, float] = (math.nan, math.nan)

    def is_opposed_by(self, other: "Saving") -> bool:
        return self.share * other.share < 0 and abs(other.share) >= LEAST_SAVING

    def __str__(self) -> str:
        low, high = self.interval
        if self.share < 0:
            return f"{-self.share:.0%} more (95% interval {-high:.0%} to {-low:.0%})"
        return f"{self.share:.0%} less (95% interval {low:.0%} to {high:.0%})"


class LoopChange(NamedTuple):
    """Each pair is (before, after)."""

    state: str
    labels: tuple[str, ...]  # of a tuning's three numbers
    tunings: tuple[Numbers | None, Numbers | None]  # in the block's form; None where the log does not show it
    rms_errors: tuple[float, float]  # as logged, so each under its own day's loads
    direction: tuple[str, str] | None = None  # the block's name for direct or reverse action, and its word


@dataclass(frozen=True, kw_only=True)
class Findings:
    reasons: list[str]  # the one that decides comes first
    move_penalty: float
    verdict: str = UNCLEAR
    saving: Saving = field(default_factory=Saving)
    loops: list[LoopChange] = field(default_factory=list)
    tuning_changed: bool | None = None  # None, here and below, where the logs do not show it
    plant_changed: bool | None = None
    promised: Saving | None = None
    promise_kept: bool | None = None
