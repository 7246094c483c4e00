"""A gentler and a firmer tuning beside the best one, for an engineer who weighs error and wear differently."""

import copy
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from stitchrl.core.arrays import Array
from stitchrl.policies.pid import Gains
from stitchrl.tasks.retune.judging import Judge, ReplayTrial
from stitchrl.tasks.retune.tuning import Tuner
from stitchrl.tasks.searching import Runner
from stitchrl.tasks.verdict import Grade

PENALTY_RATIO = 6.0  # on the move penalty, which about halves or doubles the travel
GENTLER_ROOM, FIRMER_ROOM = 0.6, 1.5  # times the limit's distance from Ms = 1: 1.6 and 2.5 for the usual 2
LEAST_DIFFERENCE = 0.02  # of the error or the travel, for a choice to be one
ERROR, TRAVEL = 0, 1
SEARCH_SHARE = 0.4  # of the phase, for each of the two
WAYS_BACK = (0.25, 0.5)  # from the best tuning to the running one
PART_WAYS = (1.0, 0.7, 0.45, 0.25)  # from the best tuning to the one that was found, until one is as sound as the best


class Alternative(NamedTuple):
    gains: Gains
    trial: ReplayTrial  # on the recipe's own cost and limit

    @property
    def grade(self) -> Grade:
        return min(check.grade for check in self.trial.checks)


def smaller_change(gains: Gains, judge: Judge, tuner: Tuner) -> Alternative | None:
    """A tuning on the way back to the running one that is supported, for when the whole change is in doubt."""
    running = judge.baseline.scenario.running
    if not (judge.baseline.is_recognised.all() and tuner.can_start_from(running)):
        return None
    if judge.check_leap(gains):  # then it is the response that is in doubt
        return None
    nearer = tuner.between(gains, running, WAYS_BACK, judge.settings.recipe.max_sensitivity)
    tried = (Alternative(one, judge.try_tuning(one)) for one in nearer)
    return next((one for one in tried if one.trial.is_supported), None)


class Chooser:
    """Gentler means less travel and more error, and firmer the reverse. What wins on both becomes the best."""

    def __init__(self, best: Alternative, judge: Judge, rng: Generator, runner: Runner) -> None:
        self.best, self._judge, self._rng, self._runner = best, judge, rng, runner
        self._measured: list[tuple[Gains, Array]] = []

    def alternatives(self) -> dict[str, Alternative]:
        """The firmer one goes past the limit on Ms only where the best has reached it. Its verdict then says so."""
        gentler = self._searched("gentler", PENALTY_RATIO, GENTLER_ROOM, TRAVEL)
        firmer = self._searched("firmer", 1 / PENALTY_RATIO, 1.0, ERROR)
        firmer = firmer or self._searched("firmest", 1 / PENALTY_RATIO, FIRMER_ROOM, ERROR, Grade.DOUBT)
        found = {"gentler": (gentler, TRAVEL), "firmer": (firmer, ERROR)}
        return {name: one for name, (one, measure) in found.items() if one and self._trades(one.gains, measure)}

    def _error_and_travel(self, gains: Gains) -> Array:
        """Each tuning is asked about several times, and a replay at every scan is slow."""
        for known, measures in self._measured:
            if known is gains:
                return measures
        measures = np.sum(self._judge.replay.error_and_travel(self._judge.baseline.trace_of(gains)), axis=1)
        self._measured.append((gains, measures))
        return measures

    def _ratios(self, gains: Gains) -> Array:
        """Its error and its travel, over the best's."""
        return self._error_and_travel(gains) / (self._error_and_travel(self.best.gains) + 1e-300)

    def _trades(self, gains: Gains, measure: int) -> bool:
        ratios = self._ratios(gains)
        return ratios[measure] < 1 - LEAST_DIFFERENCE and ratios[1 - measure] > 1

    def _searched(
        self, name: str, ratio: float, room: float, measure: int, least: Grade = Grade.MERIT
    ) -> Alternative | None:
        """One that lowers that `measure`, with a verdict as good as the best's, or as `least`."""
        judge, settings = self._judge, self._judge.settings
        recipe = copy.copy(settings.recipe)
        recipe.max_sensitivity = 1 + room * (recipe.max_sensitivity - 1)
        tuner = Tuner(settings._replace(recipe=recipe), ratio * judge.move_penalty, None, judge.overshoot)
        if (tuned := tuner.go_on_from(self.best.gains, name, self._rng, self._runner, SEARCH_SHARE)) is None:
            return None
        found, tried = None, tuner.between(self.best.gains, tuned.gains, PART_WAYS, settings.recipe.max_sensitivity)
        for gains in (gains for gains in tried if self._ratios(gains)[measure] < 1 - LEAST_DIFFERENCE):
            one = Alternative(gains, judge.try_tuning(gains))
            if not self._trades(gains, measure):
                if (
                    one.grade >= self.best.grade
                    and one.trial.comparison.cost < (1 + LEAST_DIFFERENCE) * self.best.trial.comparison.cost
                ):
                    self.best = one
                    break
            elif one.grade >= min(least, self.best.grade):
                return one
            elif one.grade > Grade.FAULT:
                found = found or one
        return found
