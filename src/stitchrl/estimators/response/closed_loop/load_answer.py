"""A block's frequency response, as its answer to loads and noise shows it. It needs no set point, and no plant."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.fft import rfft
from scipy.optimize import least_squares

from stitchrl.core.arrays import Array
from stitchrl.estimators.response.closed_loop.drives import scans_a_row
from stitchrl.estimators.response.closed_loop.likelihood import Likelihood, changed
from stitchrl.estimators.response.closed_loop.simulation import LoopModel
from stitchrl.estimators.response.margins import controller_response
from stitchrl.estimators.response.model import Quirks

BANDS, FEWEST_LINES = 17, 3  # of frequency, and the periodogram's lines in each
TAPER = 0.05  # of the rows, at each end, so that slow loads do not leak into the quick bands
LEAST_ERROR = 0.05  # of ln C in a band, for what makers' versions of the law and a historian's ways add
ALIAS_ERROR = 0.25  # of ln |C| in a band that is all alias: slow rows fold in the loop's own moves, and not only noise
GAP_FACTORS = np.geomspace(0.7, 2.0, 13)  # on a fitted gap. Noise carries the error out of a gap, which so seems narrow
SHOWS_GAP = 0.95  # the action's correlation with the error. Averages or compression blur a gap, and lower it
ALIAS_ORDERS = 6  # that stand for all of a band's aliases, since a block's gain changes slowly among them
START_ERROR = 2.0  # of ln kp and ln ki, around the surest band's. It only keeps a term that no band shows finite


class LoadAnswer(NamedTuple):
    """In each band, with U and Y what a simulation misses of the action and the measurement, and γ their coherence:

        |C| = √(Φ_uu / Φ_yy)        arg C = arg(-Φ_uy)

    Errors in Y alone would make the true |C| 1/γ times that, and errors in U alone γ times. So ln γ counts as an error,
    beside the scatter of the lines.

    A share a of the band may be noise from between the rows, which the block answers with its gain at their aliases:

        Φ_uu / Φ_yy = (1 - a)·|C(ω)|² + a·mean over k of |C(ω + 2πk)|²

    That shows a derivative, or kp where there is none, even if the rows hold nothing but noise. It is for white noise,
    so its difference from |C(ω)| counts as an error too. The phase says nothing of that share.

    See Bendat and Piersol, Random Data, for that scatter.
    """

    frequencies: Array  # in radians a row
    responses: Array
    aliased: Array  # the share a
    errors: Array  # (2, bands): of ln |C|, and of its phase

    @classmethod
    def of(cls, likelihood: Likelihood, model: LoopModel, quirks: Quirks | None = None) -> "LoadAnswer":
        """From what the `model` misses. The block sees the error through its gap, or through that of `quirks`."""
        simulated, quirks = likelihood.simulated(model), quirks or model.quirks
        measured, action = likelihood.filled(likelihood.logged - simulated)
        frequencies, lines = tapered_lines(_moves(likelihood, simulated[0], measured, action, quirks))
        starts = np.unique(np.geomspace(FEWEST_LINES, len(frequencies), BANDS, endpoint=False).round().astype(int))
        starts = starts[np.diff(starts, prepend=0) >= FEWEST_LINES]
        counts = np.diff(starts, append=len(frequencies))

        def in_bands(values: Array) -> Array:
            return np.add.reduceat(values, starts, axis=-1) / counts

        powers, cross = in_bands(abs(lines) ** 2), in_bands(lines[1] * lines[0].conj())
        if not (powers > 0).all():
            return cls(np.empty(0), np.empty(0), np.empty(0), np.empty((2, 0)))
        coherence, sizes = np.clip(abs(cross) / np.sqrt(powers.prod(axis=0)), 1e-3, 1.0), abs(lines.prod(axis=0))
        aliased = np.minimum(powers[:, -1:] / powers, 1.0)
        centres = np.exp(in_bands(np.log(frequencies) * sizes) / in_bands(sizes))
        scan = likelihood.simulation.scan
        model = model if any(model.tuning[:3]) else changed(model, kp=1.0)  # a log's own fit may have found no gain
        by_colour = np.log(abs(_shown(model, scan, centres, aliased[0]) / _block_response(model, scan, centres)))
        by_alias = aliased.max(axis=0)
        variances = (coherence**-2 - 1) / (2 * (counts - 1)) + np.log(coherence) ** 2 + LEAST_ERROR**2
        return cls(
            centres,
            np.sqrt(powers[1] / powers[0]) * np.exp(1j * np.angle(cross)),
            aliased[0],
            np.sqrt(variances + np.array([np.hypot(by_colour, ALIAS_ERROR * by_alias), by_alias]) ** 2),
        )

    def surprises(self, model: LoopModel, scan: float) -> Array:
        """(2·bands,): how far the bands lie from this block, as this historian would show it, in standard errors."""
        misses = np.log(self.responses / _shown(model, scan, self.frequencies, self.aliased))
        return (np.array([misses.real, misses.imag]) / self.errors).ravel()

    def nearest_pi(self, model: LoopModel, scan: float, direction: float) -> LoopModel:
        """The model with the kp and ki that suit these bands best, and no derivative."""
        if not len(self.responses):
            return model
        surest = np.argmin(self.errors[1])
        start = np.log(abs(self.responses[surest]) * np.array([1, self.frequencies[surest] / math.e]))

        def tuned(logs: Array) -> LoopModel:
            kp, ki = np.copysign(np.exp(logs), direction).tolist()
            return changed(model, kp=kp, ki=ki, kd=0.0)

        def misses(logs: Array) -> Array:
            return np.r_[self.surprises(tuned(logs), scan), (logs - start) / START_ERROR]

        return tuned(least_squares(misses, start).x)


def tapered_lines(moves: Array) -> tuple[Array, Array]:
    """The frequencies above 0, and the Fourier transforms there of the signals that make these moves (2, rows)."""
    rows = moves.shape[1]
    frequencies = 2 * math.pi * np.arange(1, rows // 2 + 1) / rows
    taper = np.minimum(np.bartlett(rows) / (2 * TAPER), 1.0)
    return frequencies, rfft(moves * taper)[:, 1:] / (1 - np.exp(-1j * frequencies))


def _moves(likelihood: Likelihood, simulated: Array, measured: Array, action: Array, quirks: Quirks) -> Array:
    """(2, rows): of the misses of the error and of the action. Snapshots show a gap better than a fit does."""
    errors = likelihood.simulation.drives.setpoints - simulated

    def under(factor: float) -> Array:
        seen = past_gap(errors - measured, quirks._replace(gap=factor * quirks.gap)) - past_gap(errors, quirks)
        return np.diff([seen, action], prepend=[seen[:1], action[:1]]) * likelihood.is_counted[1]

    def correlation(moves: Array) -> float:
        return float(abs(moves[0] @ moves[1]) / (np.linalg.norm(moves, axis=1).prod() + 1e-300))

    if quirks.gap and correlation(best := max(map(under, GAP_FACTORS), key=correlation)) > SHOWS_GAP:
        return best
    return under(1.0)


def _block_response(model: LoopModel, scan: float, frequencies: Array) -> Array:
    """From the logged measurement to the logged action."""
    turns = 1j * frequencies
    block = controller_response(model.tuning.gains(), -np.expm1(-turns.ravel() * scan) / scan).reshape(turns.shape)
    lags = (1 + turns * model.quirks.measurement_filter) * (1 + turns * model.historian.action_lag)
    return block * np.exp(-turns * model.historian.skew) / lags


@cache  # a fit asks for the same ones thousands of times
def _alias_offsets(scans: int) -> tuple[Array, Array]:
    """Two columns: what to add to a frequency for itself and a few of its aliases, and how many each stands for."""
    ends = np.geomspace(0.5, scans / 2, ALIAS_ORDERS + 1)
    orders = np.maximum(np.rint((ends[1:] + ends[:-1]) / 2), 1)
    return 2 * math.pi * np.r_[0, orders, -orders][:, None], np.r_[1, np.diff(ends), np.diff(ends)][:, None]


def _shown(model: LoopModel, scan: float, frequencies: Array, aliased: Array) -> Array:
    """The block's response as the rows would show it, if this share of each frequency is white noise."""
    scans = scans_a_row(scan)
    if scans == 1:
        return _block_response(model, scan, frequencies)
    offsets, weights = _alias_offsets(scans)
    aliases = frequencies + offsets
    if model.historian.is_averaged:
        weights = weights / np.sin(aliases / (2 * scans)) ** 2
    responses = _block_response(model, scan, aliases)
    on_noise = (weights * abs(responses / responses[0]) ** 2).sum(axis=0) / weights.sum(axis=0)
    return responses[0] * np.sqrt(1 - aliased + aliased * on_noise)


def past_gap(errors: Array, quirks: Quirks) -> Array:
    return np.where(abs(errors) > quirks.gap, errors - np.copysign(quirks.gap * quirks.gap_offset, errors), 0.0)
