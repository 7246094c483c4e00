"""Linear and affine feedback."""

from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from stitchrl.core.arrays import Array, vector
from stitchrl.policies.base import Policy, matrix


class LinearPolicy(Policy):
    """u = Kx. θ is the (dim u, dim x) gain K, row by row."""

    family = "linear"
    centred = False

    def __init__(self, gain: ArrayLike, **shared: Any) -> None:
        gain = matrix("gain", gain, "(dim u, dim x)")
        super().__init__({"gain": gain}, gain.shape[1], gain.shape[0], **shared)

    @classmethod
    def initial(cls, states: Array, action_dim: int, rng: Generator) -> dict[str, Any]:
        return {"gain": np.zeros((action_dim, states.shape[1]))}

    @staticmethod
    def kernel(theta: Any, constants: Any, sizes: Any, x: Any, u: Any, work: Any) -> None:
        for i in range(sizes[1]):
            total = 0.0
            for j in range(sizes[0]):
                total += theta[i * sizes[0] + j] * x[j]
            u[i] = total


class AffinePolicy(Policy):
    """u = Kx + b. θ is K row by row, then b."""

    family = "affine"

    def __init__(self, gain: ArrayLike, bias: ArrayLike, **shared: Any) -> None:
        gain = matrix("gain", gain, "(dim u, dim x)")
        parameters = {"gain": gain, "bias": vector("bias", bias, len(gain))}
        super().__init__(parameters, gain.shape[1], gain.shape[0], **shared)

    @classmethod
    def initial(cls, states: Array, action_dim: int, rng: Generator) -> dict[str, Any]:
        return {"gain": np.zeros((action_dim, states.shape[1])), "bias": 0.0}

    @staticmethod
    def kernel(theta: Any, constants: Any, sizes: Any, x: Any, u: Any, work: Any) -> None:
        for i in range(sizes[1]):
            total = 0.0
            for j in range(sizes[0]):
                total += theta[i * sizes[0] + j] * x[j]
            u[i] = total + theta[sizes[0] * sizes[1] + i]
