"""How far an MFMC estimate can be from the true cost: the paper's lemmas."""

import math
from dataclasses import dataclass

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.core.errors import ArgumentError, number
from stitchrl.estimators.base import AnyPolicy
from stitchrl.estimators.diagnostics.geometry import Constant, Geometry, Range
from stitchrl.estimators.mfmc import MFMC


@dataclass(frozen=True)
class Bounds:
    """Bounds on the untruncated cost. They are None when `failed` names an assumption that does not hold."""

    failed: list[str]
    lipschitz: dict[str, Constant]  # of the dynamics, the cost and the policy
    dispersion: Range | None = None  # brackets α_pT
    contraction: float | None = None  # γ L_f (1 + L^θ)
    truncation: float | None = None  # max|c| γ^T / (1 - γ)
    lower: Array | None = None  # for each trajectory, on the cost that its disturbances would truly give
    upper: Array | None = None
    lemma1: float | None = None  # on |J - E Ĵ|
    lemma2_as_printed: float | None = None
    lemma2_corrected: float | None = None  # Lemma 1 plus Hoeffding's term: on |J - Ĵ|, with probability 1 - η
    interval: Range | None = None  # the same with the actual stitching distances, which is tighter


class Lemmas:
    """The bounds, for Lipschitz constants in the estimator's distance. One that is not given is estimated."""

    def __init__(
        self,
        lipschitz_dynamics: float | None = None,
        lipschitz_cost: float | None = None,
        lipschitz_policy: float | None = None,
        eta: float = 0.05,
    ) -> None:
        given = {"dynamics": lipschitz_dynamics, "cost": lipschitz_cost, "policy": lipschitz_policy}
        self.given = {
            name: Constant(number(f"lipschitz_{name}", value, low=0), False)
            for name, value in given.items()
            if value is not None
        }
        if not 0 < number("eta", eta) < 1:
            raise ArgumentError("eta", f"must be above 0 and below 1, not {eta!r}")
        self.eta = eta

    def bounds(self, estimator: MFMC, policy: AnyPolicy) -> Bounds:
        if not np.isfinite(estimator.scale).all():
            return Bounds(["(A1) a weight of 0 hides a coordinate from the distance"], self.given)
        geometry, batch = Geometry(estimator), estimator.batch
        gamma, horizon, count = estimator.gamma, estimator.horizon, estimator.trajectories
        constants = self._constants(geometry, policy)
        dispersion = geometry.dispersion(count * horizon)
        contraction = gamma * constants["dynamics"].value * (1 + constants["policy"].value)
        failed = []
        if contraction >= 1:
            failed.append(f"γ·L_f·(1 + L^θ) must be below 1, and is {contraction:.3g}: stitching errors can grow")
        if batch.terminals.any():
            failed.append("(A1) a terminal state makes the cost to go jump, so it is not Lipschitz")
        if estimator.stitching != "replay":
            failed.append(f"the lemmas are proved for replay stitching, not for {estimator.stitching}")
        if failed:
            return Bounds(failed, constants, dispersion, contraction)

        estimate = estimator.evaluate(policy)
        assert estimate.distances is not None
        discounts = gamma ** np.arange(horizon)
        q_constant = constants["cost"].value / (1 - contraction)
        # With γ = 1 the horizon is part of the problem, and nothing is cut off.
        truncation = 0.0 if gamma == 1 else float(np.abs(batch.costs).max()) * gamma**horizon / (1 - gamma)
        widths = q_constant * estimate.distances @ discounts + truncation
        # A policy may leave the batch's box, and then α_pT must cover where it went.
        radius = max(dispersion.high, float(estimate.distances.max()))
        lemma1 = q_constant * float(discounts.sum()) * radius + truncation
        confidence = math.sqrt(2 * math.log(2 / self.eta) / count)
        hoeffding = float(np.ptp(batch.costs)) * (horizon if gamma == 1 else 1 / (1 - gamma)) / 2 * confidence
        reach = float(widths.mean()) + hoeffding
        return Bounds(
            failed,
            constants,
            dispersion,
            contraction,
            truncation,
            lower=estimate.returns - widths,
            upper=estimate.returns + widths,
            lemma1=lemma1,
            lemma2_as_printed=lemma1 * confidence,
            lemma2_corrected=lemma1 + hoeffding,
            interval=Range(estimate.mean - reach, estimate.mean + reach),
        )

    def _constants(self, geometry: Geometry, policy: AnyPolicy) -> dict[str, Constant]:
        found = {}
        if not {"dynamics", "cost"} <= self.given.keys():
            found["dynamics"], found["cost"] = geometry.system_constants()
        if "policy" not in self.given:
            found["policy"] = geometry.policy_constant(policy)
        return found | self.given
