"""The log from each side of a change, with what it shows of the tuning and of the plant."""

import copy
from collections.abc import Callable
from dataclasses import replace
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from stitchrl.data import Batch
from stitchrl.data.historian import Kind
from stitchrl.data.schema import Schema
from stitchrl.estimators import Counterfactual
from stitchrl.estimators.response.joint import Alone, Joint, fitted_jointly
from stitchrl.estimators.response.scenario import Scenario
from stitchrl.tasks.retune.activity_checks import check_service
from stitchrl.tasks.retune.baseline import Baseline
from stitchrl.tasks.retune.block_checks import WELL_EXPLAINED, check_replay
from stitchrl.tasks.retune.checks import AMPLE_EXCITATION, check_plant_kind, is_sticking, is_unknown
from stitchrl.tasks.retune.column_checks import check_columns
from stitchrl.tasks.retune.historian_checks import TOO_QUICK, answer_time, too_slow
from stitchrl.tasks.verdict import Check, Grade, has_fault
from stitchrl.tasks.verify.tunings import are_alike, given_gains, is_declared

CLEAR_MISFIT = 0.15  # of the response. Fits that missed more made a plant seem changed that was not


class View(IntEnum):
    """How well a log shows the plant."""

    NONE = 0
    ROUGH = 1
    CLEAR = 2


def shows_plant(estimator: Counterfactual) -> bool:
    return not any(is_unknown(estimator, loop) for loop in range(estimator.log.count))


class Day:
    """One side's log, however long it is."""

    def __init__(self, name: str, estimator: Counterfactual, move_penalty: float, bounds: Any) -> None:
        assert estimator.batch.schema is not None
        self.name, self.estimator, self.schema = name, estimator, estimator.batch.schema
        self.loops, self.move_penalty, self._bounds = range(estimator.log.count), move_penalty, bounds
        self.is_trusted = False  # whether the numbers that were given for it stand, though its rows cannot check them

    def baseline(self, scenario: Scenario) -> Baseline:
        return Baseline(self.estimator, scenario, self.move_penalty, self._bounds)

    @cached_property
    def _is_misread(self) -> bool:
        """Whether the fit, replayed, is nothing like the log. That befalls a loop that swings between its limits."""
        return shows_plant(self.estimator) and has_fault(check_replay(self.baseline(self.estimator.scenario)))

    @cached_property
    def view(self) -> View:
        if not shows_plant(self.estimator) or self._is_misread:
            return View.NONE
        evidence = self.estimator.scenario.evidence
        is_clear = all(own.excitation >= AMPLE_EXCITATION and own.misfit <= CLEAR_MISFIT for own in evidence)
        # Noise that the rows half catch can pass for a test, and the answer to that for a changed plant.
        return View.CLEAR if is_clear and not self.estimator.is_rehearsed else View.ROUGH

    @cached_property
    def shows_tuning(self) -> bool:
        estimator, scenario = self.estimator, self.estimator.scenario
        is_sure = [scenario.explained[loop] >= WELL_EXPLAINED or is_declared(estimator, loop) for loop in self.loops]
        return bool(scenario.is_recognised.all()) and all(is_sure) and not self._is_misread

    @property
    def has_tuning(self) -> bool:
        return self.shows_tuning or self.is_trusted

    @property
    def is_tuning_rough(self) -> bool:
        """Whether the tuning that is shown is neither the declared one, nor gives the logged action exactly."""
        is_sure = (self.estimator.running.is_exact[loop] or is_declared(self.estimator, loop) for loop in self.loops)
        return self.shows_tuning and not (self.is_trusted or all(is_sure))

    @property
    def has_numbers(self) -> bool:
        return all(block.running for block in self.estimator.blocks)

    @property
    def can_check_numbers(self) -> bool:
        """The closed-loop fit allows for how the log was kept. The regression needs whole rows."""
        estimator = self.estimator
        is_whole = not any(tags.measured.is_thin or tags.action.is_thin for tags in estimator.log.recordings)
        is_regressed = is_whole and bool(estimator.running.is_faithful.all())
        return self.shows_tuning and not estimator.is_rehearsed and (estimator.scenario.is_closed_loop or is_regressed)

    @cached_property
    def bears_out_numbers(self) -> bool:
        """Whether the blocks' numbers are those of the fit, or as near as a recovery gets."""
        if not (self.has_numbers and self.shows_tuning) or self.estimator.is_rehearsed:
            return False
        scenario = self.estimator.scenario
        given = given_gains(self.estimator, scenario.running)
        return all(are_alike(given, scenario.running, scenario, loop) for loop in self.loops)

    def has_steps(self, loop: int) -> bool:
        return bool(np.ptp(self.estimator.replayed.setpoints[:, loop]))

    @property
    def logged_cost(self) -> float:
        return float(self.estimator.replay(self.move_penalty).logged.mean())

    def rms_error(self, loop: int) -> float:
        log = self.estimator.log
        errors = log.errors[self.estimator.is_replayed & log.is_logged, loop]
        return float(np.sqrt(np.mean(errors**2)))

    def column_fault(self) -> str | None:
        limits = self.estimator.limits(self._bounds)
        return _first_fault(
            [
                check
                for loop in self.loops
                for check in check_columns(self.estimator, self.schema, loop, limits[:, loop])
            ]
        )

    @cached_property
    def slow_loops(self) -> list[int]:
        """Those whose plant settles within a row."""
        return [loop for loop in self.loops if self.view and answer_time(self.estimator, loop) < TOO_QUICK]

    def _slow_rows(self) -> str | None:
        """Each step catches even such a plant at another moment of its answer, unless compression has blurred that."""
        log = self.estimator.log
        for loop in self.slow_loops:
            if log.is_averaged[loop] is None or not log.recordings[loop].is_whole:
                return too_slow(self.estimator, self.schema, loop)
        return None

    def _fault_by(self, check: Callable[[Counterfactual, Schema, int], list[Check]]) -> str | None:
        return _first_fault([found for loop in self.loops for found in check(self.estimator, self.schema, loop)])

    def fault(self, other: "Day") -> str | None:
        """Why no tuning can be replayed on this log."""
        # A level that rings can seem to integrate twice, but a plant is of one kind under any tuning.
        is_usual_kind = not self.view or (other.view == View.CLEAR and not other._fault_by(check_plant_kind))
        kind = None if is_usual_kind else self._fault_by(check_plant_kind)
        reason = self._fault_by(check_service) or kind or self._slow_rows()
        if self.estimator.is_rehearsed or not np.ptp(self.estimator.log.measured, axis=0).all():
            reason = self.column_fault() or reason  # a dead or a swapped tag looks like that too
        return reason and f"The log {self.name} the change cannot be used. {reason}"


Days = tuple[Day, Day]  # before the change, and after it
Scenarios = tuple[Scenario, Scenario]


def _first_fault(checks: list[Check]) -> str | None:
    return next((check.reason for check in checks if check.grade == Grade.FAULT), None)


def trust_numbers(before: Day, after: Day) -> None:
    """For days with numbers of their own. One that bears its numbers out vouches for the form and units of both."""
    for day, other in ((before, after), (after, before)):
        day.is_trusted = day.has_numbers and not day.can_check_numbers and other.bears_out_numbers


def fitted_together(first: Counterfactual, second: Counterfactual, has_own_numbers: bool) -> Joint | None:
    """None where each log's own fit is the better, as for an exact law, or a sticking valve that no simulation has."""
    logs = first, second
    is_exact = all(own.running.is_exact.all() and not own.scenario.is_closed_loop for own in logs)
    sticks = any(is_sticking(own, loop) for own in logs for loop in range(own.log.count))
    if is_exact or sticks or any(own.is_rehearsed or own.cycle for own in logs):
        return None
    fastest = min(_at_one_scan(first, second), key=lambda pair: pair[0].scan)  # as most blocks are
    days = [
        Alone(own.facts, scenario, shows_plant(own) or scenario.is_closed_loop)
        for own, scenario in zip(logs, fastest, strict=True)
    ]
    return fitted_jointly(days, has_own_numbers)


def _at_one_scan(first: Counterfactual, second: Counterfactual) -> list[Scenarios]:
    """A scenario of each, for every scan that both allow. If there is none, each one's first."""
    pairs = [(one, other) for one in first.scenarios for other in second.scenarios]
    return [pair for pair in pairs if pair[0].scan == pair[1].scan] or pairs[:1]


def scenarios_of(before: Day, after: Day) -> Scenarios:
    """For days that were fitted apart. A day takes the other's plant if that is clearer."""
    old, new = _at_one_scan(before.estimator, after.estimator)[0]
    old, new = _with_tuning(before, old, new), _with_tuning(after, new, old)
    if before.view > after.view:
        return old, _with_plant_of(old, new)
    if after.view > before.view:
        return _with_plant_of(new, old), new
    return old, new


def _with_tuning(day: Day, own: Scenario, other: Scenario) -> Scenario:
    """A constant set point cannot show how the block answers one, so that is taken to be as on the other day."""
    if day.is_trusted or not day.shows_tuning:  # the logged action then stands for the block between the rows
        loops = [loop._replace(is_forced=np.ones_like(loop.is_forced)) for loop in own.loops]
        running = given_gains(day.estimator, other.running) if day.is_trusted else own.running
        return replace(own, running=running, is_recognised=np.full(len(loops), day.is_trusted), loops=loops)
    is_seen, mine, theirs = [day.has_steps(loop) for loop in day.loops], own.running, other.running
    if all(is_seen):
        return own
    running = mine._replace(
        setpoint_weight=np.where(is_seen, mine.setpoint_weight, theirs.setpoint_weight),
        derivative_weight=np.where(is_seen, mine.derivative_weight, theirs.derivative_weight),
    )
    return replace(own, running=running)


def _with_plant_of(source: Scenario, own: Scenario) -> Scenario:
    models = [
        theirs._replace(tuning=mine.tuning, timings=mine.timings)
        for mine, theirs in zip(own.models, source.models, strict=True)
    ]
    loops = [mine._replace(others=theirs.others) for mine, theirs in zip(own.loops, source.loops, strict=True)]
    return replace(own, plausible=source.plausible, evidence=source.evidence, models=models, loops=loops, extremes=[])


def as_averages(old: Scenario, new: Scenario) -> Scenarios | None:
    """The same for a historian that averages, in the loops where neither log rules one out. None if there are none."""
    is_open = [
        all(
            own.may_be_averaged(loop) and own.loops[loop].recordings.measured.kind is Kind.EVERY_ROW
            for own in (old, new)
        )
        for loop in range(len(old.loops))
    ]

    def averaged(own: Scenario) -> Scenario:
        models = [
            model.kept_as(is_averaged=True) if is_own else model
            for model, is_own in zip(own.models, is_open, strict=True)
        ]
        return replace(own, models=models)

    return (averaged(old), averaged(new)) if any(is_open) else None


class Split(NamedTuple):
    before: Batch
    after: Batch
    time: float  # of the change, on the log's clock


def split_at_change(estimator: Counterfactual) -> Split | None:
    """At the latest change of tuning in any loop. None if one tuning ran throughout."""
    whole = estimator.batch.loops
    assert whole is not None
    if not (earlier := np.count_nonzero(estimator.running.is_earlier.any(axis=1))):
        return None
    time = float(estimator.log.times[earlier])
    before, after = copy.copy(estimator.batch), copy.copy(estimator.batch)
    rows = np.split(np.arange(len(whole)), [int(np.argmin(abs(whole.times - time)))])
    before.loops, after.loops = map(whole.part, rows)
    return Split(before, after, time)
