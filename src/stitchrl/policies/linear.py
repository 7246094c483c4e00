"""Linear and affine feedback."""

import re
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from stitchrl.core.arrays import Array, vector
from stitchrl.policies.base import Policy, matrix


class _Feedback(Policy):
    def _fit(self, inputs: Array, targets: Array) -> Array:
        has_bias = "bias" in self.parameters
        weights = self._regress(np.column_stack([inputs, np.ones((len(inputs), int(has_bias)))]), targets)
        return np.concatenate([weights[: self.state_dim].T.ravel(), weights[self.state_dim :].ravel()])

    def equations(self) -> list[str]:
        scaling, parameters = self.scaling, self.parameters
        gains = scaling.action_scale[:, None] * parameters["gain"] / scaling.state_scale
        gains[:, list(self.ignored)] = 0.0
        biases = scaling.action_offset + scaling.action_scale * parameters.get("bias", 0) - gains @ scaling.state_offset
        names, lines = [_operand(name) for name in self.schema.state_names], []
        for i, (action, levels) in enumerate(zip(self.schema.action, self.allowed_levels, strict=True)):
            terms = [f"{gains[i, j]:+.7g}*{name}" for j, name in enumerate(names) if j not in self.ignored]
            terms += [f"{biases[i]:+.7g}"] * bool(biases[i] or not terms)
            total = " ".join([terms[0].lstrip("+"), *(f"{term[0]} {term[1:]}" for term in terms[1:])])
            if levels is not None:
                total = _snapping(total, levels)
            elif self.bounds is not None:
                total = f"clip({total}, {self.bounds[0][i]:.7g}, {self.bounds[1][i]:.7g})"
            lines.append(f"{action} = {total}")
        return lines


def _snapping(total: str, levels: Array) -> str:
    shown = [f"{level:.15g}" for level in levels]
    if len(levels) == 2:
        return f"where({total} > {levels.mean():.7g}, {shown[1]}, {shown[0]})"
    return f"nearest({total}, [{', '.join(shown)}])"


def _operand(name: str) -> str:
    return name if re.fullmatch(r"[\w.]+(\([\w.]*\))?(\[[\w-]+\])*", name) else f"({name})"


class LinearPolicy(_Feedback):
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


class AffinePolicy(_Feedback):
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
