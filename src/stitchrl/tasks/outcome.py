"""Gathers what every task reports about its policy."""

import math
from typing import Any

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.core.errors import InputError
from stitchrl.estimators import Estimate, MonteCarlo
from stitchrl.policies import Policy
from stitchrl.search import RiskLimit, SearchResult
from stitchrl.tasks.problem import Outcome, Problem

TRUE_TRAJECTORIES, TAIL_TRAJECTORIES = 1024, 256
NEGLIGIBLE_WEIGHT = 1e-5
LONGEST_SIMULATION = 20_000


def outcome_of(problem: Problem, found: SearchResult) -> Outcome:
    policy, estimate, estimator = (
        problem.policy.with_theta(found.theta),
        Estimate(found.returns),
        problem.estimator,
    )
    result: dict[str, Any] = {
        "seed": problem.seed,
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
        "transitions": len(problem.batch),
        "fingerprint": problem.batch.fingerprint,
        "verdict": None,
        "equations": policy.equations(),
        "warnings": list(problem.batch.account.warnings) if problem.batch.account else [],
        "settings": problem.settings | {f"estimator.{name}": value for name, value in estimator.settings.items()},
    }
    if estimator.trajectories < 2:
        result["warnings"].append("One trajectory gives no variance. Set estimator.trajectories to 2 or more.")
    if found.limit:
        _add_risk(result, found.limit, found)
    if problem.system is not None:
        try:
            truncated, tail = _true_returns(problem, policy)
            result["true_cost"], result["true_cost_truncated"] = truncated.mean() + tail, truncated.mean()
            result["true_variance"] = Estimate(truncated).variance
            result["true_risk"] = found.limit and found.limit.measure(truncated)
        except InputError:
            result["warnings"].append("The policy is unstable on the true system: its cost is not finite.")
    thetas = {f"theta/{i}": column for i, column in enumerate(found.thetas.T)}
    return Outcome(policy, result, {"iteration": np.arange(len(found.thetas)), **found.curves, **thetas})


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


def _true_returns(problem: Problem, policy: Policy) -> tuple[Array, float]:
    """Simulated costs over the estimator's horizon, and the mean of what it cuts off, which needs fewer runs.

    Every job meets the same disturbances.
    """
    system, x0, gamma, horizon = (
        problem.system,
        problem.estimator.x0,
        problem.estimator.gamma,
        problem.estimator.horizon,
    )
    assert system is not None

    def simulated(steps: int, count: int) -> Array:
        return MonteCarlo(system, x0, gamma, steps, len(x0) * math.ceil(count / len(x0))).evaluate(policy).returns

    truncated = simulated(horizon, TRUE_TRAJECTORIES)
    if gamma == 1:
        return truncated, 0.0
    steps = max(horizon, min(math.ceil(math.log(NEGLIGIBLE_WEIGHT, gamma)), LONGEST_SIMULATION))
    return truncated, float((simulated(steps, TAIL_TRAJECTORIES) - simulated(horizon, TAIL_TRAJECTORIES)).mean())
