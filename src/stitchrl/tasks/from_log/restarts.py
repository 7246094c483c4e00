"""Independent searches from clones of the logged behaviour, and the policies that they put forward."""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed
from numpy.random import Generator

from stitchrl.core.arrays import Array
from stitchrl.policies import Policy
from stitchrl.search import Adaptive, Algorithm, Neutral, Search, SearchResult
from stitchrl.tasks.from_log.scoring import SearchSet
from stitchrl.tasks.searching import Optimiser, Runner

MOST_ITERATIONS = 1_400  # where a point is so cheap that Python's share of the time would grow
# For each stage of the race: the share of its iterations that a restart reaches, and the share of restarts that run.
STAGES, STAGES_WITHOUT_A_RACE = ((0.2, 1.0), (0.4, 0.5), (1.0, 0.25)), ((1.0, 1.0),)
RECENT_ITERATES = 30  # whose mean stands for a restart in the race, since one iterate is noisy
FEWEST_ROUNDS = 4  # whatever the budget, since the step size is learned from round to round
USUAL_DELTA = 0.1  # a tenth of a standard deviation, since policies are normalised
REACHES = (1.0, 3.0, 2.0, 3.0)  # each restart's δ, as a multiple of that: wide probes leave a poor clone's basin
PILOT_REACH = 0.6  # of a restart's first δ, which is about its δ over the whole search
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


class _Entrant(NamedTuple):
    name: str
    start: Policy
    search: Search
    settings: dict[str, float]

    def standing_at(self, share: float) -> Policy:
        iteration = round(share * self.search.algorithm.iterations)
        return self.start.with_theta(_theta_at(self.search, iteration)) if iteration and self.search.t else self.start


def _theta_at(search: Search, iteration: int) -> Array:
    """Its mean iterate shortly before this iteration. A resumed search may be further by now."""
    return search.iterates[:iteration][-RECENT_ITERATES:].mean(axis=0)


def search_policies(
    search_set: SearchSet,
    start_of: Callable[[int], Policy],
    optimiser: Optimiser,
    steps: int,
    rngs: list[Generator],
    runner: Runner,
) -> list[Restart]:
    """One restart for each random stream, of at most `steps` stitching steps. They race, and laggards drop out."""

    def enter(number: int) -> _Entrant:
        start, rng = start_of(number), rngs[number]
        algorithm, settings = _tuned(
            optimiser, start, number, steps / (search_set.count * search_set.estimator.horizon)
        )
        seed, is_paired, focus = int(rng.integers(2**32)), isinstance(algorithm, Adaptive), None
        if is_paired and type(optimiser.criterion) is Neutral:  # weights leave a mean as it is, but no risk
            delta, points = PILOT_REACH * settings["delta"], 2 * int(settings["pairs"])
            focus = search_set.focus(start, lambda iteration: _theta_at(search, iteration), delta, points, seed)
        objective = search_set.objective(start, seed, is_paired, focus)
        search = optimiser._replace(algorithm=algorithm).search(objective, start.theta, rng)
        runner.resume(f"restart{number}", search)
        return _Entrant(f"restart{number}", start, search, settings)

    # Threads suffice, since stitching releases the GIL.
    with Parallel(min(runner.threads, len(rngs)), backend="threading") as parallel:
        racing = parallel(delayed(enter)(number) for number in range(len(rngs)))
        # Under a risk limit the cheapest may be the one that breaks it, and a set number of iterations is an order.
        is_race = (
            isinstance(optimiser.algorithm, Adaptive) and optimiser.algorithm.is_open_ended and not optimiser.limit
        )
        stages = [
            (share, math.ceil(len(rngs) * left)) for share, left in (STAGES if is_race else STAGES_WITHOUT_A_RACE)
        ]
        lengths = np.diff([0, *(share for share, _ in stages)])
        total = sum(length * count for length, (_, count) in zip(lengths, stages, strict=True))
        reached, entrants = 0.0, racing
        for length, (share, count) in zip(lengths, stages, strict=True):
            if count < len(racing):
                costs = [search_set.ranking_cost(one.standing_at(reached)) for one in racing]
                racing = [racing[place] for place in np.argsort(costs, kind="stable")[:count]]
            search_set.stitcher.threads = max(1, runner.threads // len(racing))  # spare threads score probes
            parallel(
                delayed(runner.advance)(
                    one.name, one.search, round(share * one.search.algorithm.iterations), length / total
                )
                for one in racing
            )
            reached = share
    return [Restart(one.start, one.search.result(), one.settings) for one in entrants]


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
