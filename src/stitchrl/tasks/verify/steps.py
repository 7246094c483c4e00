"""The check of a change, step by step."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.core.text import duration, moment
from stitchrl.estimators import Counterfactual
from stitchrl.estimators.response.joint import Joint
from stitchrl.estimators.response.scenario import Scenario
from stitchrl.policies.block import Block
from stitchrl.policies.forms import FORMS
from stitchrl.tasks.recipe import Recipe
from stitchrl.tasks.retune.checks import LEAST_SAVING, is_sticking
from stitchrl.tasks.verify.days import (
    Day,
    Days,
    Scenarios,
    as_averages,
    fitted_together,
    scenarios_of,
    shows_plant,
    split_at_change,
    trust_numbers,
)
from stitchrl.tasks.verify.plant_change import on_one_plant
from stitchrl.tasks.verify.promise import EarlierRun, check_promise
from stitchrl.tasks.verify.remarks import (
    disagreement_remarks,
    margin_remarks,
    plant_remarks,
    refuted_numbers,
    slow_rows_remarks,
    tuning_remarks,
)
from stitchrl.tasks.verify.replays import Replayed, replays_of, saving_over
from stitchrl.tasks.verify.result import BETTER, UNCLEAR, WORSE, Findings, LoopChange, Saving
from stitchrl.tasks.verify.tunings import act_alike, are_alike, numbers_of, under, unnumbered

RUNAWAY = 50.0  # a factor on the cost, well beyond what the loads of two days differ by


class VerifySettings(NamedTuple):
    recipe: Recipe
    bounds: Any  # (2, loops), or None
    earlier: EarlierRun | None
    previous: Sequence[Block] | None = None  # with the numbers from before the change, if those were given

    def move_penalty(self, estimator: Counterfactual) -> float:
        if self.recipe.move_penalty is not None:
            return self.recipe.move_penalty
        return self.earlier.retuning.move_penalty if self.earlier else estimator.usual_move_penalty


def verify_one_log(estimator: Counterfactual, settings: VerifySettings) -> Findings:
    if (split := split_at_change(estimator)) is None:
        reason = (
            "No change of tuning was found in the log. If there was one, export the times before and after it as two "
            "logs, which shows a smaller change."
        )
        penalty = settings.move_penalty(estimator)
        fault = Day("around", estimator, penalty, settings.bounds).column_fault()
        return Findings(reasons=[fault or reason], move_penalty=penalty)
    before, after = (Counterfactual(batch, estimator.trajectories, estimator.blocks) for batch in split[:2])
    findings, clock = verify_two_logs(before, after, settings), estimator.clock
    since = f"{duration(split.time - float(estimator.rows.whole.times[0]), clock.unit)} into the log"
    when = f"at about {moment(split.time)}, {since}" if clock.is_dated else f"about {since}"
    return replace(findings, reasons=[*findings.reasons, f"The log was split where the tuning changes, {when}."])


def verify_two_logs(first: Counterfactual, second: Counterfactual, settings: VerifySettings) -> Findings:
    blocks, first = first.blocks, under(first, settings.previous) if settings.previous else first
    joint = fitted_together(first, second, bool(settings.previous))
    days = _days_of(first, second, joint, settings)
    if joint and not any(day.view for day in days):  # the joint fit has gone astray, where a log's own may not have
        apart = _days_of(first, second, None, settings)
        # But a log that shows its own fit nothing accepts any declared tuning, and that is no sign of no change.
        if not (any(joint.is_retuned) and _is_retuned(apart, *scenarios_of(*apart), None, False) is False):
            joint, days = None, apart
    before, after = days
    penalty = before.move_penalty
    # Columns that are right for one log are right for both, however wild the other looks.
    if fault := (after.column_fault() and before.column_fault()) or before.fault(after) or after.fault(before):
        return Findings(reasons=[fault], move_penalty=penalty)
    if settings.previous:
        if refuted := refuted_numbers(days):  # a wrong form or unit spoils both sets, also one that cannot be checked
            findings = verify_two_logs(unnumbered(first), unnumbered(second), settings._replace(previous=None))
            return replace(findings, reasons=[findings.reasons[0], refuted, *findings.reasons[1:]])
        if not joint:
            trust_numbers(before, after)
    old, new = joint.scenarios if joint else scenarios_of(before, after)
    is_plant_changed, remarks = plant_remarks(before, after, old, new, joint.has_two_plants if joint else [])
    is_retuned = _is_retuned(days, old, new, joint, bool(settings.previous))
    remarks = [*tuning_remarks(days, bool(is_retuned and joint and not any(joint.is_retuned))), *remarks]
    remarks += slow_rows_remarks(days)
    findings = Findings(
        reasons=remarks,
        move_penalty=penalty,
        loops=[_loop_change(days, (old, new), block, loop) for loop, block in enumerate(blocks)],
        plant_changed=is_plant_changed,
        tuning_changed=is_retuned,
    )
    if obstacle := _obstacle(before, after, findings, joint):
        return replace(findings, reasons=[obstacle, *remarks])

    if not (joint or is_plant_changed):
        old, new = on_one_plant(old, new, before.view == after.view)
    compared = _compared(findings, days, (old, new), settings)
    return replace(compared, reasons=compared.reasons + remarks)


def _days_of(first: Counterfactual, second: Counterfactual, joint: Joint | None, settings: VerifySettings) -> Days:
    old, new = map(Counterfactual.with_scenario, (first, second), joint.scenarios) if joint else (first, second)
    # A log's own fit comes first, so that the penalty is the one that a retuning of that log has.
    penalty = settings.move_penalty(next(filter(shows_plant, (first, second, old, new)), first))
    return Day("before", old, penalty, settings.bounds), Day("after", new, penalty, settings.bounds)


def _compared(findings: Findings, days: Days, scenarios: Scenarios, settings: VerifySettings) -> Findings:
    """With the verdict of the replays, and only their reasons."""
    earlier, later = replays = replays_of(days, scenarios)
    if not all(day.is_positive for day in replays if day):
        return replace(findings, reasons=["The cost is not above 0, so it has no share to save."])
    sticks = any(is_sticking(day.estimator, loop) for day in days for loop in day.loops)
    is_plant_changed = bool(findings.plant_changed)

    def saving_of(replays: list[Replayed | None]) -> Saving:
        counted = replays[1:] if is_plant_changed else replays
        return saving_over([day for day in counted if day], sticks, on_like_days=False)

    saving = saving_of(replays)
    if not is_plant_changed and _has_run_away(saving, *days):
        reason = (
            "Replayed, one tuning runs away, though it held the real loop. So the response or that tuning was found "
            "wrongly. Give the block, or export more set-point changes."
        )
        return replace(findings, reasons=[reason])
    verdict, reason = _decided(saving, "on the plant as it is now" if is_plant_changed else "on the same loads")
    if verdict != UNCLEAR and (averaged := as_averages(*scenarios)):
        other = saving_of(replays_of(days, averaged))
        if saving.is_opposed_by(other):
            reason = (
                f"Nothing shows whether the rows are snapshots or averages, which hide noise. The new tuning costs "
                f"{saving} if they are snapshots, and {other} if not. Export a time with a step of the set point."
            )
            return replace(findings, reasons=[reason])
    findings = replace(findings, verdict=verdict, saving=saving, reasons=[reason])
    if not (earlier and later):
        return replace(findings, reasons=[reason, _unshown(days)])
    foreseen, found = (saving_over([day], sticks, on_like_days=True) for day in (earlier, later))
    if not is_plant_changed and verdict != UNCLEAR:
        findings = replace(findings, reasons=[reason, *disagreement_remarks(saving, foreseen, found)])
    findings = _with_promise(findings, settings.earlier, days, scenarios[1], foreseen, found)
    return replace(
        findings, reasons=[*findings.reasons, *margin_remarks(scenarios[1], settings.recipe.max_sensitivity)]
    )


def _loop_change(days: Days, scenarios: Scenarios, block: Block, loop: int) -> LoopChange:
    clock = days[0].estimator.log.clock
    old, new = (
        numbers_of(scenario.running, loop, block, clock.period) if day.has_tuning else None
        for day, scenario in zip(days, scenarios, strict=True)
    )
    errors = days[0].rms_error(loop), days[1].rms_error(loop)
    form, gain = FORMS[block.form], scenarios[new is not None].running.kp[loop]
    direction = (form.direction_label, form.direction(gain)) if old or new else None
    return LoopChange(days[0].schema.state[loop], form.headings(clock.unit), (old, new), errors, direction)


def _is_retuned(days: Days, old: Scenario, new: Scenario, joint: Joint | None, is_given: bool) -> bool | None:
    """`is_given` says that any numbers in a day's blocks are its own."""
    before, after = days
    if not (before.has_tuning and after.has_tuning):
        return None
    if is_given and all(day.is_trusted or day.bears_out_numbers for day in days):
        return before.estimator.blocks != after.estimator.blocks
    one, other = before.estimator.running, after.estimator.running
    is_exact: Array = one.is_exact & other.is_exact & one.is_sure & other.is_sure
    is_alike = [are_alike(old.running, new.running, old, loop, is_exact[loop]) for loop in before.loops]
    if joint:
        return any(is_needed and not alike for is_needed, alike in zip(joint.is_retuned, is_alike, strict=True))
    return not (all(is_alike) or act_alike(before.estimator, after.estimator))


def _obstacle(before: Day, after: Day, findings: Findings, joint: Joint | None) -> str | None:
    """Why there is nothing to replay."""
    if after.estimator.is_rehearsed:
        seems = "The log after the change seems to be in manual or a test, so it does not show the new tuning at work."
        if np.ptp(after.estimator.log.setpoints, axis=0).any():
            return f"{seems} Export a time in automatic."
        return (
            f"{seems} While the set point rests, a block with a gap can look like that too, and so can a heavily "
            "compressed action. Export a time in automatic, with a few set-point changes."
        )
    if before.estimator.is_rehearsed and not findings.tuning_changed:
        return (
            "The log before the change seems to be in manual or a test, so it does not show its tuning. Export a time "
            "in automatic, or give that tuning as block.previous."
        )
    if findings.tuning_changed is False:
        return "The tuning did not change, as far as the logs show. Any difference between them has another cause."
    is_unseen = findings.tuning_changed is None and not joint and act_alike(before.estimator, after.estimator)
    if is_unseen or (not before.has_tuning and (findings.plant_changed or not after.has_tuning)):
        return _unshown((before, after))
    if not (before.view or after.view):
        return (
            "Neither log shows how the plant responds, so the tuning's effect cannot be told from that of the loads. "
            "Export a time with several set-point changes."
        )
    return None


def _unshown(days: Days) -> str:
    names = " or ".join(day.name for day in days if not day.has_tuning)
    return (
        f"The logs do not show which tuning ran {names} the change, so a difference can have another cause, such as "
        "the plant or an override. Export uncompressed values, or give block.scan, block.previous and block.running."
    )


def _has_run_away(saving: Saving, before: Day, after: Day) -> bool:
    """Whether the replays set the tunings vastly further apart than their own logs do."""
    replayed = max(1 - saving.share, 1e-300)
    old, new = before.logged_cost, after.logged_cost
    is_far_worse = replayed > RUNAWAY and replayed * old > RUNAWAY * new
    return is_far_worse or (replayed < 1 / RUNAWAY and RUNAWAY * replayed * old < new)


def _decided(saving: Saving, basis: str) -> tuple[str, str]:
    (low, high), found = saving.interval, f"The new tuning costs {saving} than the old one {basis}"
    if abs(saving.share) < LEAST_SAVING:
        return UNCLEAR, f"{found}, which is too little to matter."
    if low <= 0 <= high:
        return UNCLEAR, f"{found}, so it may be better or worse. A longer log with more set-point changes would tell."
    return BETTER if saving.share > 0 else WORSE, f"{found}."


def _with_promise(
    findings: Findings,
    earlier: EarlierRun | None,
    days: Days,
    new: Scenario,
    foreseen: Saving,
    found: Saving,
) -> Findings:
    """`foreseen` is the saving on the day before, and `found` that on the day after."""
    (before, after), promised, reasons = days, foreseen, []
    if earlier and earlier.retuning.move_penalty != findings.move_penalty:
        reasons.append("The earlier run had another move penalty, so the promise is the saving on the log before.")
    elif earlier and earlier.is_running_in(new, after.estimator.log.clock.period):
        promised = earlier.saving
    elif earlier:
        reasons.append(
            "The new tuning is not the earlier run's best, so the promise is its own saving on the log before."
        )
    if not (promised.share >= LEAST_SAVING and promised.interval[0] > 0):
        return replace(findings, reasons=findings.reasons + reasons)
    is_same_duty = all(after.has_steps(loop) or not before.has_steps(loop) for loop in after.loops)
    is_kept, reason = check_promise(promised, found, is_same_duty)
    return replace(findings, promised=promised, promise_kept=is_kept, reasons=[*findings.reasons, reason, *reasons])
