"""Gathers what every task reports about its policy."""

import math
from typing import Any

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.core.errors import InputError
from stitchrl.estimators import Estimate, MonteCarlo
from stitchrl.policies import Policy
from stitchrl.search import SearchResult
from stitchrl.tasks.problem import Outcome, Problem

TRUE_TRAJECTORIES = 1024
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
        "multiplier": None,
        "true_cost": None,
        "true_cost_truncated": None,
        "true_variance": None,
        "transitions": len(problem.batch),
        "fingerprint": problem.batch.fingerprint,
        "verdict": None,
        "warnings": [],
        "settings": problem.settings
        | {f"estimator.{name}": getattr(estimator, name) for name in ("gamma", "horizon", "trajectories")},
    }
    if estimator.trajectories < 2:
        result["warnings"].append("One trajectory gives no variance. Set estimator.trajectories to 2 or more.")
    if problem.system is not None:
        try:
            truncated, whole = _true_returns(problem, policy)
            result["true_cost"], result["true_cost_truncated"] = whole.mean(), truncated.mean()
            result["true_variance"] = Estimate(truncated).variance
        except InputError:
            result["warnings"].append("The policy is unstable on the true system: its cost is not finite.")
    thetas = {f"theta/{i}": column for i, column in enumerate(found.thetas.T)}
    return Outcome(policy, result, {"iteration": np.arange(len(found.thetas)), **found.curves, **thetas})


def _true_returns(problem: Problem, policy: Policy) -> tuple[Array, Array]:
    """Simulated costs over the estimator's horizon, and untruncated. Every run meets the same disturbances."""
    assert problem.system is not None
    x0, gamma, horizon = problem.estimator.x0, problem.estimator.gamma, problem.estimator.horizon
    count = len(x0) * math.ceil(TRUE_TRAJECTORIES / len(x0))
    truncated = MonteCarlo(problem.system, x0, gamma, horizon, count).evaluate(policy).returns
    if gamma == 1:
        return truncated, truncated
    steps = min(math.ceil(math.log(NEGLIGIBLE_WEIGHT, gamma)), LONGEST_SIMULATION)
    return truncated, MonteCarlo(problem.system, x0, gamma, max(steps, horizon), count).evaluate(policy).returns
