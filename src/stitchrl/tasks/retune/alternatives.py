"""A gentler and a firmer tuning beside the best one, for an engineer who weighs error and wear differently."""

import copy
from typing import NamedTuple

from numpy.random import Generator

from stitchrl.core.arrays import Array
from stitchrl.policies.pid import Gains
from stitchrl.tasks.retune.judging import Judge, Trial
from stitchrl.tasks.retune.tuning import Tuner
from stitchrl.tasks.searching import Runner

PENALTY_RATIO = 8.0  # on the move penalty, which about halves or doubles the travel
GENTLER_ROOM, FIRMER_ROOM = 0.6, 1.5  # times the limit's distance from Ms = 1: 1.6 and 2.5 for the usual 2
LEAST_DIFFERENCE = 0.02  # of the error or the travel, for a choice to be one
SEARCH_SHARE = 0.4  # of the phase, for each of the two


class Alternative(NamedTuple):
    gains: Gains
    trial: Trial  # on the recipe's own cost and limit


def alternatives_to(best: Alternative, judge: Judge, rng: Generator, runner: Runner) -> dict[str, Alternative]:
    """The firmer one goes past the limit on Ms only where the best has reached it. Its verdict then says so."""
    penalty, settings = judge.replay.move_penalty, judge.settings

    def searched(name: str, ratio: float, room: float) -> Alternative | None:
        recipe = copy.copy(settings.recipe)
        recipe.max_sensitivity = 1 + room * (recipe.max_sensitivity - 1)
        tuner = Tuner(settings._replace(recipe=recipe), ratio * penalty, None)
        tuned = tuner.go_on_from(best.gains, name, rng, runner, SEARCH_SHARE)
        return Alternative(tuned.gains, judge.try_tuning(tuned.gains, settings.policy.bounds)) if tuned else None

    def is_lower(other: Alternative | None, measure: int) -> bool:
        def total(one: Alternative) -> Array:
            return judge.error_and_travel(one.trial.trace)[measure].sum()

        return bool(other and total(other) < (1 - LEAST_DIFFERENCE) * total(best))

    gentler, firmer = searched("gentler", PENALTY_RATIO, GENTLER_ROOM), searched("firmer", 1 / PENALTY_RATIO, 1.0)
    if not is_lower(firmer, 0):
        firmer = searched("firmest", 1 / PENALTY_RATIO, FIRMER_ROOM)
    found = {"gentler": gentler if is_lower(gentler, 1) else None, "firmer": firmer if is_lower(firmer, 0) else None}
    return {name: other for name, other in found.items() if other}
