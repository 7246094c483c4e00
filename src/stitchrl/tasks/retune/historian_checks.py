"""How the historian kept a loop, and whether its rows are quick enough."""

import math

import numpy as np

from stitchrl.core.text import duration
from stitchrl.data.historian import Kind
from stitchrl.data.schema import Schema
from stitchrl.estimators import Counterfactual
from stitchrl.estimators.response.closed_loop.drives import sudden_changes
from stitchrl.tasks.retune.checks import LEAST_EXCITATION
from stitchrl.tasks.verdict import Check, doubt, fault, merit

TOO_QUICK = 0.35  # rows in which a plant answers, below which it has settled before the next row
TOO_QUICK_TO_RECOVER = 0.8  # the same where the running tuning must be found from those rows too
QUICK = 2.0  # rows, below which a faster export would show much more
SETTLED, FEWEST_STEPS = 0.25, 3  # the share of a step that is left once a loop has settled, and steps to show it
UNSEEN_ANSWER = 0.25  # rows, that are taken for an answer which is over before the first of them
ALTERNATING = 0.3  # minus the error's correlation with the row before. Noise gives 0, and a swing of three rows 0.5
ALTERNATING_ANSWER = 0.75  # rows, since a loop that rings takes about four dead times a swing
ROWS_A_RESPONSE = 5  # that are advised
USUAL_PERIODS = (0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600)  # seconds


def check_historian(estimator: Counterfactual, schema: Schema, loop: int) -> list[Check]:
    tags, clock = estimator.log.recordings[loop], estimator.log.clock
    names = schema.state[loop], str(schema.setpoint[loop]), schema.action[loop]
    grade = merit if estimator.scenario.is_simulated or estimator.running.is_open[loop] else doubt
    allowed = "The fit allows for how the log was kept. " if grade is merit else ""
    checks = [
        grade(allowed + tag.in_words(name, clock))
        for tag, name in zip(tags, names, strict=True)
        if tag.kind is not Kind.EVERY_ROW
    ]
    if estimator.scenario.models[loop].historian.is_averaged:
        checks.append(
            merit("The fit allows for rows that are averages. They hide the noise, so no derivative is offered.")
        )
    if are_rows_too_slow(estimator, loop):
        checks.insert(0, fault(too_slow(estimator, schema, loop)))
    return checks


def advise_faster_export(estimator: Counterfactual, schema: Schema, loop: int) -> list[Check]:
    """For an answer that is not supported."""
    is_quick = _least_time(estimator, loop) <= answer_time(estimator, loop) < QUICK
    return [doubt(too_slow(estimator, schema, loop))] if is_quick else []


def are_rows_too_slow(estimator: Counterfactual, loop: int) -> bool:
    return answer_time(estimator, loop) < _least_time(estimator, loop)


def _least_time(estimator: Counterfactual, loop: int) -> float:
    return TOO_QUICK if estimator.scan and estimator.blocks[loop].running else TOO_QUICK_TO_RECOVER


def answer_time(estimator: Counterfactual, loop: int) -> float:
    """In rows: the mean time that the plant takes to answer, or infinity if that does not bear on the export."""
    if _settles_between_rows(estimator, loop):
        return UNSEEN_ANSWER  # any fit is then of something else, such as the loads
    is_exact = estimator.running.is_exact[loop]
    scenario = estimator.scenario if is_exact else min(estimator.scenarios, key=lambda one: one.scan)
    path, is_stepped = scenario.best.own(loop), estimator.log.setpoints[:, loop].std() > 0
    if scenario.scan >= 1 or not (is_stepped or scenario.evidence[loop].excitation > LEAST_EXCITATION):
        return math.inf  # the rows hold all that the block saw, or the response is a guess
    fitted = max(path.delay + path.lag - min(path.lead, 0), 0.0)
    # A swing of two or three rows is caught only now and then, and may be the alias of a quicker one.
    errors = estimator.log.errors[estimator.is_replayed, loop]
    errors = errors - errors.mean()
    is_alternating = errors[1:] @ errors[:-1] < -ALTERNATING * (errors @ errors)
    return min(fitted, ALTERNATING_ANSWER) if is_alternating else fitted


def _settles_between_rows(estimator: Counterfactual, loop: int) -> bool:
    """Whether the measurement has mostly followed a step by the row on which the set point first shows it."""
    log, running = estimator.log, estimator.running
    if running.is_exact[loop] or (estimator.scan or 0) >= log.clock.period:
        return False
    steps, moves = log.changes(log.setpoints[:, loop]), log.changes(log.measured[:, loop])
    # In manual it may be the set point that follows the measurement.
    is_step = sudden_changes(steps) & log.is_linked & ~running.is_manual[:, loop]
    left = abs(1 - moves[is_step] / steps[is_step])
    return len(left) >= FEWEST_STEPS and bool(np.median(left) < SETTLED)


def too_slow(estimator: Counterfactual, schema: Schema, loop: int) -> str:
    clock, rows = estimator.log.clock, answer_time(estimator, loop)
    wanted = clock.period * max(rows / ROWS_A_RESPONSE, 1 / 60)
    if clock.unit == "s":
        wanted = max((period for period in USUAL_PERIODS if period <= wanted), default=wanted)
    wanted = max(wanted, estimator.scan or 0)
    return (
        f"The rows are too slow for this loop: {schema.state[loop]} answers within about "
        f"{duration(max(rows, TOO_QUICK) * clock.period, clock.unit)}, and there is a row every "
        f"{duration(clock.period, clock.unit)}. Export it faster, with a snapshot every {duration(wanted, clock.unit)}."
    )
