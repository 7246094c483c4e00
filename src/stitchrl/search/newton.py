"""Second-order search."""

from typing import Any

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.core.errors import ArgumentError, choice, positive
from stitchrl.search.algorithm import State
from stitchrl.search.gradient import MCPG
from stitchrl.search.perturbations import HESSIANS, SFHessian, SPSAHessian
from stitchrl.search.schedule import HARMONIC, ScheduleLike, as_schedule

LARGEST_WOODBURY_STEP = 0.5  # the update divides by 1 - b(t)
NEARLY_SINGULAR = 1e-6


def floored_solve(hessian: Array, gradient: Array, floor: float) -> Array:
    """Υ(H)⁻¹g, where Υ symmetrises H and raises its eigenvalues to `floor`."""
    if len(gradient) == 1:
        return gradient / max(hessian[0, 0], floor)
    if not np.isfinite(hessian).all():
        return np.full_like(gradient, np.nan)
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return vectors @ (gradient @ vectors / np.maximum(values, floor))


class MCPN(MCPG):
    """H ← H + b(t)(Ĥ - H), then θ ← Γ(θ - a(t) Υ(H)⁻¹ĝ): the paper's MCPN-SPSA and MCPN-SF.

    H starts at ω·I. `hessian` is "paper" for the printed Ĥ, or "low_variance". The rest is as in MCPG.
    """

    probes: SPSAHessian | SFHessian

    def __init__(
        self,
        perturbation: str = "spsa",
        hessian: str = "paper",
        hessian_step: ScheduleLike = HARMONIC,
        omega: float = 1.0,
        floor: float = 0.1,
        **first_order: Any,
    ) -> None:
        super().__init__(perturbation, **first_order)
        self.probes = HESSIANS[perturbation, choice("hessian", hessian, ("paper", "low_variance"))](perturbation)
        self.hessian_step = as_schedule("hessian_step", hessian_step)
        if self.hessian_step(1) > 1:
            raise ArgumentError("hessian_step", f"must start at 1 or below, not {self.hessian_step(1):g}")
        self.omega, self.floor = positive("omega", omega), positive("floor", floor)

    def init(self, theta: Array) -> State:
        return super().init(theta) | {"hessian": self.omega * np.eye(len(theta))}

    def _direction(self, state: State, t: int, offsets: Array, costs: Array) -> tuple[Array, State]:
        delta = self.delta(t)
        sample = self.probes.hessian(offsets, costs, delta)
        hessian = state["hessian"] + self.hessian_step(t) * (sample - state["hessian"])
        gradient = self.probes.gradient(offsets, costs, delta)
        return floored_solve(hessian, gradient, self.floor), state | {"hessian": hessian}


class Woodbury(MCPN):
    """MCPN-SPSA that updates M = H⁻¹ directly, in O(N²) a step.

    H ← (1 - b)H + b·c·(ΔΔ̂ᵀ + Δ̂Δᵀ)/2 is two symmetric rank-one changes, each inverted by Woodbury's identity.
    In place of Υ, an update is skipped if H would turn indefinite or nearly singular, or if a diagonal
    entry of M would pass 1/floor.
    """

    def __init__(self, perturbation: str = "spsa", **newton: Any) -> None:
        super().__init__(choice("perturbation", perturbation, ("spsa",)), **newton)
        if self.omega < self.floor:
            raise ArgumentError("omega", f"must be at least floor ({self.floor:g}), not {self.omega:g}")

    def init(self, theta: Array) -> State:
        return MCPG.init(self, theta) | {"inverse": np.eye(len(theta)) / self.omega}

    def _direction(self, state: State, t: int, offsets: Array, costs: Array) -> tuple[Array, State]:
        delta, rate = self.delta(t), min(self.hessian_step(t), LARGEST_WOODBURY_STEP)
        change = rate * self.probes.curvature(costs, delta) / 4
        inverse = self._updated(state["inverse"], rate, change, offsets[3], 2 * offsets[1] - offsets[3])
        return inverse @ self.probes.gradient(offsets, costs, delta), state | {"inverse": inverse}

    def _updated(self, inverse: Array, rate: float, change: float, plus: Array, minus: Array) -> Array:
        """The inverse of (1 - rate)H + change·(plus·plusᵀ - minus·minusᵀ), or `inverse` if that is unsafe."""
        grow, shrink = (plus, minus) if change >= 0 else (minus, plus)
        updated = inverse / (1 - rate)
        for vector, weight in ((grow, abs(change)), (shrink, -abs(change))):
            image = updated @ vector
            denominator = 1 + weight * (vector @ image)
            if not NEARLY_SINGULAR < denominator < 1 / NEARLY_SINGULAR**2:
                return inverse
            updated = updated - weight / denominator * np.multiply.outer(image, image)
        return updated if updated.diagonal().max() <= 1 / self.floor else inverse
