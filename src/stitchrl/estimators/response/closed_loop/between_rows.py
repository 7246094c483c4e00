"""Fills in what a loop did between its rows, so that it can be replayed at the block's scan.

The simulation gives the answer to the set point. What it leaves of the log is loads and noise. The slow part of those
is the log's own, and the part that rows cannot hold is drawn at random, with the strength that explains their scatter.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.fft import dct, idct, irfft, next_fast_len, rfft, rfftfreq

from stitchrl.core.arrays import Array
from stitchrl.estimators.response.closed_loop.drives import LoggedLoop
from stitchrl.estimators.response.closed_loop.simulation import BlockTuning, LoopModel
from stitchrl.estimators.response.closed_loop.spectra import BANDS, Spectra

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
    spectra = Spectra(model, steps, scan, bool(loop.is_forced.all()))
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
