"""Compares the swings of loops whose rows differ: whether two keep in step, and which of them moves first."""

from dataclasses import dataclass

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.data.loops import Loops

BAND = 1.5  # a factor on the frequency, either way: it holds a wandering cycle, and none of its harmonics
POINTS = 16  # in a period, which keeps the first harmonics
STEPS_PER_OCTAVE = 8  # of the spectrum that is kept of each loop
LONGEST_LAG = 1.5  # in periods, between two loops
LOUDEST = 0.8  # the quantile at which a cycle's size is cut, so that one upset of a whole unit is no shared cycle
LEAST_COHERENCE = 0.5
CHANCE = 2e-3  # that any of the unrelated loops of like period is as coherent
# Cycles as steady as clocks are coherent whenever their periods are near. Those of a shared one are equal.
STEADY_COHERENCE, STEADY_SLIP = 0.75, 0.03  # in periods, from the first half of the log to the second


@dataclass(frozen=True)
class Swing:
    """A loop's signal, which can be averaged over any times."""

    times: Array
    sums: Array  # its integral up to each time, with nothing for a gap
    row: float
    octaves: Array  # of frequency
    shares: Array  # of its variance, below each of those

    @classmethod
    def of(cls, log: Loops, signal: Array) -> "Swing":
        row, values = log.clock.period, np.where(log.is_logged, signal - signal[log.is_logged].mean(), 0.0)
        sums = np.cumsum(np.r_[0, (values[1:] + values[:-1]) / 2 * row * log.is_linked[1:]])
        powers = np.cumsum(abs(np.fft.rfft(values)) ** 2)
        bins = 2 ** np.arange(0, np.log2(len(powers)) + 1, 1 / STEPS_PER_OCTAVE)
        shares = np.interp(bins, np.arange(len(powers)) + 0.5, powers / (powers[-1] or 1.0))
        return cls(log.times, sums, row, np.log2(bins / len(values) / row), shares)

    def share_at(self, period: float) -> float:
        low, high = np.interp(np.log2([1 / BAND / period, BAND / period]), self.octaves, self.shares)
        return float(high - low)

    def strongest(self, fewest_cycles: float) -> tuple[float, float]:
        """The period near which most of the variance lies, and that share."""
        reach = np.log2(BAND)
        low, high = (np.interp(self.octaves + side, self.octaves, self.shares) for side in (-reach, reach))
        shares = (high - low) * (2**self.octaves * (self.times[-1] - self.times[0]) >= BAND * fewest_cycles)
        best = shares.argmax()
        middle = np.interp((low[best] + high[best]) / 2, self.shares, self.octaves)
        return float(2**-middle), float(shares[best])

    def between(self, edges: Array) -> Array:
        return np.diff(np.interp(edges, self.times, self.sums))


def cycles_of(signals: Array, period: float) -> Array:
    """Each row's cycle as a complex signal of unit energy, whose angle is its phase. The period is in samples."""
    from scipy.fft import next_fast_len

    frequencies = np.fft.fftfreq(length := next_fast_len(signals.shape[1])) * period
    cycles = np.fft.ifft(np.fft.fft(signals, length) * ((frequencies > 1 / BAND) & (frequencies < BAND)))
    sizes = abs(cycles) + np.finfo(float).tiny
    cycles *= np.minimum(np.quantile(sizes, LOUDEST, axis=1, keepdims=True), sizes) / sizes
    return cycles / (np.linalg.norm(cycles, axis=1, keepdims=True) + np.finfo(float).tiny)


def are_in_step(cycle: Array, others: Array, period: float) -> Array:
    """Whether each of the others follows the cycle's changes of phase and size, at some fixed lag.

    Unrelated cycles with n independent samples pass a coherence of g with probability (1 - g)^(n - 1) (Carter, 1987).
    By Bartlett's formula, n is 1/Σ p·q, for spectra p and q that sum to 1.
    """
    own, theirs = np.fft.fft(cycle, norm="ortho"), np.fft.fft(others, norm="ortho")
    reach = round(LONGEST_LAG * period)
    correlations = np.fft.ifft(theirs * own.conj(), norm="forward")[:, np.arange(-reach, reach + 1)]
    coherence = np.minimum(abs(correlations).max(axis=1) ** 2, 1.0)
    samples = 1 / np.maximum(abs(theirs) ** 2 @ abs(own) ** 2, 1 / len(cycle))
    is_beyond_chance = (1 - coherence) ** np.maximum(samples - 1, 0) < CHANCE / len(others)
    early, late = (half.sum(axis=1) for half in np.array_split(others * cycle.conj(), 2, axis=1))
    is_locked = (coherence > STEADY_COHERENCE) & (abs(np.angle(late * early.conj())) < 2 * np.pi * STEADY_SLIP)
    return (coherence > LEAST_COHERENCE) & (is_beyond_chance | is_locked)


def foresight(signals: Array, lags: int) -> Array:
    """Element (i, j) is how much the past of signal i adds to that of j in predicting j (Granger, 1969).

    It is the logarithm of the ratio of the two prediction errors' variances (Geweke, 1982).
    """
    count, scaled = len(signals), signals / (signals.std(axis=1, keepdims=True) + np.finfo(float).tiny)
    windows = np.lib.stride_tricks.sliding_window_view(scaled, lags + 1, axis=1)
    columns = windows.transpose(1, 0, 2).reshape(windows.shape[1], -1)
    products = columns.T @ columns / len(columns) + 1e-8 * np.eye(columns.shape[1])
    indices = np.arange(len(products)).reshape(count, -1)

    def log_error(target: int, *known: int) -> float:
        used = np.append(indices[list(known), :-1], indices[target, -1])
        return 2 * float(np.log(np.linalg.cholesky(products[np.ix_(used, used)])[-1, -1]))

    alone = [log_error(j, j) for j in range(count)]
    return np.array([[alone[j] - log_error(j, i, j) if i != j else 0.0 for j in range(count)] for i in range(count)])
