"""Gradient and Hessian estimates from a few costs around θ.

`offsets` gives the points to score, in units of δ. The first three are always 0, Δ and -Δ.
"""

import numpy as np
from numpy.random import Generator

from stitchrl.core.arrays import Array


def rademacher(size: int, rng: Generator) -> Array:
    return np.copysign(1.0, rng.random(size) - 0.5)


def gaussian(size: int, rng: Generator) -> Array:
    return rng.standard_normal(size)


class Probes:
    """θ and θ ± δΔ, with Rademacher Δ (`spsa`) or Gaussian Δ (`sf`)."""

    extra = 0

    def __init__(self, perturbation: str) -> None:
        self.draw = rademacher if perturbation == "spsa" else gaussian

    def offsets(self, size: int, rng: Generator) -> Array:
        offsets = np.zeros((3 + self.extra, size))
        offsets[1] = self.draw(size, rng)
        offsets[2] = -offsets[1]
        if self.extra:  # Δ + Δ̂, and perhaps -Δ + Δ̂
            offsets[3:] = offsets[1 : 1 + self.extra] + self.draw(size, rng)
        return offsets

    def gradient(self, offsets: Array, costs: Array, delta: float) -> Array:
        """Δ (J₊ - J₋) / 2δ. That is both update rules of MCPG, since 1/Δᵢ = Δᵢ for SPSA."""
        return offsets[1] * ((costs[1] - costs[2]) / (2 * delta))


class SPSAHessian(Probes):
    """As printed: H_ij = (J(θ + δΔ + δΔ̂) - J₊) / δ²Δ_jΔ̂_i for i ≤ j, and mirrored."""

    extra = 1

    def curvature(self, costs: Array, delta: float) -> float:
        """The factor of Δ̂Δᵀ."""
        return (costs[3] - costs[1]) / delta**2

    def hessian(self, offsets: Array, costs: Array, delta: float) -> Array:
        outer = np.multiply.outer(offsets[3] - offsets[1], offsets[1])
        position = np.arange(len(outer))
        return self.curvature(costs, delta) * np.where(position[:, None] <= position, outer, outer.T)


class FourPointHessian(SPSAHessian):
    """Spall's form: the same difference on both sides of θ, so the gradient cancels; then symmetrised."""

    extra = 2

    def curvature(self, costs: Array, delta: float) -> float:
        return ((costs[3] - costs[1]) - (costs[4] - costs[2])) / (2 * delta**2)

    def hessian(self, offsets: Array, costs: Array, delta: float) -> Array:
        outer = np.multiply.outer(offsets[3] - offsets[1], offsets[1])
        return self.curvature(costs, delta) / 2 * (outer + outer.T)


class SFHessian(Probes):
    """As printed: (ΔΔᵀ - I)(J₊ + J₋) / δ². Its mean is twice the Hessian."""

    def curvature(self, costs: Array, delta: float) -> float:
        return (costs[1] + costs[2]) / delta**2

    def hessian(self, offsets: Array, costs: Array, delta: float) -> Array:
        outer = np.multiply.outer(offsets[1], offsets[1])
        outer.flat[:: len(outer) + 1] -= 1
        return self.curvature(costs, delta) * outer


class CentredSFHessian(SFHessian):
    """(ΔΔᵀ - I)(J₊ + J₋ - 2J₀) / 2δ²: unbiased, and its spread does not grow with J itself."""

    def curvature(self, costs: Array, delta: float) -> float:
        return (costs[1] + costs[2] - 2 * costs[0]) / (2 * delta**2)


HESSIANS: dict[tuple[str, str], type[SPSAHessian | SFHessian]] = {
    ("spsa", "paper"): SPSAHessian,
    ("spsa", "low_variance"): FourPointHessian,
    ("sf", "paper"): SFHessian,
    ("sf", "low_variance"): CentredSFHessian,
}
