"""Searches a PID's tuning over the plausible responses, within the limits on sensitivity and overshoot."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from stitchrl.core.arrays import Array, some
from stitchrl.estimators.response.margins import FINE_DENSITY, SEARCH_DENSITY, Spectrum
from stitchrl.policies.pid import Gains
from stitchrl.search import Adaptive, Algorithm, RiskLimit, SearchResult
from stitchrl.search.adaptive import DUEL
from stitchrl.tasks.retune.baseline import stacked
from stitchrl.tasks.retune.freedom import freedom_of
from stitchrl.tasks.retune.rounding import as_typed
from stitchrl.tasks.retune.settings import LoopSettings
from stitchrl.tasks.retune.space import TuningSpace
from stitchrl.tasks.retune.transients import OvershootLimit
from stitchrl.tasks.searching import Optimiser, Runner

SEARCHED_RESPONSES = 10  # the rest are kept for the verdict, which then meets responses that the search did not
RESPONSES_A_STEP = 1  # the search averages over its iterations, unless a risk needs them all at once
PAIRS = 7  # with θ itself, they fill four vectors of a replay
FEW_TERMS, FEW_PAIRS, FEW_ROUNDS = 3, 3, 3  # a search of so few terms settles with fewer probes, and sooner
FIRST_DELTA, FIRST_STEP = 0.1, 0.06  # in the logarithms of the gains
ROUND_LENGTH, ROUNDS = 14, 5  # for one loop: enough to change a gain tenfold, and then to settle
LIMIT_ROUNDS = 2  # times as many under a risk limit, since λ must settle too
SENSITIVITY_CHARGE = 1.5  # the share of the cost that is charged for each share by which Ms is over its limit
WORST_EXCESS = 5.0  # what an unstable tuning is charged as
LOAD_WEIGHT = 0.04  # 1% of cost is worth a quarter less error after a load step, which the log may lack
BACK_OFF = np.geomspace(1, 0.4, 48)  # factors on the gain that bring an answer just within the limit
OVERSHOOT_CHARGE = 1.5  # the share of its cost that a tuning is charged for each factor e of overshoot over the limit
OVERSHOOT_FLOOR = 0.02  # of the step. It is added to both before they are compared, since a limit may be 0
WATCHED_CASES = 2  # for each loop: those that overshoot most, and stand for all during a search
TRIED_TOGETHER = 16  # tunings, as a call costs about as much as they do
SLOW_DOWN = np.geomspace(1, 4, 16)  # factors on Ti that bring an answer within the limit on overshoot
WAYPOINTS = 15  # iterates that compete with the answer under a risk limit
DERIVATIVE_WORTH = 0.03  # of the cost, which a derivative must save to be worth its noise and its setting up


class Tuned(NamedTuple):
    gains: Gains
    found: SearchResult  # with θ in the policy's terms
    excess: float  # over the risk limit
    cost: float  # with the charge for poor load rejection

    def beats(self, other: "Tuned") -> bool:
        return (self.excess, self.cost) < (other.excess, other.cost)


class Tuner:
    """Every tuning that it gives is rounded as its block's numbers would be typed."""

    def __init__(
        self, settings: LoopSettings, move_penalty: float, limit: RiskLimit | None, overshoot: OvershootLimit | None
    ) -> None:
        estimator, self.settings, self.limit = settings.estimator, settings, limit
        scenario = estimator.scenario
        self._replay = scenario.quick_replay(estimator.penalty_a_row(move_penalty))
        self._plants = [self._replay.plant(response) for response in scenario.plausible[:SEARCHED_RESPONSES]]
        self._bounds, self._freedom = estimator.limits(settings.policy.bounds), freedom_of(settings)
        self._coarse, self._fine = (
            [Spectrum(one.guarded, density, one.scan) for one in estimator.scenarios]
            for density in (SEARCH_DENSITY, FINE_DENSITY)
        )
        self._cost_scale = self._load_error = 1.0
        self._overshoot = overshoot
        self._watched: list[int] = []
        self.has_safe_start = False  # whether any tuning was seen to keep the limit on sensitivity

    def tune(self, rngs: list[Generator], runner: Runner) -> list[Tuned]:
        """The best PI and the best PID of one search for each random stream, with the better first.

        A PID is left out unless it is worth its derivative, and so is whatever breaks a limit.
        """
        if (start := self._best_start(self._space(has_derivative=False))) is None:
            return []
        may_have_derivative = bool(self._freedom.longest_derivative.any())
        if not may_have_derivative:
            rngs = rngs[::2]
        elif len(rngs) == 1:  # a derivative must be weighed against the best PI
            rngs = rngs[0].spawn(2)
        best: dict[bool, Tuned] = {}
        for number, rng in enumerate(rngs):
            # Each search goes on from the best of its kind. The first with a derivative adds it to the best PI.
            has_derivative = may_have_derivative and number % 2 == 1
            space, earlier = self._space(has_derivative), best.get(has_derivative) or best.get(False)
            point = space.points(earlier.gains if earlier else start)
            tuned = self._search(space, point, f"tuning{number}", rng, runner, 1 / len(rngs))
            if tuned and (has_derivative not in best or tuned.beats(best[has_derivative])):
                best[has_derivative] = tuned
        if len(best) < 2:
            return list(best.values())
        plain, full = best[False], best[True]
        is_worth_it = full._replace(cost=full.cost + DERIVATIVE_WORTH * self._cost_scale).beats(plain)
        return [full, plain] if is_worth_it else [plain]

    def go_on_from(self, gains: Gains, name: str, rng: Generator, runner: Runner, share: float) -> Tuned | None:
        """One search from a tuning, which keeps its kind: PI or PID."""
        if self._best_start(self._space(has_derivative=False)) is None:
            return None
        space = self._space(has_derivative=bool(gains.kd.any()))
        return self._search(space, space.points(gains), name, rng, runner, share)

    def can_start_from(self, gains: Gains) -> bool:
        return bool(gains.ki.all()) and gains.feedforward.shape == self._freedom.forward_scales.shape

    def between(self, one: Gains, other: Gains, shares: tuple[float, ...], most: float) -> Iterator[Gains]:
        """The tunings at these shares of the way from `one` to the `other`. Rounding takes no Ms past `most`."""
        space = self._space(has_derivative=bool(one.kd.any()))
        start, end = space.points(one), space.points(other)
        for point in (start + share * (end - start) for share in shares):
            gains = self._typed(space, point)
            exact, rounded = self._robustness(stacked([space.gains(point), gains]), self._fine)[0]
            if not exact <= most < rounded:
                yield gains
            elif (safe := self._backed_off(space, point, most)) is not None:
                yield safe

    def _space(self, has_derivative: bool) -> TuningSpace:
        scenario, freedom = self.settings.estimator.scenario, self._freedom
        return TuningSpace(scenario.best, scenario.scan, freedom if has_derivative else freedom.without_derivative())

    def _robustness(self, gains: Gains, spectra: list[Spectrum] | None = None) -> tuple[Array, Array]:
        """Each tuning's highest Ms under any response and scan, and its load errors at the first scan."""
        found = [spectrum.robustness(gains) for spectrum in spectra or self._coarse]
        return np.max([one.peak.max(axis=1) for one in found], axis=0), found[0].load_error

    def _best_start(self, space: TuningSpace) -> Gains | None:
        """It also sets the cost and the load error against which the charges are reckoned."""
        estimator, policy = self.settings.estimator, self.settings.policy
        given = [estimator.scenario.running]
        if policy.theta[: policy.action_dim].any():
            given.append(policy.gains(period=estimator.period_for(policy)))
        points = [space.points(gains) for gains in given if self.can_start_from(gains)]
        gains = space.gains(np.vstack([space.starts(), *points]))
        peak, load_error = self._robustness(gains)
        if not len(safe := np.flatnonzero(peak <= self.settings.recipe.max_sensitivity)):
            return None
        costs = self._replay.costs(self._plants[0], gains.at(safe), self._bounds).mean(axis=1)
        self._cost_scale = float(abs(costs.min())) or 1.0
        self.has_safe_start = True
        if self._overshoot:
            self._watched = self._overshoot.worst_cases(gains.at(safe), WATCHED_CASES * len(space.paths))
        charges = self._load_charge(load_error[safe]) + self._overshoot_charge(gains.at(safe), costs)
        best = safe[np.argmin(costs + charges)]
        self._load_error = float(load_error[best].mean())
        return gains.at(best)

    def _load_charge(self, load_error: Array) -> Array:
        return LOAD_WEIGHT * self._cost_scale * np.log(load_error.mean(axis=1) / self._load_error + 1e-300)

    def _overshoot_charge(self, gains: Gains, costs: Array) -> Array | float:
        """In step with the tunings' own `costs`, since a strict limit can raise those many times."""
        if not self._overshoot:
            return 0.0
        worst = self._overshoot.overshoots(gains, self._watched).max(axis=0)
        excess = np.log((worst + OVERSHOOT_FLOOR) / (self._overshoot.most + OVERSHOOT_FLOOR))
        return OVERSHOOT_CHARGE * abs(costs) * np.clip(excess, 0, WORST_EXCESS)

    def _costs(self, gains: Gains, responses: range) -> Array:
        plants = (self._plants[number % len(self._plants)] for number in responses)
        return np.hstack([self._replay.costs(plant, gains, self._bounds) for plant in plants])

    def _search(
        self, space: TuningSpace, start: Array, name: str, rng: Generator, runner: Runner, share: float
    ) -> Tuned | None:
        policy, optimiser, most = self.settings.policy, self.settings.optimiser, self.settings.recipe.max_sensitivity
        count = len(self._plants) if self.limit else RESPONSES_A_STEP
        row = self.settings.estimator.log.clock.period

        def objective(points: Array, iteration: int) -> Array:
            gains = space.gains(points)
            peak, load_error = self._robustness(gains)
            excess = np.clip(peak / most - 1, 0, WORST_EXCESS)
            charges = SENSITIVITY_CHARGE * self._cost_scale * excess + self._load_charge(
                np.nan_to_num(load_error, nan=1e300)
            )
            costs = self._costs(gains, range(count * iteration, count * (iteration + 1)))
            return costs + (charges + self._overshoot_charge(gains, costs.mean(axis=1)))[:, None]

        def project(point: Array) -> Array:
            theta = policy.thetas_of(space.gains(point), row)
            allowed = optimiser.projection(theta)
            return space.within(point) if np.array_equal(allowed, theta) else space.points(policy.gains(allowed, row))

        criterion = self.limit or optimiser.criterion
        algorithm = self._algorithm(len(space.paths), len(start))
        found = runner.run(name, Optimiser(algorithm, project, criterion).search(objective, start, rng), share)
        points = [found.theta, start, *some(found.thetas, WAYPOINTS if self.limit else 0)]
        if not (safe := [one for one in (self._backed_off(space, point, most) for point in points) if one is not None]):
            return None
        gains = stacked(safe)
        returns = self._costs(gains, range(len(self._plants)))
        costs = criterion.values(returns, 0.0) + self._load_charge(self._robustness(gains)[1])
        excesses = np.maximum(self.limit.measure(returns) - self.limit.alpha, 0) if self.limit else np.zeros(len(safe))
        best = int(np.lexsort([costs, excesses])[0])
        found = replace(found, thetas=policy.thetas_of(space.gains(found.thetas), row))
        return Tuned(gains.at(best), found, float(excesses[best]), float(costs[best]))

    def _typed(self, space: TuningSpace, point: Array) -> Gains:
        """Rounded, unless that would break the user's projection."""
        settings, exact = self.settings, space.gains(point)
        row = settings.estimator.log.clock.period
        rounded = as_typed(exact, settings.estimator.blocks, row)
        thetas = (settings.policy.thetas_of(gains, row) for gains in (exact, rounded))
        was_allowed, is_allowed = (np.allclose(settings.optimiser.projection(one), one, 1e-9, 0) for one in thetas)
        return exact if was_allowed and not is_allowed else rounded

    def _backed_off(self, space: TuningSpace, point: Array, most: float) -> Gains | None:
        """The nearest tuning, no firmer than the point, that keeps to the limits once it is rounded."""
        points, limit = space.scaled(point, BACK_OFF), self._overshoot
        if limit:  # a lower gain makes an integrator overshoot more, so a longer Ti is tried too
            points = space.slowed(points[::2], SLOW_DOWN).reshape(-1, len(point))
            points = points[np.argsort(abs(points - point).sum(axis=1), kind="stable")]
        for hopeful in self._hopefuls(space, points[self._robustness(space.gains(points))[0] <= most]):
            gains = self._typed(space, hopeful).at(None)
            if self._robustness(gains, self._fine)[0] <= most and (not limit or limit.is_met(gains)):
                return gains.at(0)
        return None

    def _hopefuls(self, space: TuningSpace, points: Array) -> Iterator[Array]:
        """Those that keep any limit on overshoot in the watched cases. The first usually serves, so few are tried."""
        for group in np.split(points, range(TRIED_TOGETHER, len(points), TRIED_TOGETHER)):
            if self._overshoot and len(group):
                yield from group[self._overshoot.allows(self._overshoot.overshoots(space.gains(group), self._watched))]
            else:
                yield from group

    def _algorithm(self, loops: int, terms: int) -> Algorithm:
        algorithm = copy.copy(self.settings.optimiser.algorithm)
        if isinstance(algorithm, Adaptive):
            pairs, rounds = (FEW_PAIRS, FEW_ROUNDS) if terms <= FEW_TERMS and not self.limit else (PAIRS, ROUNDS)
            algorithm.pairs = algorithm.pairs or pairs
            algorithm.delta, algorithm.step = algorithm.delta or FIRST_DELTA, algorithm.step or FIRST_STEP
            algorithm.round_length = algorithm.round_length or ROUND_LENGTH * loops
            if algorithm.is_open_ended:
                algorithm.iterations = rounds * (algorithm.round_length + DUEL) * (LIMIT_ROUNDS if self.limit else 1)
        return algorithm
