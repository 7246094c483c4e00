"""Whether the columns and the bounds are what the user said they are."""

import math
from dataclasses import replace
from itertools import combinations

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.core.text import rounded
from stitchrl.data.activity import Activity
from stitchrl.data.loops import Loops
from stitchrl.data.schema import Schema
from stitchrl.estimators import Counterfactual
from stitchrl.estimators.response.law import Law, nearest_law
from stitchrl.estimators.response.running import CLOSE, WINDOWS
from stitchrl.tasks.retune.checks import AMPLE_EXCITATION, DOUBTFUL_MISFIT, cycle_period
from stitchrl.tasks.verdict import Check, doubt, fault

FULL_TURNS = (360.0, 2 * math.pi)
NEARLY_A_TURN = 0.75  # of one, in a single row
ROLES = ("measured", "setpoints", "actions")
RARE, OFTEN = 0.03, 10.0  # a set point changes on so few of the rows, and a measurement so many times as often
CLOSER = 0.5  # times the measurement's distance from the set point
BETTER_LAW = 0.2  # times the moves that are left unexplained
NEEDLESS_SETPOINT = 0.6  # of the unexplained moves: with the block's own set point, a law leaves far less
BOUND_LEEWAY = 0.01  # of the bounds' range, since many blocks run a little past their limits
SOME_OUTSIDE, MOST_OUTSIDE = 0.02, 0.2  # of the rows


def check_columns(estimator: Counterfactual, schema: Schema, loop: int, bounds: Array) -> list[Check]:
    """`bounds` is (2,). The first thing that is wrong explains the rest."""
    reason = misreading(estimator, schema, loop)
    return [fault(reason)] if reason else check_bounds(estimator.log.actions[:, loop], schema.action[loop], bounds)


def misreading(estimator: Counterfactual, schema: Schema, loop: int) -> str:
    """Why the three columns are not what a block saw and did, or nothing if they seem to be."""
    log, names = estimator.rows.whole, (schema.state[loop], str(schema.setpoint[loop]), schema.action[loop])
    state, setpoint, action = names
    if not np.ptp(log.measured[:, loop]) and np.ptp(log.actions[:, loop]):
        return f"{state} is frozen: it never changes, although {action} does. Check the sensor and its tag."
    if turn := _wrapping_turn(log, loop):
        return (
            f"{state} is an angle that wraps: it jumps by {rounded(turn)} at the end of its range. "
            f"Unwrap it and {setpoint}, so that their difference is the error that the block saw."
        )
    if pair := _swapped_pair(estimator, loop):
        one, other = (names[ROLES.index(role)] for role in pair)
        return f"The columns {one} and {other} look swapped. Check dataset.state, .setpoint and .action."
    if _ignores_setpoint(estimator, loop):
        return (
            f"{state} does not follow {setpoint}, and {action} does not answer it. Check that it is this loop's "
            "set point, in the measurement's units."
        )
    return ""


def check_bounds(actions: Array, name: str, bounds: Array) -> list[Check]:
    leeway = BOUND_LEEWAY * np.ptp(bounds)
    share = np.mean((actions < bounds[0] - leeway) | (actions > bounds[1] + leeway))
    if share < SOME_OUTSIDE:
        return []
    return [
        (fault if share > MOST_OUTSIDE else doubt)(
            f"The bounds {bounds[0]:g} to {bounds[1]:g} exclude {share:.0%} of the logged {name}, which runs from "
            f"{rounded(actions.min())} to {rounded(actions.max())}. Check policy.bounds, and its units."
        )
    ]


def _wrapping_turn(log: Loops, loop: int) -> float:
    measured = log.measured[:, loop]
    jumps, extent = abs(log.changes(measured)), np.ptp(measured)
    for turn in FULL_TURNS:
        is_on_circle = any(low - 0.02 * turn <= measured.min() <= low + 0.1 * turn for low in (0, -turn / 2))
        is_wrap = jumps > NEARLY_A_TURN * turn
        if is_on_circle and 0.85 * turn < extent < 1.03 * turn and is_wrap.any() and jumps[~is_wrap].max() < turn / 4:
            return turn
    return 0.0


def _law_of(log: Loops, loop: int, window: int = WINDOWS[0], is_usable: Array | bool = True) -> Law:
    action = log.actions[:, loop]
    return nearest_law(log, loop, is_usable & log.is_logged & (action > action.min()) & (action < action.max()), window)


def _swapped_pair(estimator: Counterfactual, loop: int) -> tuple[str, str] | None:
    log, running = estimator.rows.whole, estimator.running
    columns = {role: getattr(log, role)[:, loop] for role in ROLES}
    changing = {role: np.mean(log.changes(column) != 0) for role, column in columns.items()}
    is_stepped = changing["measured"] < RARE and changing["setpoints"] > OFTEN * max(changing["measured"], RARE)
    if is_stepped and changing["actions"] > OFTEN * RARE:
        return "measured", "setpoints"
    if running.is_exact[loop] and running.gains.ki[loop]:
        return None
    own = running.explained[loop] if running.is_recognised[loop] and running.gains.ki[loop] else 0.0

    def distance(measured: Array, setpoints: Array) -> float:
        return float(np.mean(abs(measured - setpoints)))

    for pair in (pair for pair in combinations(ROLES, 2) if "actions" in pair):
        swapped = columns | {pair[0]: columns[pair[1]], pair[1]: columns[pair[0]]}
        ratio = distance(swapped["measured"], swapped["setpoints"]) / (
            distance(*(columns[role] for role in ROLES[:2])) or 1
        )
        if ratio > 1 / CLOSER or not np.ptp(swapped["actions"]):
            continue
        other = replace(log, **{pair[0]: getattr(log, pair[1]), pair[1]: getattr(log, pair[0])}, kept_points={})  # type: ignore[arg-type]
        law = _law_of(other, loop)
        is_pid = law.tuning[0] * law.tuning[1] > 0 and law.explained > CLOSE
        is_rough = np.mean(log.changes(swapped["actions"]) != 0) > RARE
        # An action that rests, in manual or at a limit, can lie near the set point by chance. No measurement rests so.
        is_far_closer = ratio < BETTER_LAW and np.mean(log.changes(swapped["measured"]) != 0) > OFTEN * RARE
        is_better_law = is_pid and (ratio < CLOSER or 1 - law.explained < BETTER_LAW * (1 - own))
        if is_rough and (is_far_closer or is_better_law):
            return pair
    return None


def _ignores_setpoint(estimator: Counterfactual, loop: int) -> bool:
    """Whether the measurement is no nearer to the set point than to its own mean, and the action takes no notice."""
    log, running = estimator.log, estimator.running
    is_automatic = (running.activity[:, loop] == Activity.AUTOMATIC) & ~running.is_earlier[:, loop]
    if running.tests[loop] or running.is_exact[loop] or log.is_duty or is_automatic.mean() < 1 / 4:
        return False
    evidence = estimator.scenario.evidence[loop]
    if (
        estimator.scenario.is_closed_loop
        and evidence.excitation > AMPLE_EXCITATION
        and evidence.misfit < DOUBTFUL_MISFIT
    ):
        return False  # a simulated block follows this set point as the log does, however sluggishly
    measured, setpoints, errors = (columns[is_automatic, loop] for columns in (log.measured, log.setpoints, log.errors))
    if np.mean(errors**2) < CLOSE * measured.var():
        return False
    if setpoints.std() < CLOSER * measured.std() / 2:
        return not measured.min() <= setpoints.mean() <= measured.max() and not running.is_recognised[loop]
    if cycle_period(errors) and cycle_period(measured):
        return False  # a loop that rings on its own drowns its set point
    steady = replace(log, setpoints=np.tile(log.measured.mean(axis=0), (len(log), 1)), kept_points={})
    left = [1 - _law_of(one, loop, WINDOWS[1], is_automatic).explained for one in (log, steady)]
    return left[0] > NEEDLESS_SETPOINT * left[1]
