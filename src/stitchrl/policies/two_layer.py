"""A neural network with two hidden layers, of which a search moves only the output."""

from typing import Any, Self

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from stitchrl.core.arrays import Array, some, vector
from stitchrl.core.errors import whole
from stitchrl.core.network import MOST_STEPS, fit_networks
from stitchrl.policies.base import Policy, matrix

HUBER = 0.3  # of an action's spread. Beyond it a miss counts linearly, so noise that a bound clipped biases little
MEASURED_ROWS = 5_000  # that give the features' usual length to a few percent


class TwoLayerPolicy(Policy):
    """u = relu(relu(x·W + b)·V + c)·U + d, with W (dim x, width), V (width, width) and U (width, dim u).

    θ is U row by row, then d. Cloning fits the hidden layers too, and a search leaves them as they are.
    """

    family = "two_layer"
    clone_rows = 200_000  # its fit takes about as long whatever their number
    most_fit_steps = MOST_STEPS

    def __init__(
        self,
        first_weights: ArrayLike,
        first_bias: ArrayLike,
        second_weights: ArrayLike,
        second_bias: ArrayLike,
        output_weights: ArrayLike,
        output_bias: ArrayLike,
        **shared: Any,
    ) -> None:
        first = matrix("first_weights", first_weights, "(dim x, width)")
        state_dim, width = first.shape
        output = matrix("output_weights", output_weights, "(width, dim u)", rows=width)
        hidden = {
            "first_weights": first,
            "first_bias": vector("first_bias", first_bias, width),
            "second_weights": matrix("second_weights", second_weights, "(width, width)", width, width),
            "second_bias": vector("second_bias", second_bias, width),
        }
        parameters = {"output_weights": output, "output_bias": vector("output_bias", output_bias, output.shape[1])}
        super().__init__(parameters, state_dim, output.shape[1], units=2 * width, constants=hidden, **shared)

    @property
    def width(self) -> int:
        return self.units // 2

    @classmethod
    def initial(cls, states: Array, action_dim: int, rng: Generator, hidden: int = 64) -> dict[str, Any]:
        width, state_dim = whole("hidden", hidden, high=1024), states.shape[1]
        return {
            "first_weights": rng.normal(0.0, state_dim**-0.5, (state_dim, width)),
            "first_bias": rng.normal(0.0, 0.5, width),
            "second_weights": rng.normal(0.0, width**-0.5, (width, width)),
            "second_bias": rng.normal(0.0, 0.5, width),
            "output_weights": np.zeros((width, action_dim)),
            "output_bias": 0.0,
        }

    def cloned(self, states: Array, actions: Array) -> Self:
        inputs, targets = self._in_scaled_units(states, actions)
        fit = fit_networks(inputs, targets, 1, np.random.default_rng(0), self.width, HUBER, self.most_fit_steps)
        first, first_bias, second, second_bias, last, last_bias = (part[0].astype(float) for part in fit)
        # With features of length 1, a step in θ moves the action as far as it would in the other families.
        features = np.maximum(np.maximum(some(inputs, MEASURED_ROWS) @ first + first_bias, 0) @ second + second_bias, 0)
        length = float(np.sqrt((features**2).sum(axis=1).mean())) or 1.0
        clone = self.with_theta(np.r_[(last * length).ravel(), last_bias[0]])
        hidden = first, first_bias[0], second / length, second_bias[0] / length
        clone.constants = dict(zip(self.constants, hidden, strict=True))
        return clone

    @staticmethod
    def kernel(theta: Any, constants: Any, sizes: Any, x: Any, u: Any, work: Any) -> None:
        state_dim, action_dim, width = sizes[0], sizes[1], sizes[2] // 2
        second = (state_dim + 1) * width
        for k in range(width):
            work[k] = constants[state_dim * width + k]
            work[width + k] = constants[second + width * width + k]
        for j in range(state_dim):
            value = x[j]
            for k in range(width):
                work[k] += constants[j * width + k] * value
        for j in range(width):
            value = work[j]
            if not value <= 0.0:  # most units are off. NaN passes on
                for k in range(width):
                    work[width + k] += constants[second + j * width + k] * value
        for i in range(action_dim):
            total = theta[width * action_dim + i]
            for k in range(width):
                value = work[width + k]
                total += theta[k * action_dim + i] * (0.0 if value <= 0.0 else value)
            u[i] = total
