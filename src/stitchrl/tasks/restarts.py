"""Independent searches from clones of the logged behaviour, and the policies that they put forward."""

import copy
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed
from numpy.random import Generator

from stitchrl.core.arrays import Array
from stitchrl.data import Batch
from stitchrl.policies import Policy
from stitchrl.search import Adaptive, Algorithm, Criterion, RiskLimit, Search, SearchResult
from stitchrl.tasks.problem import Problem
from stitchrl.tasks.trials import Ground

CLONE_ROWS = 4_000
MOST_ITERATIONS = 1_400
REACHES = (1.0, 3.0, 2.0, 3.0)  # each restart's δ, as a multiple of the usual one


class Restart(NamedTuple):
    start: Policy
    found: SearchResult
    settings: dict[str, float]

    @property
    def answer(self) -> Policy:
        return self.start.with_theta(self.found.theta)

    def waypoints(self, count: int) -> list[Policy]:
        """Averages over stretches of the search, short at first: more cautious policies than its answer."""
        thetas = self.found.thetas
        cuts = np.unique((len(thetas) * np.linspace(0, 1, count + 1) ** 2).astype(int))
        return [self.start.with_theta(part.mean(axis=0)) for part in np.split(thetas, cuts[1:-1])]


def starting_policy(problem: Problem, number: int, rows: Batch, rng: Generator) -> Policy:
    """The user's own start if they gave one, or else a clone. Only restart 0 tries a simpler family."""
    if not problem.families:
        return problem.policy
    policy = problem.families[min(number, len(problem.families) - 1)](rng)
    chosen = rng.choice(len(rows), min(len(rows), CLONE_ROWS), replace=False)
    return policy.cloned(rows.states[chosen], rows.actions[chosen])


def misses(policy: Policy, rows: Batch) -> Array:
    stride = len(rows) // CLONE_ROWS + 1
    return np.abs(policy(rows.states[::stride]) - rows.actions[::stride])


def run_restarts(
    problem: Problem, ground: Ground, criterion: Criterion, count: int, clones: list[Policy], rngs: list[Generator]
) -> list[Restart]:
    """Threads suffice, since stitching releases the GIL. Each restart has its own random stream."""

    ended: list[int] = []

    def share_threads() -> None:
        """Threads with no restart of their own score the others' probes."""
        ground.stitcher.threads = max(1, problem.threads // max(1, len(rngs) - len(ended)))

    def restart(number: int, rng: Generator) -> Restart:
        rows = ground.estimator.batch
        start = clones[number] if number < len(clones) else starting_policy(problem, number, rows, rng)
        algorithm, settings = _tuned(problem, start, number, count * ground.estimator.horizon)
        objective = ground.objective(start, count, int(rng.integers(2**32)), isinstance(algorithm, Adaptive))
        search = Search(objective, start.theta, algorithm, rng, problem.projection, criterion)
        found = problem.drive(f"restart{number}", search)
        ended.append(number)
        share_threads()
        return Restart(start, found, settings)

    share_threads()
    parallel = Parallel(min(problem.threads, len(rngs)), backend="threading")
    # The simplest family ends soonest, so it goes last and fills a gap.
    return parallel(delayed(restart)(number, rng) for number, rng in reversed(list(enumerate(rngs))))[::-1]


def _tuned(problem: Problem, start: Policy, number: int, steps_a_point: int) -> tuple[Algorithm, dict[str, float]]:
    algorithm = copy.copy(problem.algorithm)
    if not isinstance(algorithm, Adaptive) or problem.recipe is None:
        return algorithm, {}
    budget = problem.recipe.steps
    if isinstance(problem.criterion, RiskLimit):
        budget, algorithm.pairs = 3 * budget, algorithm.pairs or 3
    algorithm.delta = algorithm.delta or 0.1 * REACHES[number % len(REACHES)]
    settings = algorithm.settings(start.theta)
    if algorithm.is_open_ended:
        affordable = int(budget / (steps_a_point * (1 + 2 * settings["pairs"])))
        algorithm.iterations = min(MOST_ITERATIONS, max(affordable, 4 * int(settings["round_length"])))
    return algorithm, settings | {"iterations": algorithm.iterations}
