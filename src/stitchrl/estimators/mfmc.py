"""The model-free Monte Carlo estimator."""

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from stitchrl.core.arrays import Array, evenly, frozen, spread, vector
from stitchrl.core.errors import ArgumentError, InputError, choice, whole
from stitchrl.data import Batch
from stitchrl.estimators.base import AnyPolicy, Estimate, Estimator, Objective, require_finite
from stitchrl.policies import Policy

if TYPE_CHECKING:
    from stitchrl.estimators.neighbours import Usage
    from stitchrl.estimators.stitch import Paths
    from stitchrl.estimators.tree import Tree
    from stitchrl.policies.runtime import Program

MOST_DEFAULT_STARTS = 32


class MFMC(Estimator):
    """Ĵ = (1/p) Σ_i Σ_t γ^t c of p trajectories that are stitched from a batch (the paper's Algorithm 2).

    Each step takes the unused row nearest to (x, policy(x)), the lowest index on a tie.

    x0: one start state or many; by default the batch's own.
    horizon: T; by default 1/(1 - γ), shortened if the batch is too small for it.
    trajectories: p; by default the paper's ⌈ln(n/T)⌉, or more to cover many starts.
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
    ) -> None:
        if not isinstance(batch, Batch):
            raise ArgumentError("batch", f"must be a Batch, not {type(batch).__name__}")
        if x0 is None:
            x0 = batch.states[evenly(min(len(batch), 256), len(batch))] if batch.starts is None else batch.starts
        super().__init__(batch.state_dim, batch.action_dim, x0, gamma, horizon)
        self.batch = batch
        self._fit_to_batch(horizon is None, trajectories)
        self.stitching = choice("stitching", stitching, ("replay",))
        self.norm = choice("norm", norm, ("l1", "euclidean"))
        self.scale = _divisors(batch, scale, weights)
        self._idle: list[Usage] = []

    @cached_property
    def _tree(self) -> "Tree":
        # numba loads and the index is built only on first use, so that a bad argument is reported at once.
        from stitchrl.estimators.tree import build_tree

        return build_tree(self.batch.states, self.batch.actions, self.scale)

    def prepare(self) -> None:
        _ = self._tree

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

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_idle": []}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "_tree" in state:
            self._tree = type(self._tree)(*map(frozen, self._tree))

    def evaluate(self, policy: AnyPolicy) -> Estimate:
        from stitchrl.policies.runtime import Callback, program_of

        self.check_fit(policy)
        if isinstance(policy, Policy):
            returns, paths = self._stitch(program_of(policy), policy.theta[None], self._starts())
        else:
            callback = Callback(policy, self.state_dim, self.action_dim)
            returns, paths = self._stitch(callback.program, np.empty((1, 0)), self._starts())
            callback.reraise()
        return Estimate(require_finite(returns[0]), paths.rows[0], paths.distances[0])

    def objective(self, policy: Policy) -> Objective:
        from stitchrl.policies.runtime import program_of

        self.check_fit(policy)
        program, starts = program_of(policy), self._starts()
        return lambda thetas, iteration: self._stitch(program, thetas, starts)[0]

    def _starts(self) -> Array:
        return self.x0[evenly(self.trajectories, len(self.x0))]

    def _stitch(self, program: "Program", thetas: Array, starts: Array) -> tuple[Array, "Paths"]:
        from stitchrl.estimators.neighbours import fresh_usage
        from stitchrl.estimators.stitch import Model, empty_paths, stitch

        batch = self.batch
        costs, next_states, terminals = map(frozen, (batch.costs, batch.next_states, batch.terminals))
        model = Model(costs, next_states, terminals, frozen(self.scale), self.norm == "euclidean")
        paths = empty_paths(len(thetas), len(starts), self.horizon, len(self.scale))
        returns = np.empty((len(thetas), len(starts)))
        slots = np.empty(len(starts) * self.horizon, np.int64)
        try:
            usage = self._idle.pop()
        except IndexError:  # the first call, or another thread holds it
            usage = fresh_usage(self._tree)
        stitch(self._tree, usage, model, program, np.array(thetas), starts, self.gamma, slots, paths, returns)
        self._idle.append(usage)
        return returns, paths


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
