"""What the loop was doing over its log, and what that means for the answer."""

from collections.abc import Iterator

import numpy as np

from stitchrl.core.text import duration
from stitchrl.data.activity import WORDS, Activity
from stitchrl.data.schema import Schema
from stitchrl.estimators import Counterfactual
from stitchrl.estimators.response.stretches import pinned_rows, runs_of
from stitchrl.tasks.verdict import Check, doubt, fault, merit

HEAVY_SATURATION, HOPELESS_SATURATION = 0.5, 0.9  # of the rows
FEWEST_DUTIES = 8  # of a time-proportioned output; with fewer, rounding to whole rows hides most of its moves
NOTABLE_SHARE = 0.005  # of the rows; less rounds to nothing
MOSTLY_RECOVERY = 0.5  # of the squared error. Beyond it, most claimed savings were far too large
OUT_OF_CONTROL = (Activity.OFF, Activity.FROZEN, Activity.OVERRIDDEN, Activity.STARTING)


def shares_of(estimator: Counterfactual, loop: int) -> dict[str, float]:
    """Of the log's rows, for each activity that it holds."""
    counts = np.bincount(estimator.rows.activity[:, loop], minlength=len(Activity))
    return {activity.key: float(counts[activity] / counts.sum()) for activity in Activity if counts[activity]}


def check_service(estimator: Counterfactual, schema: Schema, loop: int) -> list[Check]:
    """Whether enough of the log is control."""
    rows, shares = estimator.rows, shares_of(estimator, loop)
    if np.isin(estimator.running.activity[:, loop], (Activity.OFF, Activity.FROZEN)).any():
        worst = max(("off", "frozen"), key=lambda key: shares.get(key, 0))
        return [
            fault(
                f"{schema.state[loop]} is {WORDS[worst]} on {shares[worst]:.0%} of the rows, and too little else "
                "is left. Export a time when the loop was running."
            )
        ]
    actions = rows.log.actions[:, loop]
    is_modelled = estimator.scenario.is_closed_loop and estimator.blocks[loop].running
    if (
        estimator.cycle
        and not is_modelled
        and (len(np.unique(actions)) < FEWEST_DUTIES or not estimator.running.is_recognised[loop])
    ):
        return [
            fault(
                f"{schema.action[loop]} is time-proportioned, every {duration(estimator.cycle, estimator.clock.unit)}, "
                "and its rows show the duty too coarsely to model. Export the PID's own output in its place."
            )
        ]
    at_limit = (actions == actions.min()) | (actions == actions.max()) | pinned_rows(rows.log, loop)
    share = (at_limit & np.isin(estimator.running.activity[:, loop], (Activity.LIMIT, Activity.STARTING))).mean()
    if share < HEAVY_SATURATION or not np.ptp(actions):
        return []
    return [
        (fault if share > HOPELESS_SATURATION else doubt)(
            f"The loop is saturated: {schema.action[loop]} is at its limit on {share:.0%} of the rows, where no tuning "
            "can help. Check the set point and the size of the valve."
        )
    ]


def _recovering_share(estimator: Counterfactual, loop: int) -> float:
    """Of the replayed squared error: from wherever the replay resumes, until the error first changes sign."""
    if not estimator.scenario.running.ki[loop]:  # without an integral, an error that stays is an offset
        return 0.0
    errors, is_replayed, recovering = estimator.log.errors[:, loop], estimator.is_replayed, 0.0
    for run in runs_of(is_replayed, estimator.log.is_first):
        if run.start and not is_replayed[run.start - 1]:
            arrival = np.argmax(np.append(errors[run] * errors[run.start] <= 0, True))
            recovering += (errors[run][:arrival] ** 2).sum()
    return float(recovering / ((errors[is_replayed] ** 2).sum() + 1e-300))


def check_activity(estimator: Counterfactual, schema: Schema, loop: int) -> Iterator[Check]:
    shares, running, log, state = shares_of(estimator, loop), estimator.running, estimator.log, schema.state[loop]
    keys = [activity.key for activity in OUT_OF_CONTROL if shares.get(activity.key, 0) >= NOTABLE_SHARE]
    if keys:
        listed = ", ".join(f"{WORDS[key]} {shares[key]:.0%}" for key in keys)
        yield merit(f"The cost leaves out the time when {state} was not in control: {listed}.")
    if (share := estimator.is_hopeless[:, loop].sum() / len(estimator.rows.whole)) >= NOTABLE_SHARE:
        yield merit(
            f"The cost leaves out {share:.0%} of the rows, where {schema.action[loop]} stayed so long at its limit "
            "that no tuning could help, or was on its way back."
        )
    is_interrupted = Activity.OFF.key in keys or Activity.OVERRIDDEN.key in keys
    if is_interrupted and (share := _recovering_share(estimator, loop)) > MOSTLY_RECOVERY:
        yield doubt(
            f"{state} is slow to come back after each interruption, and those ways back hold {share:.0%} of its "
            "squared error. So the saving says little of steady running. Fit a time with no interruption."
        )
    if earlier := np.count_nonzero(running.is_earlier[:, loop]):
        since = duration(float(log.times[earlier] - estimator.rows.whole.times[0]), log.clock.unit)
        yield merit(
            f"The tuning was changed about {since} into the log. The latest one counts as running, and all of the log "
            "shows the plant."
        )
    if cycle := estimator.cycle:
        every = duration(cycle, log.clock.unit)
        yield merit(
            f"{schema.action[loop]} is time-proportioned, every {every}. Each cycle's duty stands for the action."
        )
    if running.is_open[loop] and not estimator.is_rehearsed:
        yield doubt(
            f"{schema.action[loop]} was not under a PID, so its part of the saving is not against one. Fit it alone."
        )
    if estimator.is_rehearsed:
        test = running.tests[loop]
        day = "loads" if not estimator.has_rehearsed_steps else "loads, with set-point steps added"
        yield merit(f"The log holds {test.value if test else 'little control'}, so tunings are compared on its {day}.")
        if not estimator.scenario.is_recognised[loop]:
            yield doubt(
                f"The log shows no running PID, so the saving is only against leaving {schema.action[loop]} alone. "
                "Give block.running to compare with your tuning."
            )
