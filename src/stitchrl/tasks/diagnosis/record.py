"""One loop's log, as a diagnosis reads it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.core.errors import InputError
from stitchrl.core.text import duration
from stitchrl.data import Batch
from stitchrl.data.activity import UNKNOWN, Activity
from stitchrl.data.historian import LoopRecordings
from stitchrl.data.loops import Loops
from stitchrl.data.schema import Schema
from stitchrl.estimators.response.outages import controller_sign
from stitchrl.estimators.response.rows import Aligned, aligned, one_row_a_cycle
from stitchrl.estimators.response.sampling import FEWEST_ROWS, SHORTEST_STRETCH
from stitchrl.estimators.response.stretches import PHYSICAL_LIMITS, held_rows, pinned_rows, runs_of
from stitchrl.tasks.diagnosis.oscillation import oscillation_of
from stitchrl.tasks.diagnosis.result import Oscillation

PERCENT = (-10.0, 110.0)  # within which an action with no bounds is taken for a percentage
MOST_OVERRIDDEN = 0.4  # of the rows. With no mode to confirm it, more means that the recovered PID is a poor likeness
AT_BOUND = 1e-3  # of the action's span
DEAD_TIMES = 100  # that a useful log is taken to hold, at the least


@dataclass(frozen=True)
class Record:
    log: Loops  # with the rows that are off or frozen
    loop: int
    schema: Schema
    logged_activity: Array  # (rows,), as a retuning sees it
    bounds: Array  # (2,); NaN where they were not given
    integral_time: float = math.nan  # of the running PID in rows, if the log shows it
    is_pid: bool = False  # whether a PID explains the action
    span: float | None = None  # of the measurement

    @classmethod
    def of(cls, rows: Aligned, schema: Schema, loop: int, bounds: Array, span: float | None = None) -> "Record":
        gains, is_pid = rows.running.gains.at(loop), bool(rows.running.is_recognised[loop])
        integral_time = abs(float(gains.kp / gains.ki)) if is_pid and gains.ki else math.nan
        return cls(rows.whole, loop, schema, rows.activity[:, loop], bounds, integral_time, is_pid, span)

    @classmethod
    def of_batch(cls, batch: Batch, bounds: Any, loop: int) -> "Record":
        log, schema = batch.loops, batch.schema
        if log is None or schema is None:
            raise InputError("a diagnosis is of a control loop. Give dataset.setpoint: a column or a number")
        ends = np.full(2, np.nan) if bounds is None else np.array(bounds, float).reshape(2, -1)
        ends = ends if bounds is None else np.broadcast_to(ends, (2, log.count))[:, loop]
        if _usable_rows(log) >= FEWEST_ROWS:
            return cls.of(aligned(one_row_a_cycle(log)), schema, loop, ends)
        return cls(log, loop, schema, np.zeros(len(log)) if log.modes is None else log.modes[:, loop].clip(0), ends)

    @property
    def state(self) -> str:
        return self.schema.state[self.loop]

    @property
    def action(self) -> str:
        return self.schema.action[self.loop]

    @property
    def actions(self) -> Array:
        return self.log.actions[:, self.loop]

    @property
    def measured(self) -> Array:
        return self.log.measured[:, self.loop]

    @property
    def tags(self) -> LoopRecordings:
        return self.log.recordings[self.loop]

    @property
    def is_short(self) -> bool:
        return _usable_rows(self.log) < FEWEST_ROWS

    @property
    def longest_dead_time(self) -> float:
        """In rows, for one that is only a guess."""
        return len(self.log) / DEAD_TIMES

    @property
    def action_span(self) -> float:
        """NaN if it is not known."""
        low, high = self.actions.min(), self.actions.max()
        if np.isfinite(self.bounds).all() and tuple(self.bounds) != (low, high):
            return float(np.ptp(self.bounds))
        return 100.0 if PERCENT[0] <= low and 1 < high <= PERCENT[1] else math.nan

    @cached_property
    def activity(self) -> Array:
        """An action that rests at a limit shows a fit no controller, but only a mode column makes that manual."""
        log, actions, activity = self.log, self.actions, self.logged_activity.copy()
        modes = np.full(len(log), UNKNOWN) if log.modes is None else log.modes[:, self.loop]
        is_given = np.isfinite(self.bounds).all() and tuple(self.bounds) != (actions.min(), actions.max())
        ends = [end for end in (actions.min(), actions.max()) if is_given or end in PHYSICAL_LIMITS]
        if is_given:
            ends = [end for end in ends if abs(end - self.bounds).min() <= AT_BOUND * np.ptp(self.bounds)]
        is_held = held_rows(log, actions)
        if (is_inferred := (activity == Activity.OVERRIDDEN) & (modes <= Activity.AUTOMATIC)).mean() > MOST_OVERRIDDEN:
            activity[is_inferred] = Activity.AUTOMATIC
        if not np.ptp(actions):
            activity[np.isin(activity, (Activity.AUTOMATIC, Activity.LIMIT, Activity.STARTING))] = Activity.MANUAL
        is_at_limit = (np.isin(actions, ends) & is_held) | pinned_rows(log, self.loop)
        is_shut_down = (activity == Activity.OFF) & (actions == actions.min()) & ~self._presses_down()
        activity[is_at_limit & (modes <= Activity.AUTOMATIC) & (activity != Activity.FROZEN) & ~is_shut_down] = (
            Activity.LIMIT
        )
        return activity

    def _presses_down(self) -> Array:
        """The rows on which the controller would itself lower the action, for a set point that is used in service."""
        is_automatic, errors = self.logged_activity == Activity.AUTOMATIC, self.log.errors[:, self.loop]
        if not is_automatic.any():
            return is_automatic
        sign = controller_sign(errors[is_automatic], self.actions[is_automatic])
        setpoints = self.log.setpoints[:, self.loop]
        usual = setpoints[is_automatic]
        return (sign * errors < 0) & (abs(setpoints - np.median(usual)) <= 2 * np.ptp(usual))

    def share(self, *activities: Activity) -> float:
        return float(np.isin(self.activity, activities).mean())

    @cached_property
    def control(self) -> Loops | None:
        """The long runs of rows on which the block was in charge and free to move, or None if they are too few.

        A cycle may touch a limit each time round, so short stays there count.
        """
        is_free = (self.activity == Activity.AUTOMATIC) | (
            (self.activity == Activity.LIMIT) & ~pinned_rows(self.log, self.loop)
        )
        runs = [run for run in runs_of(is_free, self.log.is_first) if run.stop - run.start >= SHORTEST_STRETCH]
        rows = np.concatenate([np.arange(0), *(np.arange(run.start, run.stop) for run in runs)])
        return self.log.part(rows) if len(rows) >= FEWEST_ROWS and np.ptp(self.actions[rows]) else None

    @cached_property
    def oscillation(self) -> Oscillation | None:
        return oscillation_of(self.control, self.loop) if self.control else None

    def time(self, rows: float) -> str:
        return duration(rows * self.log.clock.period, self.log.clock.unit)


def _usable_rows(log: Loops) -> int:
    lengths = np.diff(log.edges)
    return int(lengths[lengths >= SHORTEST_STRETCH].sum())
