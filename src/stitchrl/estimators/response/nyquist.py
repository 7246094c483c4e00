"""Walks the Nyquist curves of many tunings on many responses, compiled."""

from typing import NamedTuple

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.core.jit import compiled, inlined


class Robustness(NamedTuple):
    """Each array is (tunings, responses)."""

    peak: Array  # Ms: the highest of any loop, with the others closed or open. Infinite where a loop is unstable
    load_error: Array  # the squared error after a unit step in each valve's load


@inlined
def _squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@inlined
def _invert(matrix: Array) -> complex:
    """In place, by Gauss and Jordan. Gives the determinant. LAPACK takes ten times as long on such tiny matrices."""
    determinant = 1.0 + 0j
    for k in range(len(matrix)):
        determinant *= matrix[k, k]
        reciprocal, matrix[k, k] = matrix[k, k].conjugate() * (1 / _squared(matrix[k, k])), 1
        for j in range(len(matrix)):
            matrix[k, j] *= reciprocal
        for i in range(len(matrix)):
            if i != k:
                factor, matrix[i, k] = matrix[i, k], 0
                for j in range(len(matrix)):
                    matrix[i, j] -= factor * matrix[k, j]
    return determinant


@inlined
def _is_stable(returned: Array) -> bool:
    """Nyquist's test: det(I + L) starts and ends on the positive axis, and does not wind around 0 between."""
    winding = 0
    for f in range(1, len(returned) - 2):
        before, after = returned[f], returned[f + 1]
        if (before.imag > 0) != (after.imag > 0) and ((before.conjugate() * after).imag > 0) == (before.imag > 0):
            winding += 1 if before.imag > 0 else -1
    return winding == 0 and returned[0].real > 0 and returned[-1].real > 0


@compiled(allocates=True)
def walk(plants: Array, controllers: Array, step_energy: Array, is_blurred: Array) -> tuple[Array, Array]:
    """`plants` is (responses, loops, loops, frequencies), and `controllers` is (tunings, loops, frequencies).

    Where the phase `is_blurred`, the worst one is assumed.
    """
    loops, frequencies = controllers.shape[1:]
    peaks, load_errors = np.empty((len(controllers), len(plants))), np.empty((len(controllers), len(plants)))
    matrix, returned = np.empty((loops, loops), np.complex128), np.empty(frequencies, np.complex128)
    for k in range(len(controllers)):
        for m in range(len(plants)):
            nearest, load_error, is_stable = 1.0, 0.0, True  # the first is the squared distance from -1
            for i in range(loops):
                for f in range(frequencies):
                    opened = plants[m, i, i, f] * controllers[k, i, f]
                    returned[f] = 1 + opened
                    distance = max(1 - np.sqrt(_squared(opened)), 0.0) ** 2 if is_blurred[f] else _squared(1 + opened)
                    nearest = min(nearest, distance)
                    if loops == 1:
                        load_error += step_energy[f] * _squared(plants[m, i, i, f]) / _squared(1 + opened)
                is_stable &= _is_stable(returned)
            if loops > 1:
                for f in range(frequencies):
                    for i in range(loops):
                        for j in range(loops):
                            matrix[i, j] = (i == j) + plants[m, i, j, f] * controllers[k, j, f]
                    returned[f] = _invert(matrix)
                    for j in range(loops):
                        nearest, passed = min(nearest, 1 / _squared(matrix[j, j])), 0.0
                        for i in range(loops):  # S·G = (I - S)/C
                            passed += _squared((i == j) - matrix[i, j])
                        load_error += step_energy[f] * passed / (_squared(controllers[k, j, f]) + 1e-200)
                is_stable &= _is_stable(returned)
            peaks[k, m], load_errors[k, m] = 1 / np.sqrt(nearest) if is_stable else np.inf, load_error
    return peaks, load_errors
