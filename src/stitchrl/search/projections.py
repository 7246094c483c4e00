"""Γ: the nearest point of a convex set Θ."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from stitchrl.core.arrays import Array, finite
from stitchrl.core.errors import ArgumentError, InputError, positive

Projection = Callable[[Array], Array]


class Unconstrained:
    def __call__(self, theta: Array) -> Array:
        return theta


class Box:
    """low ≤ θ ≤ high. Each is one number, or one for each coordinate."""

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        self.low, self.high = finite("low", low).ravel(), finite("high", high).ravel()
        if self.low.size != 1:
            _check_length("high", self.high, self.low)
        if (self.low > self.high).any():
            raise ArgumentError("low", f"must not exceed high, but the box is [{low!r}, {high!r}]")

    def __call__(self, theta: Array) -> Array:
        _check_length("low", self.low, theta)
        _check_length("high", self.high, theta)
        return np.minimum(np.maximum(theta, self.low), self.high)


class Ball:
    """‖θ - center‖₂ ≤ radius."""

    def __init__(self, radius: float = 1.0, center: ArrayLike = 0.0) -> None:
        self.radius, self.center = positive("radius", radius), finite("center", center).ravel()

    def __call__(self, theta: Array) -> Array:
        _check_length("center", self.center, theta)
        length = np.hypot.reduce(theta - self.center, initial=0.0)
        return theta if length <= self.radius else self.center + (theta - self.center) * (self.radius / length)


class Simplex:
    """θ ≥ 0 and Σθ = total, by sorting (Held, Wolfe and Crowder's threshold)."""

    def __init__(self, total: float = 1.0) -> None:
        self.total = positive("total", total)

    def __call__(self, theta: Array) -> Array:
        shifted = theta - theta.max()  # the same answer, and `total` is not lost beside a huge θ
        thresholds = (np.cumsum(np.sort(shifted)[::-1]) - self.total) / np.arange(1, len(theta) + 1)
        return np.maximum(shifted - thresholds.max(), 0.0)


def _check_length(name: str, values: Array, theta: Array) -> None:
    if values.size not in (1, theta.size):
        raise InputError(f"the projection's {name} has {values.size} values; give 1 or {theta.size}")
