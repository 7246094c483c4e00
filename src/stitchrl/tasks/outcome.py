"""Gathers what every task reports about its policy."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.data import Batch
from stitchrl.data.loops import Clock
from stitchrl.estimators import Estimate, Estimator
from stitchrl.policies import PIDPolicy, Policy
from stitchrl.policies.origin import Origin
from stitchrl.search import RiskLimit, SearchResult
from stitchrl.tasks.verdict import Verdict


@dataclass
class Outcome:
    policy: Policy
    result: dict[str, Any]  # the fields of result.json
    history: dict[str, Array]  # the columns of history.csv
    estimator: Estimator  # what gave `cost`
    limit: RiskLimit | None  # with its defaults filled in
    evidence: Any = None  # what a recipe hands to its report
    alternatives: dict[str, Policy] = field(default_factory=dict)  # by name, such as "gentler"

    def add_verdict(self, verdict: Verdict, improvement: float, interval: tuple[float, float]) -> None:
        """`improvement` is the share of the logged cost that the policy saves."""
        self.result |= {"verdict": verdict.word, "reasons": verdict.reasons, "objections": verdict.objections}
        self.result |= {"improvement": improvement, "improvement_interval": interval}
        self.result["warnings"] += verdict.objections
        self.policy.origin = replace(self.policy.origin, verdict=verdict.word, objections=verdict.objections)

    def add_settings(self, derived: dict[str, Any]) -> None:
        """Config values that were derived before the task began, by key."""
        self.result["settings"] = derived | self.result["settings"]


def outcome_of(batch: Batch, estimator: Estimator, start: Policy, found: SearchResult, seed: int) -> Outcome:
    policy, estimate = start.with_theta(found.theta), Estimate(found.returns)
    policy.origin, policy.clock = Origin.of(batch, policy.schema), policy.clock or _clock_for(policy, batch)
    result: dict[str, Any] = {
        "seed": seed,
        "theta": policy.theta,
        "cost": estimate.mean,
        "variance": estimate.variance,
        "standard_error": estimate.standard_error,
        "multiplier": found.multiplier if found.limit else None,
        "feasible": None,
        "risk": None,
        "true_cost": None,
        "true_cost_truncated": None,
        "true_variance": None,
        "true_risk": None,
        "transitions": len(batch),
        "fingerprint": batch.fingerprint,
        "verdict": None,
        "equations": policy.equations(),
        "warnings": list(batch.account.warnings) if batch.account else [],
        "settings": {f"estimator.{name}": value for name, value in estimator.settings.items()},
    }
    if estimator.trajectories < 2:
        result["warnings"].append("One trajectory gives no variance. Set estimator.trajectories to 2 or more.")
    if found.limit:
        _add_risk(result, found.limit, found)
    thetas = {f"theta/{i}": column for i, column in enumerate(found.thetas.T)}
    history = {"iteration": np.arange(len(found.thetas)), **found.curves, **thetas}
    return Outcome(policy, result, history, estimator, found.limit)


def _clock_for(policy: Policy, batch: Batch) -> Clock | None:
    """A PID that the user made has a period of its own, in a unit that is not known."""
    return None if isinstance(policy, PIDPolicy) else batch.clock


def _add_risk(result: dict[str, Any], limit: RiskLimit, found: SearchResult) -> None:
    result["risk"] = limit.report(found.returns)
    result["feasible"] = result["risk"]["met"]
    result["settings"] |= {"risk.alpha": limit.alpha, "risk.lambda_max": limit.lambda_max}
    if len(found.returns) < limit.least_trajectories:
        result["warnings"].append(
            f"{len(found.returns)} trajectories are too few to estimate the {limit.name}. Raise "
            f"estimator.trajectories to {limit.least_trajectories} or more, with more data if need be."
        )
    if result["feasible"]:
        return
    if len(found.thetas) == 1:
        advice = "."
    elif limit.allows(found.curves["risk"]).any():
        advice = ", though some iterates met it. Run more iterations, or set risk.fallback=true."
    else:
        advice = ", and looks unreachable: no iterate met it. Raise risk.alpha, or try another policy family."
    result["warnings"].append(f"The {limit.name} limit of {limit.alpha:.4g} is not met{advice}")
