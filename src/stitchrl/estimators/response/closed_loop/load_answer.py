"""A block's frequency response, as its answer to loads and noise shows it. It needs no set point, and no plant."""

import math
from typing import NamedTuple

import numpy as np
from scipy.fft import rfft
from scipy.optimize import least_squares

from stitchrl.core.arrays import Array
from stitchrl.estimators.response.closed_loop.likelihood import Likelihood, changed
from stitchrl.estimators.response.closed_loop.simulation import LoopModel
from stitchrl.estimators.response.margins import controller_response
from stitchrl.estimators.response.model import Quirks

BANDS, FEWEST_LINES = 17, 3  # of frequency, and the periodogram's lines in each
TAPER = 0.05  # of the rows, at each end, so that slow loads do not leak into the quick bands
LEAST_ERROR = 0.05  # of ln C in a band, for what makers' versions of the law and a historian's ways add
START_ERROR = 2.0  # of ln kp and ln ki, around the surest band's. It only keeps a term that no band shows finite


class LoadAnswer(NamedTuple):
    """In each band, with U and Y what a simulation misses of the action and the measurement, and γ their coherence:

        |C| = √(Φ_uu / Φ_yy)        arg C = arg(-Φ_uy)

    Errors in Y alone would make the true |C| 1/γ times that, and errors in U alone γ times. So ln γ counts as an error,
    beside the scatter of the lines, and the share of the band that may be an alias.

    See Bendat and Piersol, Random Data, for that scatter.
    """

    frequencies: Array  # in radians a row
    responses: Array
    errors: Array  # of ln |C|, and of its phase

    @classmethod
    def of(cls, likelihood: Likelihood, model: LoopModel, quirks: Quirks | None = None) -> "LoadAnswer":
        """From what the `model` misses. The block sees the error through its gap, or through that of `quirks`."""
        simulated, quirks = likelihood.simulated(model), quirks or model.quirks
        measured, action = likelihood.filled(likelihood.logged - simulated)
        setpoints = likelihood.simulation.drives.setpoints
        errors = past_gap(setpoints - simulated[0] - measured, quirks) - past_gap(setpoints - simulated[0], quirks)
        moves = np.diff([errors, action], prepend=[errors[:1], action[:1]]) * likelihood.is_counted[1]
        frequencies = 2 * math.pi * np.arange(1, len(action) // 2 + 1) / len(action)
        taper = np.minimum(np.bartlett(len(action)) / (2 * TAPER), 1.0)
        lines = rfft(moves * taper)[:, 1:] / (1 - np.exp(-1j * frequencies))
        starts = np.unique(np.geomspace(FEWEST_LINES, len(frequencies), BANDS, endpoint=False).round().astype(int))
        starts = starts[np.diff(starts, prepend=0) >= FEWEST_LINES]
        counts = np.diff(starts, append=len(frequencies))

        def in_bands(values: Array) -> Array:
            return np.add.reduceat(values, starts, axis=-1) / counts

        powers, cross = in_bands(abs(lines) ** 2), in_bands(lines[1] * lines[0].conj())
        if not (powers > 0).all():
            return cls(*np.empty((3, 0)))
        coherence, sizes = np.clip(abs(cross) / np.sqrt(powers.prod(axis=0)), 1e-3, 1.0), abs(lines.prod(axis=0))
        aliased = np.minimum((powers[:, -1:] / powers).max(axis=0), 1.0)
        scatter = (coherence**-2 - 1) / (2 * (counts - 1))
        return cls(
            np.exp(in_bands(np.log(frequencies) * sizes) / in_bands(sizes)),
            np.sqrt(powers[1] / powers[0]) * np.exp(1j * np.angle(cross)),
            np.sqrt(scatter + np.log(coherence) ** 2 + aliased**2 + LEAST_ERROR**2),
        )

    def surprises(self, model: LoopModel, scan: float) -> Array:
        """(2·bands,): how far the bands lie from this block, as this historian would show it, in standard errors."""
        turns = 1j * self.frequencies
        block = controller_response(model.tuning.gains(), -np.expm1(-turns * scan) / scan)[0]
        block *= np.exp(-turns * model.historian.skew)
        block /= (1 + turns * model.quirks.measurement_filter) * (1 + turns * model.historian.action_lag)
        misses = np.log(self.responses / block) / self.errors
        return np.r_[misses.real, misses.imag]

    def nearest_pi(self, model: LoopModel, scan: float, direction: float) -> LoopModel:
        """The model with the kp and ki that suit these bands best, and no derivative."""
        if not len(self.errors):
            return model
        surest = np.argmin(self.errors)
        start = np.log(abs(self.responses[surest]) * np.array([1, self.frequencies[surest] / math.e]))

        def tuned(logs: Array) -> LoopModel:
            kp, ki = np.copysign(np.exp(logs), direction).tolist()
            return changed(model, kp=kp, ki=ki, kd=0.0)

        def misses(logs: Array) -> Array:
            return np.r_[self.surprises(tuned(logs), scan), (logs - start) / START_ERROR]

        return tuned(least_squares(misses, start).x)


def past_gap(errors: Array, quirks: Quirks) -> Array:
    return np.where(abs(errors) > quirks.gap, errors - np.copysign(quirks.gap * quirks.gap_offset, errors), 0.0)
