"""A controller's replayed cost beside the logged one, with how far that can be off."""

import math
from typing import NamedTuple

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.estimators.response.identification import ResponseEvidence

# What the plausible responses cannot show, since no structure is quite the plant's: a share of the change in cost.
LEAST_MODEL_ERROR = 0.05
MISFIT_ERROR = 0.5  # times the share of the response that the fit misses
ROUGH_VALVE_ERROR = 0.15  # of the new cost, where a valve sticks: its cycles are not repeatable
RELAY_ERROR = 0.5  # the same after a relay test, which shows the plant at one pace, and slow loads hardly at all
DITHER_ERROR = 0.15  # the same under dither, whose loads are small beside what the fit misses of its effect
RIPPLE_ERROR = 0.25  # the same for a time-proportioned output, whose ripple within a cycle the replay lacks
LEFT_OUT_ERROR = 0.12  # the same times the share of the log that is not replayed, whose wake disturbs the rest
OTHER_DUTY = 0.1  # of the new cost, since a test does not show which steps the loop really meets
# With these, the interval held what generated loops saved on a fresh day about 95% of the time.
PART_ERRORS = 1.3  # standard errors over the parts of the log. Parts differ more than days, since few hold a step
LEAST_REACH = 0.03  # of the new cost, or the whole change if that is less
AMPLE_PACES = 300  # of the plant's response times in a replay. A shorter one hangs more on how each stretch began
OTHER_MIX = 0.5  # in the logarithm of a small saving. Another mix of steps, loads and noise changes its size


class Comparison(NamedTuple):
    """With J the mean of `costs` and J₀ the mean of `logged`, the improvement is s = (J₀ - J) / |J₀|.

    Four independent errors add to it, so that it reaches √(r² + model_error² + d² + (least_reach·J)²) / |J₀| each way:

    r: how far the cost spreads over the plausible responses, on that side. They are a parametric bootstrap of the fit.
    model_error: an allowance for what no fitted structure holds.
    d = PART_ERRORS·sd(J_p - J₀_p·J/J₀) / √n: for other days, from the n parts p of the log. It is the standard error
    of a ratio estimator (Cochran, Sampling Techniques).
    least_reach: an allowance for chance, which grows as the inverse root of a short replay's length.

    A fifth error multiplies it, by up to exp(OTHER_MIX·√(1 - s)). That widens the 95% interval, but cannot turn a
    saving into a loss. The allowances are this project's own rules.

    The cost's own `interval` is for the logged days, and so holds only the first two.
    """

    costs: Array  # (responses, parts)
    logged: Array  # (parts,)
    model_error: float  # in units of cost
    is_rehearsed: bool = False  # whether the day was made up, so that its parts are no sample of real ones
    paces: float = math.inf  # the replay's length, in the plant's response times

    @classmethod
    def of(
        cls,
        costs: Array,
        logged: Array,
        evidence: list[ResponseEvidence],
        roughness: float,
        is_rehearsed: bool,
        paces: float,
    ) -> "Comparison":
        change, cost = abs(costs.mean() - logged.mean()), abs(costs.mean())
        share = LEAST_MODEL_ERROR + MISFIT_ERROR * max(own.misfit for own in evidence)
        return cls(costs, logged, share * min(change, 2 * cost) + roughness * cost, is_rehearsed, paces)

    @property
    def cost(self) -> float:
        return float(self.costs.mean())

    @property
    def logged_cost(self) -> float:
        return float(self.logged.mean())

    @property
    def least_reach(self) -> float:
        return LEAST_REACH * (1.0 if self.is_rehearsed else math.sqrt(max(AMPLE_PACES / self.paces, 1)))

    def _reaches(self) -> tuple[float, float]:
        """Below and above the cost. One rival response that stands apart widens only its own side."""
        low, high = np.quantile(self.costs.mean(axis=1), [0.025, 0.975])
        return math.hypot(self.cost - low, self.model_error), math.hypot(high - self.cost, self.model_error)

    @property
    def interval(self) -> tuple[float, float]:
        """Holds what the logged days would have cost."""
        below, above = self._reaches()
        return self.cost - below, self.cost + above

    @property
    def improvement(self) -> float:
        return (self.logged_cost - self.cost) / (abs(self.logged_cost) or math.nan)

    @property
    def improvement_interval(self) -> tuple[float, float]:
        """It also allows for other days, by how the saving differs between the parts of the log."""
        scale, parts = abs(self.logged_cost) or math.nan, len(self.logged)
        surprises = self.costs.mean(axis=0) - self.cost / (self.logged_cost or math.nan) * self.logged
        days = PART_ERRORS * surprises.std(ddof=1) / math.sqrt(parts)
        if self.is_rehearsed:
            days = OTHER_DUTY * abs(self.cost)
        least = min(self.least_reach * abs(self.cost), abs(self.logged_cost - self.cost))
        below, above = (math.hypot(reach, days, least) / scale for reach in self._reaches())
        saving, high_limit = self.improvement, 1.0 if self.costs.min() >= 0 else math.inf
        mix = OTHER_MIX * math.sqrt(min(max(1 - saving, 0), 1))
        return widened(saving, saving - above, mix), min(widened(saving, saving + below, mix), high_limit)


def widened(estimate: float, end: float, allowance: float) -> float:
    """That `end` of the estimate's interval, moved out for an error that multiplies it by up to exp(`allowance`)."""
    if not estimate * end > 0:
        return end
    reach = math.log(end / estimate)
    return estimate * math.exp(math.copysign(math.hypot(reach, allowance), reach))
