"""Finds a resonance that may hide in what a fit takes for loads.

A smooth action never excites one, so it shows only as a swing of the measurement. A cycling load looks the same.
"""

import copy
import math

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.estimators.response.model import Path
from stitchrl.estimators.response.prediction_error import Fit, Parameter, Predictor
from stitchrl.estimators.response.structures import QUICK_STEPS, own_path, with_path

FEWEST_CYCLES, SHORTEST_PERIOD = 8, 8  # in the log, and in rows
BANDS, SMOOTHING = 60, 5  # that are tried, and the frequencies over which the spectrum is averaged
PEAK, FLANKS = 1.04, (1.3, 2.0)  # factors on a frequency, that bound its peak and the flanks on each side
SHARP = 10.0  # times the power in the higher flank, which is several times what chance gives
LIGHT_DAMPING = 0.12  # about what makes so sharp a peak, and less than an ordinary fit may have
NOT_RULED_OUT = 12.0  # of the deviance, as for a rival structure. True resonances were within 3 of the best fit


def hidden_resonance(predictor: Predictor, best: Fit, inflation: float) -> Path | None:
    """A path that rings as the loads swing, unless they do not, or the log's steps would have shown it."""
    loop, path = predictor.loop, own_path(best, predictor.loop)
    if path.is_integrating or predictor.is_relayed:
        return None
    period = _sharp_period(predictor.log.changes(predictor.unexplained(best.model)) * predictor.weights)
    if period is None:
        return None
    radian = period / (2 * math.pi)
    lag = 2 * LIGHT_DAMPING * radian
    start = Path(path.gain / (1 + lag), lag, max(path.response_time - 1 + path.lag - lag, 0.0), radian**2 / lag)
    held = [Parameter(loop, "lag"), Parameter(loop, "second_lag")]
    predictor = copy.copy(predictor)
    predictor.least_damping = LIGHT_DAMPING
    fit = predictor.improve(with_path(best.model, loop, start), QUICK_STEPS, held)
    ringing = own_path(fit, loop)
    is_possible = fit.deviance < best.deviance + NOT_RULED_OUT * inflation and ringing.slope * path.slope > 0
    return ringing if is_possible else None


def _sharp_period(changes: Array) -> float | None:
    """In rows, of the peak that stands out most from the spectrum on both sides of it."""
    if len(changes) <= FEWEST_CYCLES * SHORTEST_PERIOD:
        return None
    powers = abs(np.fft.rfft(changes * np.hanning(len(changes)))) ** 2
    powers, (near, far) = np.convolve(powers, np.ones(SMOOTHING), "same"), FLANKS

    def sharpness(cycles: int) -> float:
        peak, below, above = (
            powers[int(cycles * low) : int(cycles * high) + 1]
            for low, high in ((1 / PEAK, PEAK), (1 / far, 1 / near), (near, far))
        )
        return float(peak.max() / (max(np.median(below), np.median(above)) + 1e-300))

    cycles = max(np.geomspace(FEWEST_CYCLES, len(changes) / SHORTEST_PERIOD, BANDS).astype(int), key=sharpness)
    return len(changes) / cycles if sharpness(cycles) > SHARP else None
