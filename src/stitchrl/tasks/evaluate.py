"""`task=evaluate`: score a policy without searching."""

from typing import Any

from stitchrl.data import Batch
from stitchrl.estimators import MFMC, Bounds, Estimator, Lemmas
from stitchrl.policies import Policy
from stitchrl.search import MCPG, Criterion, Unconstrained
from stitchrl.search.risk import tail_mean, value_at_risk
from stitchrl.tasks.outcome import Outcome, outcome_of
from stitchrl.tasks.searching import SEARCH_STREAM, Optimiser, stream

TAIL = 0.1  # the share of trajectories whose cost is reported apart, unless the risk limit names one


def score_policy(
    batch: Batch, estimator: Estimator, policy: Policy, criterion: Criterion, lemmas: Lemmas, seed: int
) -> Outcome:
    estimator.evaluate(policy)  # names a policy that diverges, where a search would blame its step
    standing_still = Optimiser(MCPG(iterations=0), Unconstrained(), criterion)
    found = standing_still.search(estimator.objective(policy), policy.theta, stream(seed, SEARCH_STREAM)).run()
    outcome = outcome_of(batch, estimator, policy, found, seed)
    tail = getattr(criterion, "tail", getattr(criterion, "c", 0.0)) or TAIL
    outcome.result["tail"] = {
        "share": tail,
        "value_at_risk": value_at_risk(found.returns, tail),
        "cvar": tail_mean(found.returns, tail),
    }
    if isinstance(estimator, MFMC):
        bounds = lemmas.bounds(estimator, policy)
        outcome.result["bounds"] = _document(bounds) | {"eta": lemmas.eta}
        outcome.result["warnings"] += [f"The error bounds do not apply: {reason}." for reason in bounds.failed]
    return outcome


def _document(bounds: Bounds) -> dict[str, Any]:
    return vars(bounds) | {"lipschitz": {name: constant._asdict() for name, constant in bounds.lipschitz.items()}}
