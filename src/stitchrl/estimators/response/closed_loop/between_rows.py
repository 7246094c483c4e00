"""Fills in what a loop did between its rows, so that it can be replayed at the block's scan.

The simulation gives the answer to the set point. What it leaves of the log is loads and noise. The slow part of those
is the log's own, and the part that rows cannot hold is drawn at random, with the strength that explains their scatter.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.fft import dct, idct, irfft, next_fast_len, rfft, rfftfreq
from scipy.optimize import nnls

from stitchrl.core.arrays import Array
from stitchrl.estimators.response.closed_loop.drives import LoggedLoop
from stitchrl.estimators.response.closed_loop.simulation import BlockTuning, LoopModel
from stitchrl.estimators.response.margins import controller_response
from stitchrl.estimators.response.model import stepped_gains

BANDS = 20  # of frequency, in which the scatter is matched
FEWEST_LINES = 4  # of the periodogram, in a band
OUTPUT_TIMES = (0.3, 3.0, 30.0)  # rows: the time constants of disturbances that act on the measurement
INPUT_TIMES = (3.0, 30.0, 1e4)  # and of loads that act like the valve
REWEIGHTINGS = 3
RUNAWAY = 100.0  # times the logged range of the action
HIDDEN_BY_COMPRESSION = 0.3  # of the tolerance: a noise much larger would have forced a reading on most rows


class Filled(NamedTuple):
    """Each array is (rows·steps,)."""

    measured: Array
    actions: Array
    setpoints: Array
    noise: Array  # to be added to the measurement; the action holds no answer to it


def filled_in(loop: LoggedLoop, model: LoopModel, steps: int, scan: float, rng: Generator) -> Filled:
    """A timing of NaN in the `model` stands for the usual one."""
    likelihood, log, historian = loop.likelihood(steps, scan), loop.log, model.historian
    timings = np.where(np.isnan(model.timings), likelihood.usual_timings, np.maximum(model.timings, 1 / steps))
    model = model._replace(timings=timings)
    if model.bend or model.quirks.loses_kick:
        likelihood.follow_the_loads(likelihood.simulated(model))
    run = likelihood.simulation.run(model)
    if not (np.ptp(run[1]) < RUNAWAY * np.ptp(log.actions[:, loop.number]) or loop.is_forced.all()):
        # Such a block was not the one that ran.
        return filled_in(loop._replace(is_forced=np.ones(len(log), bool)), model, steps, scan, rng)
    misses = likelihood.filled(likelihood.logged - historian.recorded(run, log.edges, steps, scan))
    if log.is_duty and not loop.is_forced.all():
        misses[1] = _unrounded(misses, model.tuning, log.stretches)
    spectra = _Spectra(model, steps, scan, bool(loop.is_forced.all()))
    strengths = spectra.strengths(np.diff(misses, prepend=misses[:, :1]) * likelihood.is_counted, likelihood.counts)

    frequencies = 2 * math.pi * rfftfreq(length := next_fast_len(run.shape[1], real=True))
    hidden = strengths[0] + _unrecorded_noise(loop) ** 2 + np.zeros(len(frequencies))
    if (is_fast := frequencies * steps > math.pi).any():
        grid = np.geomspace(math.pi / steps, math.pi, 4 * BANDS)
        hidden[is_fast] += np.interp(frequencies[is_fast], grid, strengths[1:] @ spectra.sources(grid)[1:])
    noise = irfft(rfft(rng.normal(size=length)) * np.sqrt(hidden), length)[: run.shape[1]]

    middle = (1 - scan) / 2 if historian.is_averaged else 0.0
    stamps = historian.shift - middle + np.array([historian.skew, -historian.action_lag])
    grid = np.geomspace(math.pi / len(log), math.pi, 4 * BANDS)
    kept = np.sqrt(spectra.true_share(grid, strengths))
    for stretch in log.stretches:
        rows = np.arange(stretch.stop - stretch.start)
        slow = idct(dct(misses[:, stretch]) * np.interp(math.pi * rows / len(rows), grid, kept, left=1.0))
        times = np.arange(1, len(rows) * steps + 1) / steps - 1
        for signal, own, stamp in zip(run, slow, stamps, strict=False):
            signal[stretch.start * steps : stretch.stop * steps] += np.interp(times, rows + stamp, own)
    return Filled(run[0], run[1], run[2], noise)


def _unrounded(misses: Array, tuning: BlockTuning, stretches: list[slice]) -> Array:
    """The block's answer to the measurement's misses. A duty in whole rows shows little but its level and drift."""
    answer = -tuning.kp * misses[0] - tuning.ki * np.cumsum(misses[0])
    for stretch in stretches:
        line = np.vander(np.arange(stretch.stop - stretch.start), 2)
        answer[stretch] += line @ np.linalg.lstsq(line, (misses[1] - answer)[stretch], rcond=None)[0]
    return answer


def _unrecorded_noise(loop: LoggedLoop) -> float:
    tag = loop.recordings.measured
    return 0.0 if tag.interval else HIDDEN_BY_COMPRESSION * tag.tolerance * (1 - tag.is_recorded.mean())


class _Spectra:
    """How sources of disturbance show in the rows. A row's frequency ω holds all of (ω + 2πk)/steps at the step.

        Φ_y(ω) = mean over k of |H·S|²·φ        Φ_u(ω) = mean over k of |H·C·S|²·φ

    S is the sensitivity, C the block, H the historian, and φ the sum of the `sources`, each with a strength.
    """

    def __init__(self, model: LoopModel, steps: int, scan: float, is_open: bool) -> None:
        self._model, self._steps, self._is_open = model, steps, is_open
        self._path = model.plant.stepped(1 / steps, scan)
        self._gains = stepped_gains(model.tuning.gains(), 1 / steps, scan)

    def sources(self, frequencies: Array) -> Array:
        """(sources, …): white noise first, and then each disturbance as it reaches the measurement."""
        shift, plant = np.exp(-1j * frequencies), abs(self._path.frequency_response(frequencies)) ** 2

        def drift(time: float) -> Array:
            return 1 / abs(1 - math.exp(-1 / (time * self._steps)) * shift) ** 2

        white = np.ones(frequencies.shape)
        return np.array([white, *map(drift, OUTPUT_TIMES), *(plant * drift(time) for time in INPUT_TIMES)])

    def _shown(self, frequencies: Array) -> tuple[Array, Array, Array]:
        """The aliases (rows' frequencies, steps), and how the logged measurement and action answer a source at each."""
        model, steps = self._model, self._steps
        aliases = (frequencies[:, None] + 2 * math.pi * np.arange(steps)) / steps
        change = 1 - np.exp(-1j * aliases)

        def lag(time: float) -> Array:
            return 1 / (1 + change / math.expm1(min(1 / (time * steps), 50))) if time else np.ones(1)

        block = controller_response(self._gains, change.ravel()).reshape(change.shape) * (not self._is_open)
        block = block * lag(model.quirks.measurement_filter)
        seen = 1 / (1 + block * self._path.frequency_response(aliases))
        if model.historian.is_averaged:
            seen = seen * (1 - np.exp(-1j * frequencies))[:, None] / (steps * change)
        return aliases, seen, -seen * block * lag(model.historian.action_lag)

    def strengths(self, changes: Array, counts: Array) -> Array:
        """Whittle's estimate, from the changes (2, rows) of the misses, of which `counts` (2,) are not blanked."""
        rows = changes.shape[1]
        periodogram = abs(rfft(changes)) ** 2 / np.maximum(counts, 1)[:, None]
        starts = np.unique(np.geomspace(1, max(rows // 2 // FEWEST_LINES, 2), BANDS).astype(int))[:-1] * FEWEST_LINES
        lines = np.diff(starts, append=periodogram.shape[1])
        frequencies = 2 * math.pi * (starts + (lines - 1) / 2) / rows
        observed = np.add.reduceat(periodogram, starts, axis=1) / lines / (2 - 2 * np.cos(frequencies))
        aliases, *answers = self._shown(frequencies)
        sources, tags = self.sources(aliases), 1 if self._is_open or not counts[1] else 2
        basis = np.hstack([(sources * abs(answer) ** 2).mean(axis=-1) for answer in answers[:tags]])
        if tags == 2 and self._model.historian.action_lag:  # a position feedback has a sensor, with a noise of its own
            basis = np.vstack([basis, np.repeat([0.0, 1.0], len(frequencies))])
        observed, trust = (
            observed[:tags].ravel() + 1e-300,
            np.tile(np.sqrt(np.minimum(lines, BANDS * FEWEST_LINES)), tags),
        )
        expected, strengths = observed, np.zeros(len(basis))
        for _ in range(REWEIGHTINGS):
            table = basis * trust / expected
            scales = table.max(axis=1) + 1e-300
            strengths = nnls((table / scales[:, None]).T, observed * trust / expected, maxiter=1000)[0] / scales
            expected = np.sqrt(expected * (strengths @ basis) + 1e-300 * observed) + 1e-300
        return strengths[: len(sources)]

    def true_share(self, frequencies: Array, strengths: Array) -> Array:
        """Of y - G·u as the rows give it, the share of the power that is a load of that very frequency."""
        aliases, measured, action = self._shown(frequencies)
        sources = strengths[:, None, None] * self.sources(aliases)
        passed = abs(measured - self._path.frequency_response(aliases[:, :1]) * action) ** 2
        return sources[1:, :, 0].sum(axis=0) * passed[:, 0] / ((sources.sum(axis=0) * passed).sum(axis=1) + 1e-300)
