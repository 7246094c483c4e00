"""How far tunings are from instability, and how well they reject a load, from the frequency response."""

import math
from typing import NamedTuple

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.estimators.response.model import SENSOR_POLE, Response, stepped_gains
from stitchrl.estimators.response.nyquist import Robustness, walk
from stitchrl.policies.pid import Gains

SEARCH_DENSITY, FINE_DENSITY = 24, 150  # frequencies a decade; the first finds a peak of 2 to within about 2%
SPARSE_DENSITY = 6  # far below the crossover, where only the winding of the phase matters
SLOWEST = 0.01  # of the plant's own pace: no useful tuning has its peak lower
BLURRING_TURN = 0.7  # radians of phase from one frequency to the next, beyond which the worst phase is assumed
FINEST_STEP = 1e-3  # of the plant's own pace: a faster scan moves no margin, and would lose digits
LEAK = 1e-4  # of that frequency. Integrators leak this slowly, so that the open loop is stable for Nyquist's test


class Margins(NamedTuple):
    peak_sensitivity: float
    gain_margin: float  # the nearest factor on the gain, up or down, that makes the loop unstable
    phase_margin: float  # in degrees


class Spectrum:
    """Responses at many frequencies ω, from 0 to π radians a `scan`, on which tunings are judged. Time is in rows.

        C = kp + ki/Δ + kd·Δ/(1 + filter_time·Δ), with Δ = 1 - exp(-iω)
        S = (I + G·C)⁻¹
        Ms = max |S_jj|, over ω and the loops j, with the other loops closed or open
        load error = (1/π)·∫ ‖S·G‖² / |Δ|² dω, which by Parseval's theorem is the squared error after a unit step

    G is (responses, loops, loops, frequencies). C is diagonal, and held as (tunings, loops, frequencies). A curved
    valve counts at its steepest and at its flattest. Stability is Nyquist's criterion on det(I + G·C).

    See Skogestad and Postlethwaite, Multivariable Feedback Control, for that criterion, Ms and the margins.
    """

    def __init__(self, responses: list[Response], density: int, scan: float = 1.0) -> None:
        loops = len(responses[0].valves)
        pace = min(responses[0].own(loop).response_time for loop in range(loops)) - 1
        self._scan, self.step = scan, min(max(scan, FINEST_STEP * pace), max(scan, 1.0))
        responses = [response.stepped(self.step, scan) for response in responses]
        paths = [response.own(loop) for response in responses for loop in range(loops)]
        slowest = SLOWEST / max(path.response_time for path in paths)
        self.leak = LEAK * slowest
        sparse = np.geomspace(self.leak / 10, slowest, round(SPARSE_DENSITY * math.log10(10 / LEAK)), endpoint=False)
        dense = np.geomspace(slowest, math.pi, round(density * math.log10(math.pi / slowest)))
        self.frequencies = np.r_[0.0, sparse, dense]
        self._change = 1 - np.exp(-1j * self.frequencies)
        widths = np.gradient(self.frequencies)
        self._step_energy = np.r_[0.0, widths[1:] / np.abs(self._change[1:]) ** 2 / math.pi]
        delays = np.reshape([path.delay for path in paths], (len(responses), loops)).max(axis=1)
        self.blurred_from = (np.outer(delays, np.maximum.accumulate(widths)) <= BLURRING_TURN).sum(axis=1)
        sides = (1, 0) if any(valve.is_curved for response in responses for valve in response.valves) else (1,)
        self._count = len(responses)
        plants = [
            response.frequency_response(self.frequencies, self.leak)
            * np.array([valve.slopes()[side] for valve in response.valves])[:, None]
            * self._filters(response)[:, None]
            for side in sides
            for response in responses
        ]
        self._plants = np.array(plants)  # (responses, loops, loops, frequencies)

    def _filters(self, response: Response) -> Array:
        """(loops, frequencies): what each block does to its measurement."""
        quirks = [response.quirks_of(loop).stepped(self.step) for loop in range(len(response.valves))]
        poles = np.array(quirks)[:, SENSOR_POLE, None]
        return (1 - poles) / (1 - poles + poles * self._change)

    def _controllers(self, gains: Gains) -> Array:
        return controller_response(stepped_gains(gains, self.step, self._scan), self._change, self.leak)

    def robustness(self, gains: Gains) -> Robustness:
        blurred_from = np.resize(self.blurred_from, len(self._plants))
        peaks, load_errors = walk(self._plants, self._controllers(gains), self._step_energy, blurred_from)
        return Robustness(peaks.reshape(len(peaks), -1, self._count).max(axis=1), load_errors[:, : self._count])

    @np.errstate(all="ignore")
    def margins(self, gains: Gains) -> list[Margins]:
        """For one tuning on the first response: each loop's, with the other loops closed."""
        if np.isinf(self.robustness(gains.at(None)).peak[0, 0]):
            return [Margins(math.inf, math.nan, math.nan)] * len(gains.kp)
        loop_gain = np.moveaxis(self._plants[0] * self._controllers(gains), -1, 0)
        found = []
        for own in np.linalg.inv(np.eye(len(gains.kp)) + loop_gain).diagonal(0, 1, 2).T:
            opened = 1 / own - 1
            turning = _at_zeros(opened, np.append(opened.imag[:-1], -opened.imag[-2])).real  # it is real at the end
            factors = -1 / turning[turning < 0]
            phases = np.degrees(np.abs(np.angle(-_at_zeros(opened, np.log(abs(opened))))))
            gain_margin = factors[np.argmin(abs(np.log(factors)))] if len(factors) else math.inf
            found.append(Margins(float(abs(own).max()), float(gain_margin), float(phases.min(initial=math.inf))))
        return found


def controller_response(gains: Gains, change: Array, leak: float = 0.0) -> Array:
    """(…, loops, frequencies), for gains with time in steps, and the `change` Δ at each frequency."""
    kp, ki, kd, filter_time = (part[..., None] for part in (gains.kp, gains.ki, gains.kd, gains.filter_time))
    controllers = kp + ki * (1 / (change + leak * (1 - change)))
    return controllers + kd * change / (1 + filter_time * change) if kd.any() else controllers


def _at_zeros(values: Array, signs: Array) -> Array:
    before = np.flatnonzero(signs[:-1] * signs[1:] < 0)
    share = signs[before] / (signs[before] - signs[before + 1])
    return values[before] + share * (values[before + 1] - values[before])
