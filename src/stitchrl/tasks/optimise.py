"""`task=search`."""

from collections.abc import Callable

from stitchrl.search import Search
from stitchrl.tasks.outcome import outcome_of
from stitchrl.tasks.problem import Outcome, Problem


def optimise(problem: Problem, after_step: Callable[[Search], object] | None = None) -> Outcome:
    objective = problem.estimator.objective(problem.policy)
    search = Search(
        objective, problem.policy.theta, problem.algorithm, problem.rng, problem.projection, problem.criterion
    )
    return outcome_of(problem, search.run(after_step))
