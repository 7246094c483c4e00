"""What is said beside the verdict: of the two tunings, the plant, the rows, and the new tuning's margins."""

from collections.abc import Iterator
from itertools import islice, zip_longest

import numpy as np

from stitchrl.core.text import rounded
from stitchrl.estimators.response.margins import FINE_DENSITY, Spectrum
from stitchrl.estimators.response.scenario import Scenario
from stitchrl.tasks.retune.block_checks import ROUGH_TUNING
from stitchrl.tasks.retune.checks import is_sticking
from stitchrl.tasks.retune.historian_checks import too_slow
from stitchrl.tasks.verify.days import Day, Days, View
from stitchrl.tasks.verify.plant_change import are_apart, plant_change
from stitchrl.tasks.verify.result import Saving

SENSITIVITY_LEEWAY = 1.15  # on the limit on Ms, since a tuning that was set at the limit is fitted to either side of it
NUMBERS_KEYS = ("block.previous", "block.running")


def refuted_numbers(days: Days) -> str | None:
    """For days with numbers of their own."""
    for day, key in zip(days, NUMBERS_KEYS, strict=True):
        if day.has_numbers and day.can_check_numbers and not day.bears_out_numbers:
            return (
                f"{key} does not explain the log {day.name} the change, so both tunings were taken from the logs. "
                "Check the block's form and units, and the order of the two tunings. If they are right, the fit has "
                "missed something in this loop, and the verdict may be wrong."
            )
    return None


def tuning_remarks(days: Days, is_change_unseen: bool) -> Iterator[str]:
    if is_change_unseen:
        yield f"The logs alone do not show that the tuning changed, so {' and '.join(NUMBERS_KEYS)} are taken as given."
    for day, key in zip(days, NUMBERS_KEYS, strict=True):
        if day.is_trusted:
            yield f"The log {day.name} the change cannot confirm {key}, which is taken as given."
    if rough := " and ".join(day.name for day in days if day.is_tuning_rough):
        yield f"The tuning {rough} the change is {ROUGH_TUNING} The block's own numbers give a surer answer."


def slow_rows_remarks(days: Days) -> list[str]:
    slow = (too_slow(day.estimator, day.schema, loop) for day in days for loop in day.slow_loops)
    return [f"{reason} Until then, the size of the change is only rough." for reason in islice(slow, 1)]


def plant_remarks(
    before: Day, after: Day, old: Scenario, new: Scenario, has_two_plants: list[bool]
) -> tuple[bool | None, list[str]]:
    """Whether the plant changed, and what there is to say of it. `has_two_plants` is as in `Joint`, or empty."""
    remarks = [
        f"{day.schema.action[loop]} seems to stick {day.name} the change. A repair will do more than any tuning."
        for day in (before, after)
        for loop in day.loops
        if is_sticking(day.estimator, loop)
    ]
    rough, clock = [day.name for day in (before, after) if day.view < View.CLEAR], before.estimator.log.clock
    changes = [
        f"The plant of {before.schema.state[loop]} has itself changed: {change}. That is not credited to the tuning."
        for loop, is_sure in zip_longest(before.loops, has_two_plants)
        if (is_sure or (not rough and are_apart(old, new, loop))) and (change := plant_change(old, new, loop, clock))
    ]
    if changes or not rough:
        return bool(changes), (changes or ["The logs show no change in the plant itself."]) + remarks
    if before.view or after.view:
        remarks.append(
            f"The plant is taken to have stayed the same. To check that, export more set-point changes from "
            f"{' and '.join(rough)} the change."
        )
    return None, remarks


def disagreement_remarks(saving: Saving, foreseen: Saving, found: Saving) -> Iterator[str]:
    if saving.is_opposed_by(foreseen) or saving.is_opposed_by(found):
        yield (
            f"The two days disagree. The new tuning costs {foreseen} on the loads from before the change, and {found} "
            "on those from after it. It may suit one kind of day only."
        )


def margin_remarks(scenario: Scenario, most: float) -> Iterator[str]:
    """A tuning can cost less and yet lie close to ringing."""
    peak = float(
        np.median(Spectrum(scenario.plausible, FINE_DENSITY, scenario.scan).robustness(scenario.running.at(None)).peak)
    )
    if peak > SENSITIVITY_LEEWAY * most:
        size = f"about {rounded(peak, 2)}" if np.isfinite(peak) else "unbounded"
        yield (
            f"The new tuning's peak sensitivity Ms is {size}, over the limit of {most:g}, so a small change in the "
            "plant could make it ring."
        )
