"""The test on the plant that would show a response which the log does not."""

import math

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.core.text import duration
from stitchrl.data.schema import Schema
from stitchrl.estimators import Counterfactual
from stitchrl.estimators.response.closed_loop.drives import sudden_changes
from stitchrl.estimators.response.sampling import time_scale
from stitchrl.tasks.retune.checks import cycle_period
from stitchrl.tasks.retune.result import StepTest

STEPS = 8  # up, back, down and back, twice: both directions, and a repeat against chance
STEP_SIZE = 8.0  # times the error's standard deviation, so that each step stands well clear of noise and loads
SPAN_SHARE = 0.1  # the largest step that an operator will agree to, unless the log holds a larger
LEAST_SHARE = 0.2  # of that, for a valve near its limit; a smaller step would be lost in its play
SEEN_RANGES = 1.5  # times the measurement's logged range: the largest step if its span is not known
USUAL_SPANS = (1.0, 100.0)  # of an action whose bounds were not given
SHORTEST_HOLD = 40  # rows
SETTLING, ANSWERING = 8, 3  # times the error's time scale, in automatic and in manual
INTEGRAL_TIMES = 2  # the same for the running Ti, since a sluggish loop's error can be mostly noise
LONGEST_HOLD = 8  # times Ti, in manual. A slower error is a drifting load, which says nothing of the plant
LONGEST_INTEGRAL = 10  # times the other holds; a longer Ti says nothing of the plant either
MUCH_QUICKER = 0.5  # from which steps in manual are worth taking the loop out of automatic
LONGEST_TEST = 14 * 86_400.0  # seconds


def _rounded_down(value: float) -> float:
    power = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.floor(value / power + 1e-9) * power:.2g}")


def advised_test(estimator: Counterfactual, schema: Schema, loop: int, bounds: Array) -> StepTest | None:
    """None if no sensible test would do. `bounds` is (2,)."""
    log, block = estimator.log, estimator.blocks[loop]
    gains, errors = estimator.scenario.running.at(loop), log.errors[estimator.is_replayed, loop]
    scale = max(time_scale(errors), cycle_period(errors) / 4)
    is_known = estimator.scenario.is_recognised[loop] and gains.ki
    integral_time = abs(float(gains.kp / gains.ki)) if is_known else math.nan
    settling = max(SHORTEST_HOLD, SETTLING * scale)
    settling = max(settling, min(INTEGRAL_TIMES * np.nan_to_num(integral_time), LONGEST_INTEGRAL * settling))
    answering = max(np.fmin(ANSWERING * scale, LONGEST_HOLD * integral_time), SHORTEST_HOLD)
    answering = max(answering, min(np.nan_to_num(integral_time) / INTEGRAL_TIMES, LONGEST_INTEGRAL * answering))

    def test_of(column: str, size: float, hold: float) -> StepTest | None:
        hold *= log.clock.period
        if not size > 0 or (log.clock.unit == "s" and STEPS * hold > LONGEST_TEST):
            return None
        return StepTest(loop=loop, column=column, size=_rounded_down(size), hold=_rounded_down(hold), steps=STEPS)

    by_hand = test_of(schema.action[loop], _valve_step(estimator, loop, bounds), answering)
    wanted = STEP_SIZE * float(np.quantile(abs(errors - np.median(errors)), 0.68) or errors.std())
    largest = _largest_setpoint_step(estimator, loop)
    # A log that is all in manual cannot show the running tuning.
    is_quicker_by_hand = by_hand and block.running and answering < MUCH_QUICKER * settling
    # Loops that are tuned together must stay in automatic together, or their log has no running control to beat.
    if estimator.running.is_open[loop] or (log.count == 1 and (wanted > largest or is_quicker_by_hand)):
        return by_hand
    target = schema.setpoint[loop]
    column = target if isinstance(target, str) else f"the set point of {schema.state[loop]}"
    return test_of(column, min(wanted, largest), settling) or by_hand


def _largest_setpoint_step(estimator: Counterfactual, loop: int) -> float:
    log, span = estimator.log, estimator.blocks[loop].span
    measured, changes = log.measured[:, loop], log.changes(log.setpoints[:, loop])
    usual = SPAN_SHARE * span if span else min(SPAN_SHARE * abs(measured).max(), SEEN_RANGES * np.ptp(measured))
    return max(abs(changes[sudden_changes(changes)]).max(initial=0), usual)


def _valve_step(estimator: Counterfactual, loop: int, bounds: Array) -> float:
    """0 if the valve has no room for one."""
    actions = estimator.log.actions[:, loop]
    low, high = bounds
    if not np.isfinite(bounds).all() or (low, high) == (actions.min(), actions.max()):
        usual = [span for span in USUAL_SPANS if actions.min() >= 0 and actions.max() <= span]
        reach = max(abs(actions).max(), 1e-300)
        low, high = (0.0, usual[0]) if usual else (-reach * (actions.min() < 0), 2 * reach)
    moving = actions[(actions > low) & (actions < high)]
    resting, size = np.median(moving if len(moving) else actions), SPAN_SHARE * (high - low)
    room = min(resting - low, high - resting)
    return min(size, room) if room >= LEAST_SHARE * size else 0.0


def in_words(test: StepTest | None, schema: Schema, loop: int, unit: str) -> str:
    if test is None:
        return (
            f"No sensible test would show it: {schema.action[loop]} has no room for a step, or the test would take "
            "weeks. Log a time when the loop runs further from its limits, or is disturbed less."
        )
    is_by_hand = test.column == schema.action[loop]
    words = (
        f"A test would show it: {'in manual, ' * is_by_hand}step {test.column} up by {test.size:g}, back, down by "
        f"as much and back, and do all that twice. Hold each level for {duration(test.hold, unit)}, and log the whole "
        f"{duration(test.steps * test.hold, unit)}. "
    )
    if is_by_hand:
        return f"{words}Step back early if {schema.state[loop]} nears an alarm. Fit that log with block.running."
    return f"{words}If the plant cannot take such steps, make more of smaller ones."
