"""`task=search`."""

from dataclasses import replace

from stitchrl.estimators.base import Objective
from stitchrl.search import MCPG, Search, Unconstrained
from stitchrl.tasks.outcome import outcome_of
from stitchrl.tasks.problem import Outcome, Problem


def optimise(problem: Problem) -> Outcome:
    problem.estimator.threads = problem.threads
    return outcome_of(problem, problem.drive("search", search_of(problem)))


def search_of(problem: Problem, objective: Objective | None = None) -> Search:
    objective = objective or problem.estimator.objective(problem.policy)
    return Search(
        objective, problem.policy.theta, problem.algorithm, problem.rng, problem.projection, problem.criterion
    )


def standing_still(problem: Problem) -> Problem:
    """The problem whose search only scores its policy."""
    return replace(problem, algorithm=MCPG(iterations=0), projection=Unconstrained())
