"""The model-free Monte Carlo estimator."""

import copy
import math
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from stitchrl.core.arrays import Array, evenly, some, spread, vector
from stitchrl.core.errors import ArgumentError, InputError, choice, whole
from stitchrl.data import Batch
from stitchrl.data.schema import Schema
from stitchrl.estimators.base import AnyPolicy, Estimate, Estimator, Objective, require_finite
from stitchrl.policies import Policy

if TYPE_CHECKING:
    from stitchrl.estimators.index.index import Index
    from stitchrl.estimators.stitching.correction_fit import CorrectionFit, Refinements
    from stitchrl.estimators.stitching.learned_cost import LearnedCost
    from stitchrl.estimators.stitching.stitcher import Stitcher

WIDEST_MARGIN = 10.0  # logged ranges by which a corrected state may leave the log's; it only prevents overflow
MOST_DEFAULT_STARTS = 32
LEVEL_DISTANCE = 1e6  # between two levels of a discrete action: farther than any two states
FEWEST_BACKTEST_ROWS = 30  # a third of fewer holds no window to replay


class MFMC(Estimator):
    """Ĵ = (1/p) Σ_i Σ_t γ^t c of p trajectories that are stitched from a batch (the paper's Algorithm 2).

    Each step takes the unused row nearest to (x, policy(x)), the lowest index on a tie.

    x0: one start state or many; by default the batch's own.
    horizon: T; by default 1/(1 - γ), shortened if the batch is too small for it.
    trajectories: p; by default the paper's ⌈ln(n/T)⌉, or more to cover many starts.
    stitching: from row l the state goes to y_l ("replay", the paper's), to x + y_l - x_l ("delta"), or to
        y_l + A_l (z - z_l) with z = (x, u), and the cost likewise ("linear"). "auto" picks by a backtest,
        and may add a network to a column's trend, and replay the columns that the action cannot affect.
    neighbours: how many rows each slope A_l is fitted on; by default the number that predicts best.
    scale: None, "std", or a divisor for each coordinate of (x, u).
    weights: a factor for each coordinate, applied after `scale`.
    norm: "l1" or "euclidean", in ‖x - x'‖ + ‖u - u'‖.
    """

    def __init__(
        self,
        batch: Batch,
        x0: ArrayLike | None = None,
        gamma: float = 0.95,
        horizon: int | None = None,
        trajectories: int | None = None,
        stitching: str = "replay",
        scale: str | ArrayLike | None = None,
        weights: ArrayLike | None = None,
        norm: str = "l1",
        neighbours: int | None = None,
    ) -> None:
        if not isinstance(batch, Batch):
            raise ArgumentError("batch", f"must be a Batch, not {type(batch).__name__}")
        if x0 is None:
            x0 = some(batch.states, 256) if batch.starts is None else batch.starts
        super().__init__(batch.state_dim, batch.action_dim, x0, gamma, horizon)
        self.batch = batch
        self._fit_to_batch(horizon is None, trajectories)
        self.mode = choice("stitching", stitching, ("replay", "delta", "linear", "auto"))
        self.given_neighbours = None if neighbours is None else whole("neighbours", neighbours, 2, 10_000)
        self.norm = choice("norm", norm, ("l1", "euclidean"))
        self.scale = _divisors(batch, scale, weights)
        if self.mode == "auto":
            self.keep_levels_apart()
        self.refinements: Refinements | None = None  # what "auto" adds to corrected stitching

    # numba loads and everything is fitted only on first use, so that a bad argument is reported at once.
    @cached_property
    def index(self) -> "Index":
        from stitchrl.estimators.index.index import Index

        return Index(self.batch, self.scale, self.norm == "euclidean")

    @cached_property
    def _choice(self) -> tuple[str, int | None]:
        if self.mode != "auto":
            return self.mode, self.given_neighbours
        if len(self.batch) < FEWEST_BACKTEST_ROWS:
            return "replay", None
        held_out = self.batch.held_out()
        best = self.on(self.batch.subset(~held_out)).best_for(self.batch.subset(held_out))
        self.refinements = best.refinements
        return best._choice

    @cached_property
    def _correction_fit(self) -> "CorrectionFit | None":
        from stitchrl.estimators.stitching.correction_fit import CorrectionFit

        mode, neighbours = self._choice
        fit = None if mode == "replay" else CorrectionFit(self.index, mode == "linear", neighbours)
        return fit.refined(self.index, self.refinements) if fit and self.refinements else fit

    @property
    def replayed(self) -> tuple[int, ...]:
        """The measured columns that follow the log, since the action cannot affect them."""
        fit = self._correction_fit
        return fit.refinements.replayed if fit else ()

    @property
    def learned_cost(self) -> "LearnedCost | None":
        return self._correction_fit.cost if self._correction_fit else None

    @property
    def stitching(self) -> str:
        return self._choice[0]

    @property
    def is_smooth(self) -> bool:
        """Whether the batch's trend predicts the state so well that local slopes add nothing."""
        fit = self._correction_fit if self.stitching == "linear" else None
        return fit is not None and not np.isfinite(fit.ridges[: self.batch.measured_dim]).any()

    @property
    def settings(self) -> dict[str, Any]:
        neighbours = self._correction_fit.neighbours if self.stitching == "linear" and self._correction_fit else None
        return super().settings | {"stitching": self.stitching, "neighbours": neighbours} | self._refined_columns()

    def _refined_columns(self) -> dict[str, list[str]]:
        if not (own := self.refinements):
            return {}
        names = (self.batch.schema or Schema.numbered(self.state_dim, self.action_dim)).state
        return {
            "replayed": [names[j] for j in own.replayed],
            "learned": [names[j] for j in own.learned] + ["cost"] * own.learns_cost,
        }

    def keep_levels_apart(self) -> None:
        """Stitch a discrete action only to rows with the same one. Call it before any evaluation."""
        self.scale = self.scale.copy()
        for action, levels in enumerate(self.batch.levels, self.state_dim):
            if levels is not None and len(levels) > 1:
                self.scale[action] = min(self.scale[action], np.diff(levels).min() / LEVEL_DISTANCE)

    def prepare(self) -> None:
        _ = self.index, self._correction_fit

    def on(self, batch: Batch) -> "MFMC":
        """The same distance and kind of stitching, on other rows."""
        other = self._unfitted("index")
        other.batch = batch
        return other

    def using(self, stitching: str, neighbours: int | None) -> Self:
        """Another kind of stitching on the same index."""
        _ = self.index
        other = self._unfitted()
        other.mode, other.given_neighbours = stitching, neighbours
        if neighbours and stitching == self.mode == "linear" and self._correction_fit:
            other._correction_fit = self._correction_fit.resized(self.index, neighbours)
        return other

    def refined(self, refinements: "Refinements") -> Self:
        """The same corrected stitching with these refinements, reusing all that has been fitted."""
        other, fit = copy.copy(self), self._correction_fit
        assert fit is not None
        other.refinements, other._correction_fit = refinements, fit.refined(self.index, refinements)
        return other

    def best_for(self, log: Batch) -> Self:
        """This estimator with the stitching, the neighbourhood and the trends that best predict `log`."""
        from stitchrl.estimators.diagnostics.selection import best_in_backtest

        return best_in_backtest(self, log)

    def _unfitted(self, *more: str) -> Self:
        other = copy.copy(self)
        for name in ("_choice", "_correction_fit", *more):
            vars(other).pop(name, None)
        return other

    def stitcher(self, horizon: int | None = None, margin: float = WIDEST_MARGIN, is_rough: bool = False) -> "Stitcher":
        from stitchrl.estimators.stitching.stitcher import Stitcher

        return Stitcher(
            self.index, self._correction_fit, self.gamma, horizon or self.horizon, self.x0, margin, is_rough
        )

    def widen(self, wanted: int) -> None:
        # Past a quarter of the batch, late trajectories are left with rows that are far away.
        super().widen(min(wanted, len(self.batch) // self.horizon // 4))

    def _fit_to_batch(self, may_shorten: bool, trajectories: int | None) -> None:
        n = len(self.batch)
        count = None if trajectories is None else whole("trajectories", trajectories)
        if may_shorten and count is None:
            self.horizon = min(self.horizon, max(1, n // 2))
        if count is None:
            room = n // self.horizon
            count = max(2, math.ceil(math.log(n / self.horizon)), min(len(self.x0), MOST_DEFAULT_STARTS, room // 4))
            count = max(1, min(count, room))
        if count * self.horizon > n:
            raise InputError(
                f"{count} trajectories of horizon {self.horizon} need {count * self.horizon:,} transitions, "
                f"but the batch has {n:,}. Lower trajectories or horizon, or use more data"
            )
        self.trajectories = count

    def evaluate(self, policy: AnyPolicy) -> Estimate:
        from stitchrl.policies.runtime import Callback, program_of

        self.check_fit(policy)
        if isinstance(policy, Policy):
            paths = self.stitcher().follow(program_of(policy), policy.theta[None], self._starts())
        else:
            callback = Callback(policy, self.state_dim, self.action_dim)
            paths = self.stitcher().follow(callback.program, np.empty((1, 0)), self._starts())
            callback.reraise()
        return Estimate(require_finite(paths.returns[0]), paths.rows[0], paths.distances[0])

    def objective(self, policy: Policy) -> Objective:
        from stitchrl.policies.runtime import program_of

        self.check_fit(policy)
        stitcher, program, starts = self.stitcher(), program_of(policy), self._starts()
        stitcher.threads = self.threads
        return lambda thetas, iteration: stitcher.follow(program, thetas, starts).returns

    def _starts(self) -> Array:
        return self.x0[None, evenly(self.trajectories, len(self.x0))]


def _divisors(batch: Batch, scale: str | ArrayLike | None, weights: ArrayLike | None) -> Array:
    dim = batch.state_dim + batch.action_dim
    if isinstance(scale, str):
        choice("scale", scale, ("std",))
        divisors = np.concatenate([spread(batch.states), spread(batch.actions)])
    else:
        divisors = vector("scale", 1.0 if scale is None else scale, dim)
    factors = vector("weights", 1.0 if weights is None else weights, dim)
    if (divisors <= 0).any():
        raise ArgumentError("scale", "must be above 0 in every coordinate")
    if (factors < 0).any() or not factors.any():
        raise ArgumentError("weights", "must be at least 0, and above 0 somewhere")
    with np.errstate(divide="ignore"):
        return divisors / factors
