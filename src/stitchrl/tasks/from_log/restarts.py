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
from stitchrl.tasks.from_log.breeding import Elite
from stitchrl.tasks.from_log.cloning import Family
from stitchrl.tasks.from_log.focusing import FEWEST_STARTS
from stitchrl.tasks.from_log.scoring import SearchSet
from stitchrl.tasks.searching import Optimiser, Runner

MOST_ITERATIONS = 1_400  # where a point is so cheap that Python's share of the time would grow
# For each stage of the race: the share of its iterations that a restart reaches, and the share of restarts that run.
STAGES, NO_RACE = ((0.15, 1.0), (0.225, 0.5), (1.0, 0.25)), ((1.0, 1.0),)
GENERATIONS, GENERATION_SHARE = 3, 0.3  # of a restart's iterations, which is four rounds
OFFSPRING_REACH = 2.0  # its δ, as in REACHES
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
    seed: int

    def standing_at(self, share: float) -> Policy:
        iteration = round(share * self.search.algorithm.iterations)
        return self.start.with_theta(_theta_at(self.search, iteration)) if iteration and self.search.t else self.start


def _theta_at(search: Search, iteration: int) -> Array:
    """Its mean iterate shortly before this iteration. A resumed search may be further by now."""
    return search.iterates[:iteration][-RECENT_ITERATES:].mean(axis=0)


class Race:
    """One restart for each random stream, of at most `steps` stitching steps. Laggards drop out."""

    def __init__(self, search_set: SearchSet, optimiser: Optimiser, steps: int, runner: Runner) -> None:
        self._search_set, self._optimiser, self._steps, self._runner = search_set, optimiser, steps, runner
        algorithm = optimiser.algorithm
        # Under a risk limit the cheapest may be the one that breaks it, and a set number of iterations is an order.
        self._is_open = isinstance(algorithm, Adaptive) and algorithm.is_open_ended and not optimiser.limit

    def run(self, start_of: Callable[[int], Policy], fresh: Family | None, rngs: list[Generator]) -> list[Restart]:
        """`fresh` makes a policy of the richest family, into which the leaders can be bred."""
        stages = [(share, math.ceil(len(rngs) * left)) for share, left in (STAGES if self._is_open else NO_RACE)]
        lengths = np.diff([0, *(share for share, _ in stages)])
        self._total = sum(length * count for length, (_, count) in zip(lengths, stages, strict=True))

        def enter(number: int) -> _Entrant:
            return self._enter(number, start_of(number), rngs[number], REACHES[number % len(REACHES)])

        # Threads suffice, since stitching releases the GIL.
        with Parallel(min(self._runner.threads, len(rngs)), backend="threading") as self._parallel:
            entrants = self._parallel(map(delayed(enter), range(len(rngs))))
            racing, reached = entrants, 0.0
            for share, count in stages:
                if reached:
                    racing = sorted(racing, key=lambda one: self._search_set.ranking_cost(one.standing_at(reached)))
                if reached and share == 1 and fresh:
                    leaders = [one.standing_at(reached) for one in racing]
                    offspring, has_overtaken = self._breed(leaders, fresh, len(rngs), entrants[0].seed)
                    entrants = entrants + offspring
                    if has_overtaken:
                        break
                racing = racing[:count]
                self._advance(racing, reached, share)
                reached = share
        return [Restart(one.start, one.search.result(), one.settings) for one in entrants]

    def _enter(self, number: int, start: Policy, rng: Generator, reach: float) -> _Entrant:
        search_set, optimiser = self._search_set, self._optimiser
        points = self._steps / (search_set.count * search_set.estimator.horizon)
        algorithm, settings = _tuned(optimiser, start, reach, points)
        seed, is_paired, focus = int(rng.integers(2**32)), isinstance(algorithm, Adaptive), None
        if is_paired and type(optimiser.criterion) is Neutral:  # weights leave a mean as it is, but no risk
            delta, probes = PILOT_REACH * settings["delta"], 2 * int(settings["pairs"])
            focus = search_set.focus(start, lambda iteration: _theta_at(search, iteration), delta, probes, seed)
        objective = search_set.objective(start, seed, is_paired, focus)
        search = optimiser._replace(algorithm=algorithm).search(objective, start.theta, rng)
        self._runner.resume(f"restart{number}", search)
        return _Entrant(f"restart{number}", start, search, settings, seed)

    def _advance(self, racing: list[_Entrant], reached: float, share: float) -> None:
        self._search_set.stitcher.threads = max(1, self._runner.threads // len(racing))  # spare threads score probes
        part = (share - reached) / self._total
        self._parallel(
            delayed(self._runner.advance)(one.name, one.search, round(share * one.search.algorithm.iterations), part)
            for one in racing
        )

    def _breed(self, leaders: list[Policy], fresh: Family, first: int, seed: int) -> tuple[list[_Entrant], bool]:
        """The generations, and whether they have overtaken the leader, which then need not go on."""
        search_set, elite = self._search_set, Elite(self._search_set, self._steps)
        # In a noisy log the best run is only the luckiest. A simple family that leads is at its optimum.
        is_richest = leaders[0].family == fresh(np.random.default_rng(seed)).family and leaders[0].units > 0
        if search_set.is_noisy or not is_richest or len(elite.starts) < FEWEST_STARTS:
            return [], False
        offspring, parents, to_beat = [], leaders, search_set.ranking_cost(leaders[0])
        for number in range(first, first + GENERATIONS):
            rng = np.random.default_rng([seed, number])
            elite.add_variants_of(parents, rng)
            child = elite.copied_into(fresh(rng), rng)
            offspring.append(self._enter(number, child, rng, OFFSPRING_REACH))
            self._advance(offspring[-1:], 0.0, GENERATION_SHARE)
            parents = [offspring[-1].standing_at(GENERATION_SHARE)]
            if number == first and search_set.ranking_cost(parents[0]) >= to_beat:
                return offspring, False
        return offspring, True


def _tuned(optimiser: Optimiser, start: Policy, reach: float, points: float) -> tuple[Algorithm, dict[str, float]]:
    """The algorithm for one restart, which can afford to score so many `points`."""
    algorithm = copy.copy(optimiser.algorithm)
    if not isinstance(algorithm, Adaptive):
        return algorithm, {}
    if optimiser.limit:
        points, algorithm.pairs = LIMIT_BUDGET * points, algorithm.pairs or LIMIT_PAIRS
    algorithm.delta = algorithm.delta or USUAL_DELTA * reach
    settings = algorithm.settings(start.theta)
    if algorithm.is_open_ended:
        affordable = int(points / (1 + 2 * settings["pairs"]))
        algorithm.iterations = min(MOST_ITERATIONS, max(affordable, FEWEST_ROUNDS * int(settings["round_length"])))
    return algorithm, settings | {"iterations": algorithm.iterations}
