"""Replays logged actions on rows that the estimator has not seen, and compares with what happened."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from stitchrl.core.arrays import Array, some
from stitchrl.core.errors import InputError, whole
from stitchrl.data import Batch

MOST_WINDOWS = 400
WORK = 1_000_000  # windows × steps × dimensions², which bounds the time in many dimensions
FEWEST_STEPS = 3_000  # in all, so that short windows are many
REPEATS = 6
EXACT_ERROR = 0.05  # below which neither noise nor a missing state matters
MOSTLY_NOISE = 0.3  # of the error, which may lie beyond the noise
CHOICE_STEPS = 20  # of a backtest that picks the stitching: enough for errors to add up, and still quick


class Replayer(Protocol):
    """An estimator that stitches a batch, such as `MFMC`."""

    batch: Batch

    @property
    def replayed(self) -> tuple[int, ...]: ...

    def stitcher(self, horizon: int | None = None) -> Any: ...


@dataclass(frozen=True)
class Backtest:
    """Arrays are (windows, steps, columns). The columns are the measured state after a step, then its cost."""

    observed: Array
    predicted: Array  # the mean of several stitched replays
    scatter: Array  # their variance
    unchanged: Array  # the baseline: the window's first state, and the cost just before it
    replayed: tuple[int, ...] = ()  # columns that were taken from the log, and so are no part of the score

    @property
    def steps(self) -> int:
        return self.observed.shape[1]

    @property
    def rmse(self) -> Array:
        """For each column, over all steps."""
        return _rms(self.predicted - self.observed)

    @property
    def baseline_rmse(self) -> Array:
        return _rms(self.unchanged - self.observed)

    @property
    def error(self) -> float:
        """The mean over the columns that move, as a share of the baseline's: 0 is perfect, and 1 is no skill."""
        return self._relative(self.rmse)

    @property
    def errors(self) -> Array:
        """For each column, as a share of the baseline's."""
        return self.rmse / (self.baseline_rmse + 1e-300)

    @property
    def unexplained(self) -> float:
        """The same, less what the log's own disturbances account for."""
        return self._relative(self._beyond_noise())

    @property
    def is_exact(self) -> bool:
        return self.error < EXACT_ERROR

    @property
    def is_mostly_noise(self) -> bool:
        return not self.is_exact and self.unexplained <= MOSTLY_NOISE * self.error

    @property
    def unexplained_errors(self) -> Array:
        return self._beyond_noise() / (self.baseline_rmse + 1e-300)

    def _beyond_noise(self) -> Array:
        return np.sqrt(np.maximum(self.rmse**2 - self.scatter.mean(axis=(0, 1)), 0))

    def _relative(self, errors: Array) -> float:
        ranges = np.ptp(self.observed, axis=(0, 1))
        moves = (ranges > 0) & (self.baseline_rmse > 1e-9 * ranges)
        moves[list(self.replayed)] = False
        return float(np.minimum(errors[moves] / self.baseline_rmse[moves], 10).mean()) if moves.any() else 0.0


def _rms(errors: Array) -> Array:
    return np.sqrt((errors**2).mean(axis=(0, 1)))


def backtest(estimator: Replayer, log: Batch, steps: int = 50, effort: float = 1.0) -> Backtest:
    """Replay windows of `log` on the estimator's batch. They are shorter than `steps` if most of its runs are.

    `effort` is a share of the usual number of windows.
    """
    if (log.state_dim, log.action_dim) != (estimator.batch.state_dim, estimator.batch.action_dim):
        raise InputError(f"the log to replay is a {log}, which does not fit the estimator's {estimator.batch}")
    left = log.steps_left - log.terminals[np.arange(len(log)) + log.steps_left - 1]  # a terminal has no next state
    left = left if left.any() else log.steps_left
    steps = max(1, min(whole("steps", steps), int(np.quantile(left, 0.75)), len(estimator.batch) // 2 - 1))
    firsts = np.flatnonzero(left >= steps)
    windows = min(
        max(MOST_WINDOWS, FEWEST_STEPS // steps), 20 + WORK // (steps * (log.state_dim + log.action_dim) ** 2)
    )
    firsts = some(firsts, math.ceil(effort * windows))
    rows, measured = firsts[:, None] + np.arange(steps), log.measured_dim
    repeats = int(np.clip(len(estimator.batch) // (steps + 1) // 4, 1, REPEATS))
    padded = np.column_stack([rows, rows[:, -1]])
    paths = estimator.stitcher(horizon=steps + 1).replay(
        log.states[firsts], log.actions[padded], log.next_states[padded, :measured], repeats
    )
    replays = np.concatenate([paths.points[:, :, 1:, :measured], paths.outputs[:, :, :-1, :1]], axis=-1)
    observed = np.concatenate([log.next_states[rows, :measured], log.costs[rows, None]], axis=-1)
    # The windows are those that did not end, so a terminal's penalty in a replay is no miss.
    np.copyto(replays[..., -1], observed[:, None, :, -1], where=estimator.batch.terminals[paths.rows[..., :-1]])
    before = np.where(log.continues[firsts - 1], log.costs[firsts - 1], estimator.batch.costs.mean())
    unchanged = np.column_stack([log.states[firsts, :measured], before])[:, None]
    scatter = replays.var(axis=1, ddof=1) * (1 + 1 / repeats) if repeats > 1 else np.zeros(observed.shape)
    return Backtest(
        observed, replays.mean(axis=1), scatter, np.broadcast_to(unchanged, observed.shape), estimator.replayed
    )
