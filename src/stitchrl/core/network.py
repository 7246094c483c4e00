"""Fits small networks: a trend that one quadratic cannot follow, such as a peaked cost, or a controller's clone."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from stitchrl.core.arrays import Array, some

UNITS = 32  # in each of two layers: two vectors of the widest registers, and enough for a few kinks a column
BATCH = 128
PASSES, FEWEST_STEPS, MOST_STEPS = 40, 1_500, 6_000  # over the rows; the most take about a second
RATE, MOMENTUM, MEMORY = 0.012, 0.9, 0.99  # Adam's. The rate falls to 0, which sharpens the peaks
DECAY_ROWS = 20.0  # the weights decay at this over the number of rows, so that a short log gets a smooth fit
HUBER = 0.05  # of an output's spread: larger misses count linearly, so that rare jumps do not bend the fit
FAINTEST = 1e-2  # the least variance, of standardised inputs, that whitening blows up to 1


class Networks(NamedTuple):
    """Several fits of relu(relu(z·W + b)·V + c)·U + d, for standardised z. Each array's first axis is the fit."""

    first: Array
    first_bias: Array
    second: Array
    second_bias: Array
    last: Array
    last_bias: Array

    def __call__(self, inputs: Array) -> Array:
        """(fits, m, outputs), each without its constant d."""
        hidden = inputs.astype(np.float32) @ self.first
        hidden += self.first_bias
        hidden = np.maximum(hidden, 0, out=hidden) @ self.second
        hidden += self.second_bias
        return np.maximum(hidden, 0, out=hidden) @ self.last

    def on_many(self, inputs: Array) -> Array:
        """The same, a piece at a time, to spare memory."""
        return np.concatenate([self(inputs[row : row + 4096]) for row in range(0, len(inputs), 4096)], axis=1)


def fit_networks(
    inputs: Array,
    outputs: Array,
    fits: int,
    rng: Generator,
    units: int = UNITS,
    huber: float = HUBER,
    most_steps: int = MOST_STEPS,
) -> Networks:
    """The fits differ in their starting weights and batches, so they disagree where the rows say little."""
    rows, dim = inputs.shape
    # Whitened, since what matters is often a small difference of large inputs, such as an error from a target.
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(some(inputs, 20_000).T)))
    whitening = axes / np.sqrt(np.maximum(variances, 0) + FAINTEST) @ axes.T
    centre, scale = inputs.mean(axis=0), outputs.std(axis=0) + 1e-300
    x, y = (
        ((inputs - centre) @ whitening).astype(np.float32),
        ((outputs - outputs.mean(axis=0)) / scale).astype(np.float32),
    )

    shapes = [(dim, units), (1, units), (units, units), (1, units), (units, y.shape[1]), (1, y.shape[1])]
    weights, gradient, mean, square = np.zeros((4, fits * sum(map(math.prod, shapes))), np.float32)
    parts, slopes = _views(weights, fits, shapes), _views(gradient, fits, shapes)
    for part in parts[:4]:
        part[:] = rng.normal(0, 0.3 if part.shape[1] == 1 < dim else part.shape[1] ** -0.5, part.shape)
    steps = int(np.clip(PASSES * rows / BATCH, FEWEST_STEPS, most_steps))
    for step in range(1, steps + 1):
        chosen = rng.integers(rows, size=(fits, BATCH))
        _backpropagate(parts, slopes, x.take(chosen, axis=0), y.take(chosen, axis=0), huber)
        mean += (1 - MOMENTUM) * (gradient - mean)
        square += (1 - MEMORY) * (gradient * gradient + 1e-12 - square)
        rate = RATE * min(step / 100, 1 - step / (steps + 1))
        weights -= rate * (mean / np.sqrt(square) + DECAY_ROWS / rows * weights)
        if step % 100 == 0:  # a dead unit's momentum would fade into the slow subnormal numbers
            mean += 1e-20

    first = whitening @ parts[0]
    found = (
        first,
        parts[1] - centre[None] @ first,
        parts[2],
        parts[3],
        parts[4] * scale,
        parts[5] * scale + outputs.mean(axis=0),
    )
    return Networks._make(np.array(part, np.float32) for part in found)


def _views(flat: Array, fits: int, shapes: list[tuple[int, int]]) -> list[Array]:
    pieces = np.split(flat, fits * np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    return [piece.reshape(fits, *shape) for piece, shape in zip(pieces, shapes, strict=True)]


def _backpropagate(parts: list[Array], slopes: list[Array], x: Array, y: Array, huber: float) -> None:
    """Fill `slopes` with the gradient of Huber's loss."""
    layers, ones = [x], np.ones((1, BATCH), np.float32)
    for weights, bias in (parts[:2], parts[2:4]):
        hidden = layers[-1] @ weights
        hidden += bias
        layers.append(np.maximum(hidden, 0, out=hidden))
    back = np.clip(layers[-1] @ parts[4] + parts[5] - y, -huber, huber)
    for layer in (2, 1, 0):
        np.matmul(layers[layer].mT, back, out=slopes[2 * layer])
        np.matmul(ones, back, out=slopes[2 * layer + 1])
        if layer:
            back = back @ np.ascontiguousarray(parts[2 * layer].mT)
            back *= layers[layer] > 0
