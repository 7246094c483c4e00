"""Walks the Nyquist curves of many tunings on many responses, compiled."""

import math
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
def _times(a: complex, b: complex) -> complex:
    """numba's own product takes half a second to compile, for its care of infinities."""
    return complex(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


@inlined
def _invert(matrix: Array) -> complex:
    """In place, by Gauss and Jordan. Gives the determinant. LAPACK takes ten times as long on such tiny matrices."""
    determinant = 1.0 + 0j
    for k in range(len(matrix)):
        determinant = _times(determinant, matrix[k, k])
        reciprocal, matrix[k, k] = _times(matrix[k, k].conjugate(), 1 / _squared(matrix[k, k]) + 0j), 1
        for j in range(len(matrix)):
            matrix[k, j] = _times(matrix[k, j], reciprocal)
        for i in range(len(matrix)):
            if i != k:
                factor, matrix[i, k] = matrix[i, k], 0
                for j in range(len(matrix)):
                    matrix[i, j] -= _times(factor, matrix[k, j])
    return determinant


@inlined
def _is_stable(returned: Array) -> bool:
    """Nyquist's test: det(I + L) starts and ends on the positive axis, and does not wind around 0 between."""
    winding = 0
    for f in range(1, len(returned) - 2):
        before, after = returned[f], returned[f + 1]
        was_above = before.imag > 0
        if was_above != (after.imag > 0) and (before.real * after.imag > before.imag * after.real) == was_above:
            winding += 1 if was_above else -1
    return winding == 0 and returned[0].real > 0 and returned[-1].real > 0


def walk(plants: Array, controllers: Array, step_energy: Array, blurred_from: Array) -> tuple[Array, Array]:
    """`plants` is (responses, loops, loops, frequencies), and `controllers` is (tunings, loops, frequencies).

    Each response has the number of a frequency in `blurred_from`, from which the worst phase is assumed.
    """
    loops, frequencies = controllers.shape[1:]
    peaks, load_errors = np.empty((2, len(controllers), len(plants)))
    returned = np.empty(frequencies, complex)
    _walk_alone(plants, controllers, step_energy, blurred_from, returned, peaks, load_errors)
    if loops > 1:  # a routine apart, so that one loop need not wait for it to compile
        _walk_together(
            plants, controllers, step_energy, np.empty((loops, loops), complex), returned, peaks, load_errors
        )
    return peaks, load_errors


@compiled(seconds=0.5)
def _walk_alone(
    plants: Array,
    controllers: Array,
    step_energy: Array,
    blurred_from: Array,
    returned: Array,
    peaks: Array,
    load_errors: Array,
) -> None:
    """Each loop with the others open. The load error holds only if there are no others."""
    for k in range(len(controllers)):
        for m in range(len(plants)):
            nearest, load_error = 1.0, 0.0  # the first is the squared distance from -1
            for i in range(controllers.shape[1]):
                for f in range(len(returned)):
                    plant = plants[m, i, i, f]
                    opened = _times(plant, controllers[k, i, f])
                    returned[f] = 1 + opened
                    distance = _squared(returned[f])
                    load_error += step_energy[f] * _squared(plant) / distance
                    if f >= blurred_from[m]:
                        gap = 1 - math.sqrt(_squared(opened))
                        distance = 0.0 if gap < 0 else gap * gap
                    if distance < nearest:
                        nearest = distance
                if not _is_stable(returned):
                    nearest = 0.0
            peaks[k, m], load_errors[k, m] = 1 / math.sqrt(nearest), load_error


@compiled(seconds=1.0)
def _walk_together(
    plants: Array,
    controllers: Array,
    step_energy: Array,
    matrix: Array,
    returned: Array,
    peaks: Array,
    load_errors: Array,
) -> None:
    """With all loops closed. It raises the `peaks` where they are higher so, and replaces the `load_errors`."""
    loops = len(matrix)
    for k in range(len(controllers)):
        for m in range(len(plants)):
            nearest, load_error = 1.0, 0.0
            for f in range(len(returned)):
                for i in range(loops):
                    for j in range(loops):
                        matrix[i, j] = (i == j) + _times(plants[m, i, j, f], controllers[k, j, f])
                returned[f] = _invert(matrix)
                for j in range(loops):
                    nearest, passed = min(nearest, 1 / _squared(matrix[j, j])), 0.0
                    for i in range(loops):  # S·G = (I - S)/C
                        passed += _squared((i == j) - matrix[i, j])
                    load_error += step_energy[f] * passed / (_squared(controllers[k, j, f]) + 1e-200)
            peaks[k, m] = max(peaks[k, m], 1 / math.sqrt(nearest)) if _is_stable(returned) else math.inf
            load_errors[k, m] = load_error
