"""How far tunings are from instability, and how well they reject a load, from the frequency response."""

import math
from typing import NamedTuple

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.estimators.response.model import Response
from stitchrl.policies.pid import Gains

SEARCH_DENSITY, FINE_DENSITY = 24, 300  # frequencies a decade; the first finds a peak of 2 to within about 2%
SPARSE_DENSITY = 6  # far below the crossover, where only the winding of the phase matters
SLOWEST = 0.01  # of the plant's own pace: no useful tuning has its peak lower
LEAK = 1e-4  # of that frequency. Integrators leak this slowly, so that the open loop is stable for Nyquist's test


class Robustness(NamedTuple):
    """Each array is (tunings, responses)."""

    peak: Array  # Ms: the highest of any loop, with the others closed or open. Infinite where a loop is unstable
    load_error: Array  # the squared error after a unit step in each valve's load


class Margins(NamedTuple):
    peak_sensitivity: float
    gain_margin: float  # the factor by which the gain may rise
    phase_margin: float  # in degrees


class Spectrum:
    """Responses at many frequencies. A curved valve counts at its steepest and at its flattest."""

    def __init__(self, responses: list[Response], density: int) -> None:
        loops = len(responses[0].valves)
        paths = [response.own(loop) for response in responses for loop in range(loops)]
        slowest = SLOWEST / max(path.response_time for path in paths)
        self._leak = LEAK * slowest
        sparse = np.geomspace(self._leak / 10, slowest, round(SPARSE_DENSITY * math.log10(10 / LEAK)), endpoint=False)
        dense = np.geomspace(slowest, math.pi, round(density * math.log10(math.pi / slowest)))
        self.frequencies = np.r_[0.0, sparse, dense]
        self._change = 1 - np.exp(-1j * self.frequencies)
        widths = np.gradient(self.frequencies)
        self._step_energy = np.r_[0.0, widths[1:] / np.abs(self._change[1:]) ** 2 / math.pi]
        # Where the dead time turns the phase faster than the grid follows, the worst phase is assumed.
        self._is_blurred = widths * max(path.delay for path in paths) > 0.7
        sides = (1, 0) if any(valve.is_curved for response in responses for valve in response.valves) else (1,)
        self._count = len(responses)
        plants = [
            response.frequency_response(self.frequencies, self._leak)
            * np.array([valve.slopes()[side] for valve in response.valves])[:, None]
            for side in sides
            for response in responses
        ]
        self.plants = np.moveaxis(plants, 0, 2)  # (loops, loops, responses, frequencies)

    def _controllers(self, gains: Gains) -> Array:
        """(loops, tunings, 1, frequencies)"""
        kp, ki, kd, lag = (part.T[..., None, None] for part in (gains.kp, gains.ki, gains.kd, gains.filter_time))
        change = self._change
        return kp + ki * (1 / (change + self._leak * (1 - change))) + kd * change / (1 + lag * change)

    @np.errstate(all="ignore")
    def robustness(self, gains: Gains) -> Robustness:
        controllers = self._controllers(gains)
        opened, loops = self.plants[:, :, None] * controllers, len(controllers)
        alone = opened[range(loops), range(loops)]
        nearest = np.where(self._is_blurred, np.maximum(1 - abs(alone), 0), abs(1 + alone)).min(axis=(0, -1))
        sensitivity, determinant = _sensitivity(opened)
        peak, is_stable = 1 / nearest, _is_stable(determinant)
        if loops > 1:
            peak = np.maximum(peak, abs(sensitivity[range(loops), range(loops)]).max(axis=(0, -1)))
            is_stable &= _is_stable(1 + alone).all(axis=0)
        sensitivity[range(loops), range(loops)] -= 1  # S·G = (I - S)/C
        load_error = (abs(sensitivity) ** 2 / (abs(controllers) ** 2 + 1e-200)).sum(axis=(0, 1)) @ self._step_energy
        worst = np.where(is_stable, peak, np.inf).reshape(len(peak), -1, self._count).max(axis=1)
        return Robustness(worst, load_error[:, : self._count])

    @np.errstate(all="ignore")
    def margins(self, gains: Gains) -> list[Margins]:
        """For one tuning on the first response: each loop's, with the other loops closed."""
        sensitivity, determinant = _sensitivity(self.plants[:, :, None, :1] * self._controllers(gains.at(None)))
        if not _is_stable(determinant).all():
            return [Margins(math.inf, math.nan, math.nan)] * len(sensitivity)
        found = []
        for loop in range(len(sensitivity)):
            own = sensitivity[loop, loop, 0, 0]
            opened = 1 / own - 1
            turning = _at_zeros(opened, np.append(opened.imag[:-1], -opened.imag[-2])).real  # it is real at the end
            turning = turning[(turning < 0) & (turning > -1)]
            phases = np.degrees(np.abs(np.angle(-_at_zeros(opened, np.log(abs(opened))))))
            gain_margin = -1 / turning.min() if len(turning) else math.inf
            found.append(Margins(float(abs(own).max()), float(gain_margin), float(phases.min(initial=math.inf))))
        return found


def _at_zeros(values: Array, signs: Array) -> Array:
    before = np.flatnonzero(signs[:-1] * signs[1:] < 0)
    share = signs[before] / (signs[before] - signs[before + 1])
    return values[before] + share * (values[before + 1] - values[before])


def _sensitivity(opened: Array) -> tuple[Array, Array]:
    """The inverse and determinant of I + L over the first two axes. LAPACK takes ten times as long on such tiny ones."""
    matrix, determinant = opened.copy(), np.ones(opened.shape[2:], complex)
    matrix[range(len(matrix)), range(len(matrix))] += 1
    for k in range(len(matrix)):
        determinant *= matrix[k, k]
        reciprocal, matrix[k, k] = 1 / matrix[k, k], 1
        matrix[k] *= reciprocal
        for i in range(len(matrix)):
            if i != k:
                factor, matrix[i, k] = matrix[i, k].copy(), 0
                matrix[i] -= factor * matrix[k]
    return matrix, determinant


def _is_stable(returned: Array) -> Array:
    """Nyquist's test: det(I + L) starts and ends on the positive axis, and does not wind around 0 between."""
    before, after = returned[..., 1:-2], returned[..., 2:-1]
    is_above, turn = returned.imag > 0, (before.conj() * after).imag
    leaves, enters = is_above[..., 1:-2] & ~is_above[..., 2:-1], ~is_above[..., 1:-2] & is_above[..., 2:-1]
    winding = np.count_nonzero(leaves & (turn > 0), axis=-1) - np.count_nonzero(enters & (turn < 0), axis=-1)
    return (winding == 0) & (returned[..., 0].real > 0) & (returned[..., -1].real > 0)
