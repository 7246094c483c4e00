"""A loop as three things with a clock each: the block at its scan, the plant, and the historian. Time is in rows."""

import math
from typing import NamedTuple

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.estimators.response.closed_loop.kernel import Drives, record, simulate
from stitchrl.estimators.response.model import Path, Quirks, stepped_gains
from stitchrl.policies.pid import Gains


class BlockTuning(NamedTuple):
    """One loop's `Gains`, with the filter as the block holds it."""

    kp: float
    ki: float
    kd: float
    setpoint_weight: float
    filter_ratio: float
    derivative_weight: float = 0.0

    def gains(self) -> Gains:
        filter_time = abs(self.kd / self.kp) / self.filter_ratio if self.kp else 0.0
        terms = self.kp, self.ki, self.kd, self.setpoint_weight, filter_time, self.derivative_weight
        return Gains._make([*(np.array([term]) for term in terms), np.zeros((1, 0))])


class Historian(NamedTuple):
    """How the rows came from the signals."""

    is_averaged: bool = False
    skew: float = 0.0  # by which the measurement is stamped earlier than the action
    shift: float = 0.0  # by which both are stamped earlier than the set point
    action_lag: float = 0.0  # the time constant of a valve whose position is logged as the action

    def settings(self, steps: int, scan: float) -> list[tuple[float, int, float]]:
        """What `record` takes for the measurement, and for the action."""
        window = steps if self.is_averaged else 1
        # A mean of a few long steps, each taken at its end, would be newer than a mean of many short scans.
        shift = self.shift * steps - ((1 - scan * steps) / 2 if self.is_averaged else 0.0)
        pole = math.exp(-1 / (steps * self.action_lag)) if self.action_lag else 0.0
        # In `record` an output acts for the whole step that it ends, but a valve has yet to answer the last scan.
        unanswered = (1 + min(scan * steps, 1)) / 2 if self.action_lag else 0.0
        return [(shift + self.skew * steps, window, 0.0), (shift - unanswered, window, pole)]

    def recorded(self, run: Array, edges: Array, steps: int, scan: float) -> Array:
        """(2, rows): how it would have kept a measurement and an action that have `steps` a row."""
        return np.array([record(run[tag], edges, steps, *own) for tag, own in enumerate(self.settings(steps, scan))])


class LoopModel(NamedTuple):
    path: Path  # from the logged action to the logged measurement, in continuous time
    tuning: BlockTuning
    quirks: Quirks
    historian: Historian
    timings: Array  # for each row, the share of it that had passed when its sudden change came
    bend: float = 0.0  # as in `Valve`
    linked_load: float = 0.0  # that acts like the valve, for each unit of a set point with the same cause

    @property
    def plant(self) -> Path:
        """From the block's output to the true measurement, with the lag that is in the loop but not in the log."""
        path = self.path._replace(delay=self.path.delay + self.historian.skew)
        return path.behind_lag(self.historian.action_lag) if self.historian.action_lag else path

    def kept_as(self, *, is_averaged: bool) -> "LoopModel":
        """The same loop behind a historian that keeps averages, or snapshots."""
        return self._replace(historian=self.historian._replace(is_averaged=is_averaged))


class Simulation:
    """Runs models of one loop at `steps` a row, for a block that scans every `scan` rows."""

    def __init__(self, drives: Drives, steps: int, scan: float, middle: float, reach: float) -> None:
        self.drives, self.steps, self.scan, self.middle, self.reach = drives, steps, scan, middle, reach

    def run(self, model: LoopModel) -> Array:
        """(3, rows·steps): the measurement, the action and the set point."""
        step = 1 / self.steps
        poles, taps, delay = model.plant.stepped(step, self.scan).sampled()
        kp, ki, kd, weight, lag, slope_weight, _ = stepped_gains(model.tuning.gains(), step, self.scan)
        tuning = np.concatenate([kp, ki, kd / (lag + 1), weight, lag / (lag + 1), slope_weight])
        plant, valve = np.concatenate([poles, taps]), np.array([self.middle, self.reach, model.bend, model.linked_load])
        return simulate(self.drives, model.timings, self.steps, plant, delay, valve, tuning, model.quirks.stepped(step))
