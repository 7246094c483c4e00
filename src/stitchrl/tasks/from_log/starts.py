"""Where the searches begin."""

from collections.abc import Iterator
from itertools import cycle, islice

from numpy.random import Generator

from stitchrl.policies import Policy
from stitchrl.tasks.from_log import value_iteration
from stitchrl.tasks.from_log.cloning import rough_clone
from stitchrl.tasks.from_log.groundwork import Groundwork
from stitchrl.tasks.from_log.restarts import Start
from stitchrl.tasks.from_log.settings import Settings

USUAL_DELTA = 0.1  # a tenth of a standard deviation, since policies are normalised
WIDE_DELTAS = (0.3, 0.2)  # which leave a poor clone's basin
CORRECTING_DELTA = 0.3  # of the action's scatter around its habit, so that probes stay among the logged actions
REFINING_BUDGET = 0.2  # of `recipe.steps`, for a start that is near its optimum already
TABLE_STEPS = 500_000  # the most for a table's copy. Three times as many saved under 1% more
RESTARTS_A_NETWORK = 6  # beside a table, which has already weighed the basins that wide probes are there to find


def starts_of(groundwork: Groundwork, settings: Settings, rngs: list[Generator]) -> list[Start]:
    """At most one for each random stream."""
    return list(islice(_in_order(groundwork, settings, rngs), len(rngs)))


def _in_order(groundwork: Groundwork, settings: Settings, rngs: list[Generator]) -> Iterator[Start]:
    search_set, clones, habit = groundwork.search_set, groundwork.baseline.clones, groundwork.baseline.habit
    yield Start("clone", clones[0], USUAL_DELTA)
    if isinstance(policies := settings.policies, Policy):
        yield from (Start("clone", clones[0], delta) for delta in cycle(WIDE_DELTAS))
        return
    if table := value_iteration.solve(search_set, habit, rngs[1]):
        budget = min(REFINING_BUDGET, TABLE_STEPS / settings.recipe.steps)
        yield Start("table", table.copied_into(policies[-1](rngs[1]), rngs[1]), USUAL_DELTA, budget)
    if habit.is_feedback:
        delta = CORRECTING_DELTA * float((habit.scatter / habit.clone.scaling.action_scale).mean())
        yield Start("correction", habit.clone, delta, REFINING_BUDGET, habit)
    family = policies[min(1, len(policies) - 1)]  # of several, the one with the most that a search can move
    for number, (rng, delta) in enumerate(zip(rngs[:: RESTARTS_A_NETWORK if table else 1], cycle(WIDE_DELTAS))):
        is_fitted = number == 0 and len(clones) > 1
        yield Start(
            "clone", clones[1] if is_fitted else rough_clone(family(rng), search_set.estimator.batch, rng), delta
        )
