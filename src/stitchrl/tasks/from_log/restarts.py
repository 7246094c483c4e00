"""Independent searches from clones of the logged behaviour, and the policies that they put forward."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed
from numpy.random import Generator

from stitchrl.policies import Policy
from stitchrl.search import Adaptive, Algorithm, SearchResult
from stitchrl.tasks.from_log.scoring import SearchSet
from stitchrl.tasks.searching import Optimiser, Runner

MOST_ITERATIONS = 1_400  # where a point is so cheap that Python's share of the time would grow
FEWEST_ROUNDS = 4  # whatever the budget, since the step size is learned from round to round
USUAL_DELTA = 0.1  # a tenth of a standard deviation, since policies are normalised
REACHES = (1.0, 3.0, 2.0, 3.0)  # each restart's δ, as a multiple of that: wide probes leave a poor clone's basin
LIMIT_BUDGET = 3  # times the steps under a risk limit, since λ must settle too
LIMIT_PAIRS = 3  # λ moves once an iteration, so it needs many cheap ones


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


def search_policies(
    search_set: SearchSet,
    start_of: Callable[[int], Policy],
    optimiser: Optimiser,
    steps: int,
    rngs: list[Generator],
    runner: Runner,
) -> list[Restart]:
    """One restart for each random stream, of at most `steps` stitching steps. Stitching releases the GIL."""
    ended: list[int] = []

    def share_threads() -> None:
        """Threads with no restart of their own score the others' probes."""
        search_set.stitcher.threads = max(1, runner.threads // max(1, len(rngs) - len(ended)))

    def restart(number: int, rng: Generator) -> Restart:
        start = start_of(number)
        points = steps / (search_set.count * search_set.estimator.horizon)
        algorithm, settings = _tuned(optimiser, start, number, points)
        objective = search_set.objective(start, int(rng.integers(2**32)), isinstance(algorithm, Adaptive))
        search = optimiser._replace(algorithm=algorithm).search(objective, start.theta, rng)
        found = runner.run(f"restart{number}", search, 1 / len(rngs))
        ended.append(number)
        share_threads()
        return Restart(start, found, settings)

    share_threads()
    parallel = Parallel(min(runner.threads, len(rngs)), backend="threading")
    # The simplest family ends soonest, so it goes last and fills a gap.
    return parallel(delayed(restart)(number, rng) for number, rng in reversed(list(enumerate(rngs))))[::-1]


def _tuned(optimiser: Optimiser, start: Policy, number: int, points: float) -> tuple[Algorithm, dict[str, float]]:
    """The algorithm for one restart, which can afford to score so many `points`."""
    algorithm = copy.copy(optimiser.algorithm)
    if not isinstance(algorithm, Adaptive):
        return algorithm, {}
    if optimiser.limit:
        points, algorithm.pairs = LIMIT_BUDGET * points, algorithm.pairs or LIMIT_PAIRS
    algorithm.delta = algorithm.delta or USUAL_DELTA * REACHES[number % len(REACHES)]
    settings = algorithm.settings(start.theta)
    if algorithm.is_open_ended:
        affordable = int(points / (1 + 2 * settings["pairs"]))
        algorithm.iterations = min(MOST_ITERATIONS, max(affordable, FEWEST_ROUNDS * int(settings["round_length"])))
    return algorithm, settings | {"iterations": algorithm.iterations}
