"""`task=evaluate`: score a policy without searching."""

from typing import Any

from stitchrl.estimators import MFMC, Bounds
from stitchrl.search.risk import tail_mean, value_at_risk
from stitchrl.tasks.optimise import search_of, standing_still
from stitchrl.tasks.outcome import outcome_of
from stitchrl.tasks.problem import Outcome, Problem

TAIL = 0.1


def evaluate(problem: Problem) -> Outcome:
    problem.estimator.evaluate(problem.policy)  # names a policy that diverges, where a search would blame its step
    found = search_of(standing_still(problem)).run()
    outcome = outcome_of(problem, found)
    tail = getattr(problem.criterion, "tail", getattr(problem.criterion, "c", 0.0)) or TAIL
    outcome.result["tail"] = {
        "share": tail,
        "value_at_risk": value_at_risk(found.returns, tail),
        "cvar": tail_mean(found.returns, tail),
    }
    if isinstance(problem.estimator, MFMC):
        bounds = problem.lemmas.bounds(problem.estimator, problem.policy)
        outcome.result["bounds"] = _document(bounds) | {"eta": problem.lemmas.eta}
        outcome.result["warnings"] += [f"The error bounds do not apply: {reason}." for reason in bounds.failed]
    return outcome


def _document(bounds: Bounds) -> dict[str, Any]:
    return vars(bounds) | {"lipschitz": {name: constant._asdict() for name, constant in bounds.lipschitz.items()}}
