"""`verify` and its result."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from stitchrl.api.arguments import batch_and_recipe, is_auto
from stitchrl.api.results import Result
from stitchrl.api.verbs import fit
from stitchrl.core.defaults import defaults_of
from stitchrl.core.errors import ArgumentError, InputError
from stitchrl.core.files import read_json
from stitchrl.core.progress import Progress, is_watched
from stitchrl.core.text import duration
from stitchrl.data import Batch
from stitchrl.data.loops import Loops
from stitchrl.data.read import Column, Columns
from stitchrl.estimators import Counterfactual
from stitchrl.policies import Block
from stitchrl.policies.base import checked_bounds
from stitchrl.policies.block import is_per_loop, with_action_spans
from stitchrl.reports.verify_text import findings_lines
from stitchrl.results.job import RESULT, RESULT_VERSION
from stitchrl.tasks.recipe import Recipe
from stitchrl.tasks.verify.promise import EarlierRun
from stitchrl.tasks.verify.result import Findings
from stitchrl.tasks.verify.steps import VerifySettings, verify_one_log, verify_two_logs

SAME_PERIOD = 0.01  # by which two logs' periods may differ, as a clock's jitter makes them


class Verification:
    """Whether a change of tuning helped. It prints as a few lines.

    verdict: "better", "worse" or "unclear"; `reasons` says why, with the one that decides first.
    improvement: the share of the old tuning's cost that the new one saves on the same loads; `improvement_interval`
        is its 95% interval. They are NaN where nothing was compared, as when the tuning did not change.
    old_tuning, new_tuning: as `Result.tuning`, and None where the log does not show them.
    tuning_changed, plant_changed: True or False, and None where the logs do not show it.
    promised: the share that the change should have saved, or None if it promised nothing.
    promise_kept: whether the log after the change shows that saving, and None where it cannot tell.
    move_penalty: λ in the cost, which is the same for both logs.
    """

    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self.verdict: str = findings.verdict
        self.reasons: list[str] = findings.reasons
        self.improvement: float = findings.saving.share
        self.improvement_interval: tuple[float, float] = findings.saving.interval
        old, new = ([loop.tunings[side] for loop in findings.loops] or [None] for side in (0, 1))
        self.old_tuning: Any = old[0] if len(old) == 1 else old
        self.new_tuning: Any = new[0] if len(new) == 1 else new
        self.tuning_changed: bool | None = findings.tuning_changed
        self.plant_changed: bool | None = findings.plant_changed
        self.promised: float | None = findings.promised.share if findings.promised else None
        self.promise_kept: bool | None = findings.promise_kept
        self.move_penalty: float = findings.move_penalty

    def __repr__(self) -> str:
        return "\n".join(findings_lines(self._findings))


def verify(
    before: Any,
    after: Any = None,
    *,
    state: Columns | None = None,
    action: Columns | None = None,
    setpoint: Column | float | Sequence[Column | float] | None = None,
    bounds: Any = "auto",
    block: Block | Sequence[Block] | None = None,
    previous: Sequence[Any] | None = None,
    move_penalty: float | None = None,
    earlier: Result | str | Path | None = None,
    **keys: Any,
) -> Verification:
    """Say whether a change of tuning helped. Each log is replayed under the other's tuning, so both meet its loads.

    before, after: a log from each side of the change, as `fit` takes one. With no `after`, the change is sought
        within `before`.
    state, action, setpoint: the loop's columns, which both logs must have.
    bounds: (low, high) for the actions, or None. By default they stay within the range of the two logs.
    block: the loop's `Block`. Without `previous`, its `running` numbers may be the old or the new, and serve for the
        log that they explain.
    previous: the three numbers that the block held before the change, or a list of them with one for each loop.
        The block's `running` numbers are then the new ones. With both, the answer is much surer.
    move_penalty: λ in the cost. By default it is the earlier run's, or else what `fit` would derive.
    earlier: the run that advised the change, as a `Result` or its folder. Its saving is then the promise that is
        checked. Without it, the promise is what the new tuning saves on the log before the change.

    It takes all other keywords of `fit` too, such as `mode`, `time` and `step`. Those of the search have no effect.
    """
    given = {"state": state, "action": action, "setpoint": setpoint, "move_penalty": move_penalty}
    named = (fit.__kwdefaults__ or {}) | given | {"earlier": earlier}
    unknown = {key: value for key, value in keys.items() if key not in named}

    def read(log: Any, **other: Any) -> tuple[Batch, Recipe]:
        return batch_and_recipe(log, unknown, **named | keys | other)

    run, progress = _earlier_run(earlier), Progress(is_watched())
    with threadpool_limits(1):
        with progress.phase("Reading the log"):
            batches, recipe = _read_alike([before] if after is None else [before, after], read)
        logs = [_loops_of(batch) for batch in batches]
        if run:
            run.check_fit(logs[0].clock, logs[0].count)
        options, block = defaults_of("estimator", "counterfactual"), with_action_spans(block, bounds, logs[0])
        first, *others = (Counterfactual(batch, **options, block=block) for batch in batches)
        settings = VerifySettings(recipe, _bounds_of(logs, bounds), run, _previous_blocks(first.blocks, previous))
        with progress.phase("Replaying"):
            findings = verify_two_logs(first, others[0], settings) if others else verify_one_log(first, settings)
    return Verification(findings)


def _earlier_run(earlier: Any) -> EarlierRun | None:
    if earlier is None:
        return None
    if isinstance(earlier, Result):
        return EarlierRun.from_json(earlier.details)
    if not isinstance(earlier, str | Path):
        raise ArgumentError("earlier", f"must be the result of fit, or a run's folder, not {earlier!r}")
    path = Path(earlier).expanduser()
    return EarlierRun.from_json(read_json(path if path.is_file() else path / RESULT, "result", RESULT_VERSION))


def _previous_blocks(blocks: Sequence[Block], previous: Any) -> list[Block] | None:
    if previous is None:
        return None
    tunings = previous if is_per_loop("running", previous) else [previous] * len(blocks)
    if len(tunings) != len(blocks):
        raise ArgumentError(
            "previous", f"lists {len(tunings)} loop(s), but the log has {len(blocks)}. Give one for each"
        )
    try:
        return [replace(block, running=numbers) for block, numbers in zip(blocks, tunings, strict=True)]
    except ArgumentError as error:
        raise ArgumentError("previous", error.problem) from None


def _loops_of(batch: Batch) -> Loops:
    if batch.loops is None:
        raise InputError("verify compares two tunings of a loop. Give dataset.setpoint: a column or a number")
    return batch.loops


def _read_alike(logs: list[Any], read: Callable[..., tuple[Batch, Recipe]]) -> tuple[list[Batch], Recipe]:
    """The move penalty is for a row, so a log with quicker rows is read again at the other's period."""
    batches, recipes = map(list, zip(*map(read, logs), strict=True))
    one, other = _loops_of(batches[0]), _loops_of(batches[-1])
    if (one.count, one.disturbances.shape[1]) != (other.count, other.disturbances.shape[1]):
        raise InputError(
            "the two logs hold different numbers of loops or disturbances. Read both with the same columns"
        )
    periods = [duration(log.clock.period, log.clock.unit) for log in (one, other)]
    problem = InputError(f"one log has a row every {periods[0]}, and the other every {periods[1]}. Export them alike")
    if one.clock.unit != other.clock.unit:
        raise problem
    if one.clock.is_dated and other.clock.is_dated and other.times.max() < one.times.min():
        raise InputError("the second log ends before the first begins. Give the log from before the change first")
    if not math.isclose(one.clock.period, other.clock.period, rel_tol=SAME_PERIOD):
        quicker = int(other.clock.period < one.clock.period)
        if isinstance(logs[quicker], Batch):
            raise problem
        batches[quicker], _ = read(logs[quicker], step=max(one.clock.period, other.clock.period))
    return batches, recipes[0]


def _bounds_of(logs: list[Loops], bounds: Any) -> Any:
    if not is_auto(bounds):
        return None if bounds is None else checked_bounds(bounds, logs[0].count)
    actions = np.vstack([log.actions for log in logs])
    return actions.min(axis=0), actions.max(axis=0)
