"""`task=search`: the paper's search, from one starting policy."""

from stitchrl.data import Batch
from stitchrl.estimators import Estimator
from stitchrl.policies import Policy
from stitchrl.tasks.outcome import Outcome, outcome_of
from stitchrl.tasks.searching import SEARCH_STREAM, Optimiser, Runner, stream
from stitchrl.tasks.symptoms import symptoms


def optimise(
    batch: Batch, estimator: Estimator, policy: Policy, optimiser: Optimiser, seed: int, runner: Runner
) -> Outcome:
    estimator.threads = runner.threads
    with runner.progress.phase("Searching"):
        search = optimiser.search(estimator.objective(policy), policy.theta, stream(seed, SEARCH_STREAM))
        found = runner.run("search", search)
    outcome = outcome_of(batch, estimator, policy, found, seed)
    outcome.result["warnings"] += symptoms(outcome.policy, optimiser.projection, batch)
    return outcome
