"""A neural network with one hidden layer."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from stitchrl.core.arrays import Array, vector
from stitchrl.core.errors import whole
from stitchrl.policies.base import Policy, matrix

DECAY = 1.0  # the precision of a Gaussian prior around the initial weights
FIT_WORK = 1e9  # rows × parameters × steps


class MLPPolicy(Policy):
    """u = tanh(x·W + b)·V + c, with W (dim x, units) and V (units, dim u). θ is W, b, V, c, row by row."""

    family = "mlp"

    def __init__(
        self,
        hidden_weights: ArrayLike,
        hidden_bias: ArrayLike,
        output_weights: ArrayLike,
        output_bias: ArrayLike,
        **shared: Any,
    ) -> None:
        hidden = matrix("hidden_weights", hidden_weights, "(dim x, units)")
        state_dim, units = hidden.shape
        output = matrix("output_weights", output_weights, "(units, dim u)", rows=units)
        parameters = {
            "hidden_weights": hidden,
            "hidden_bias": vector("hidden_bias", hidden_bias, units),
            "output_weights": output,
            "output_bias": vector("output_bias", output_bias, output.shape[1]),
        }
        super().__init__(parameters, state_dim, output.shape[1], units=units, **shared)

    @classmethod
    def initial(cls, states: Array, action_dim: int, rng: Generator, hidden: int = 16) -> dict[str, Any]:
        hidden = whole("hidden", hidden, high=4096)
        state_dim = states.shape[1]
        return {
            "hidden_weights": rng.normal(0.0, state_dim**-0.5, (state_dim, hidden)),
            "hidden_bias": rng.normal(0.0, 0.5, hidden),
            "output_weights": np.zeros((hidden, action_dim)),
            "output_bias": 0.0,
        }

    def _fit(self, inputs: Array, targets: Array) -> Array:
        from scipy.optimize import minimize

        low, high = (np.array(self.bounds or [[-np.inf], [np.inf]]) - self.scaling[2]) / self.scaling[3]
        # At a bound, any output beyond it gives the logged action.
        at_low, at_high = targets <= low + 0.01, targets >= high - 0.01
        decay, inputs, targets = DECAY / len(inputs), inputs.astype(np.float32), targets.astype(np.float32)

        ends = np.cumsum([0, *(part.size for part in self.parameters.values())])
        places = [
            (slice(*span), part.shape) for span, part in zip(pairwise(ends), self.parameters.values(), strict=True)
        ]

        def loss(theta: Array) -> tuple[float, Array]:
            """In single precision, whose tanh is several times as quick."""
            single = theta.astype(np.float32)
            weights, bias, output, last = (single[place].reshape(shape) for place, shape in places)
            hidden = np.tanh(inputs @ weights + bias)
            misses = hidden @ output + last - targets
            misses[(at_low & (misses < 0)) | (at_high & (misses > 0))] = 0
            # The logarithm weighs the decay against the noise that is left, whatever its size.
            error = float((misses**2).sum(dtype=float)) / len(inputs) + 1e-4
            misses *= 2 / (error * len(inputs))
            back = misses @ output.T * (1 - hidden**2)
            parts = inputs.T @ back, back.sum(axis=0), hidden.T @ misses, misses.sum(axis=0)
            gradient = np.concatenate([part.ravel() for part in parts])
            return np.log(error) + decay * ((theta - self.theta) ** 2).sum(), gradient + 2 * decay * (
                theta - self.theta
            )

        steps = int(np.clip(FIT_WORK / (len(inputs) * self.theta.size), 50, self.most_fit_steps))
        return minimize(loss, self.theta, jac=True, method="L-BFGS-B", options={"maxiter": steps, "ftol": 1e-6}).x

    @staticmethod
    def kernel(theta: Any, constants: Any, sizes: Any, x: Any, u: Any, work: Any) -> None:
        state_dim, action_dim, units = sizes[0], sizes[1], sizes[2]
        for k in range(units):
            work[k] = theta[state_dim * units + k]
        for j in range(state_dim):
            value = x[j]
            for k in range(units):
                work[k] += theta[j * units + k] * value
        for k in range(units):
            # The C library's tanh does not vectorise, and would cost more than the neighbour search.
            # A Padé approximant of tanh(z/8), then three doublings, agrees with it to 1e-15.
            z = min(max(work[k], -20.0), 20.0) * 0.125
            s = z * z
            top = z * (34459425.0 + s * (4729725.0 + s * (135135.0 + s * (990.0 + s))))
            bottom = 34459425.0 + s * (16216200.0 + s * (945945.0 + s * (13860.0 + s * 45.0)))
            top, bottom = 2.0 * top * bottom, top * top + bottom * bottom
            top, bottom = 2.0 * top * bottom, top * top + bottom * bottom
            work[k] = 2.0 * top * bottom / (top * top + bottom * bottom)
        output = (state_dim + 1) * units
        for i in range(action_dim):
            total = theta[output + units * action_dim + i]
            for k in range(units):
                total += theta[output + k * action_dim + i] * work[k]
            u[i] = total
