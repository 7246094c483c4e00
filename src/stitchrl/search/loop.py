"""The one search loop (the paper's Algorithm 1)."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from stitchrl.core.arrays import Array, finite
from stitchrl.core.errors import InputError
from stitchrl.search.algorithm import Algorithm, check_algorithm, checked_question, checked_state
from stitchrl.search.projections import Projection, Unconstrained
from stitchrl.search.risk import Criterion, Neutral, RiskLimit

MOST_HISTORY_VALUES = 200_000_000
SETTLING = 50  # iterations


@dataclass(frozen=True)
class SearchResult:
    """`theta` is the answer and `returns` its trajectory costs. Row t of each curve is after t updates."""

    theta: Array
    returns: Array
    multiplier: float
    thetas: Array
    curves: dict[str, Array]
    limit: RiskLimit | None  # with its defaults filled in


class Search:
    """Minimises `criterion` over `objective`, which gives trajectory costs (k, p) for points (k, N)."""

    def __init__(
        self,
        objective: Callable[[Array, int], Array],
        theta0: ArrayLike,
        algorithm: Algorithm,
        rng: Generator,
        projection: Projection | None = None,
        criterion: Criterion | None = None,
    ) -> None:
        self.objective, self.algorithm, self.rng = objective, algorithm, rng
        self.projection, self.criterion = projection or Unconstrained(), criterion or Neutral()
        check_algorithm(algorithm)
        theta = self.projection(finite("theta0", theta0).ravel())
        self.state = checked_state(algorithm, "init", algorithm.init(theta), len(theta))
        self.t, self.multiplier = 0, 0.0
        self._curves = ["cost", "variance", "lambda"]
        self.limit: RiskLimit | None = None
        if isinstance(self.criterion, RiskLimit):
            self.criterion = self.limit = self.criterion.calibrated(self._score(self.state["theta"][None], 0)[0])
            self._curves += ["risk", "slack"]
        shape = algorithm.iterations + 1, len(self._curves) + len(self.state["theta"])
        if math.prod(shape) > MOST_HISTORY_VALUES:
            raise InputError(f"{algorithm.iterations:,} iterations make too long a history. Use fewer")
        self._history = np.empty(shape)

    def run(self, after_step: Callable[["Search"], object] | None = None) -> SearchResult:
        self.advance(self.algorithm.iterations, after_step)
        return self.result()

    def advance(self, until: int, after_step: Callable[["Search"], object] | None = None) -> None:
        """Go on to iteration `until`, unless the search ends before."""
        while self.t < min(until, self.algorithm.iterations) and not self._is_done():
            self.step()
            if after_step:
                after_step(self)

    @property
    def iterates(self) -> Array:
        """θ before each iteration so far."""
        return self._history[: self.t, len(self._curves) :]

    def _is_done(self) -> bool:
        if not self.algorithm.finished(self.state):
            return False
        if self.limit is None:
            return True
        # Under a limit λ must have settled too: at 0, or with the risk near the limit.
        recent = self._history[max(0, self.t - SETTLING) : self.t]
        slack = recent[:, 4].mean() / self.limit.unit
        return bool(abs(slack - self.limit.margin) < 0.05 or (slack > 0 and not recent[:, 2].any()))

    @np.errstate(all="ignore")  # non-finite values are caught below, with a better message
    def step(self) -> None:
        t, algorithm, theta = self.t + 1, self.algorithm, self.state["theta"]
        points, memo = checked_question(algorithm, algorithm.ask(self.state, t, self.rng), len(theta))
        returns = self._score(points, t)
        at_theta = returns[0] if points[0].tolist() == list(theta) else self._score(np.array([theta], float), t)[0]
        self._record(at_theta)
        values = self.criterion.values(returns, self.multiplier)
        if np.shape(values) != (len(points),):
            raise InputError(f"{type(self.criterion).__name__}.values must return one number for each of the k points")
        self.state = checked_state(
            algorithm, "tell", algorithm.tell(self.state, t, memo, values, self._project), len(theta)
        )
        self.multiplier = self.criterion.next_multiplier(at_theta, self.multiplier, t)
        self.t = t

    @np.errstate(all="ignore")
    def result(self) -> SearchResult:
        answer = self.algorithm.answer(self.state)
        last, returns = self._score(np.array([self.state["theta"], answer]), self.t + 1)
        self._record(last)
        curves, thetas = np.hsplit(self._history[: self.t + 1], [len(self._curves)])
        named = dict(zip(self._curves, curves.T, strict=True))
        if (limit := self.limit) and limit.fallback and not limit.allows(limit.measure(returns)):
            feasible = np.flatnonzero(limit.allows(named["risk"]))
            if len(feasible):
                answer = thetas[feasible[-1]]
                returns = self._score(answer[None], int(feasible[-1]) + 1)[0]
        return SearchResult(answer, returns, self.multiplier, thetas, named, limit)

    def snapshot(self) -> dict[str, Any]:
        """Arrays and numbers from which `restore` goes on exactly."""
        return {f"state.{name}": value for name, value in self.state.items()} | {
            "history": self._history[: self.t],
            "multiplier": self.multiplier,
            "rng": json.dumps(self.rng.bit_generator.state),
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        names = [name for name in snapshot if name.startswith("state.")]
        self.state = {name.removeprefix("state."): snapshot[name] for name in names}
        self.t, self.multiplier = len(snapshot["history"]), snapshot["multiplier"]
        self._history[: self.t] = snapshot["history"]
        self.rng.bit_generator.state = json.loads(snapshot["rng"])

    def _score(self, points: Array, t: int) -> Array:
        returns = self.objective(points, t)
        self._require_finite(returns, "a cost")
        return returns

    def _project(self, theta: Array) -> Array:
        self._require_finite(theta, "θ")  # before Γ, which would hide an infinite step
        return self.projection(theta)

    def _require_finite(self, values: Array, what: str) -> None:
        if not math.isfinite(values.sum()):
            raise InputError(
                f"the search stopped at iteration {self.t + 1}: {what} turned non-finite. "
                "Use a smaller step or delta, a projection, or action bounds"
            )

    def _record(self, returns: Array) -> None:
        mean = returns.sum() / len(returns)
        deviations = returns - mean
        row = self._history[self.t]
        row[:3] = mean, deviations.dot(deviations) / (len(returns) - 1), self.multiplier
        if self.limit:
            risk = self.limit.measure(returns)
            row[3:5] = risk, self.limit.alpha - risk
        row[len(self._curves) :] = self.state["theta"]
