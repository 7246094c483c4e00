"""Tells averages from snapshots where no step does, by how the block answers the noise in the rows.

The noise in an average is what the block really integrated and passed on to the plant. That in a snapshot is one
reading of many, so the action mirrors it and nothing else follows.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize, nnls

from stitchrl.core.arrays import Array
from stitchrl.estimators.response.closed_loop.drives import scans_a_row
from stitchrl.estimators.response.closed_loop.fitting import MOST_STEPS
from stitchrl.estimators.response.closed_loop.likelihood import NUDGE, Likelihood, changed
from stitchrl.estimators.response.closed_loop.load_answer import tapered_lines
from stitchrl.estimators.response.closed_loop.simulation import LoopModel
from stitchrl.estimators.response.closed_loop.spectra import FEWEST_LINES, Spectra

BANDS, FIRST_LINE = 30, 32  # of the periodogram. Lower bands would be so wide that the block's phase turns within one
MOST_LINES = 40  # that a band counts for, since the model's own error does not average out
MODEL_ERROR = 0.03  # of each tag's scatter in a band, which is taken to be unrelated to the other's
REWEIGHTINGS = 6
BLOCK_ERRORS = np.array([0.2, 0.2, 0.7, 0.1])  # of the ln kp, ln ki, ln kd and skew that a fit to the set point found
BLOCK_STEPS = 8
CLEAR_LEAD = 60.0  # of the deviance, over its inflation. On simulated pairs, 2 of 41 such leads misled


class _Bands(NamedTuple):
    frequencies: Array  # in radians a row
    lines: Array  # that each counts for
    matrices: Array  # (bands, 2, 2): the cross-spectra of what a simulation misses of the measurement and the action


def is_averaged_by_noise(likelihoods: Sequence[Likelihood], models: Sequence[LoopModel]) -> bool | None:
    """For logs from one historian. None if the noise does not tell, as when compression has taken it."""
    if not all(likelihood.is_whole and scans_a_row(likelihood.simulation.scan) > 1 for likelihood in likelihoods):
        return None
    deviances, figures = np.zeros(2), 0
    for likelihood, model in zip(likelihoods, models, strict=True):
        if bands := _observed(likelihood, model):
            scan, figures = likelihood.simulation.scan, figures + bands.matrices.size
            deviances += [_least_deviance(bands, model.kept_as(is_averaged=kind), scan) for kind in (False, True)]
    lead = (deviances[0] - deviances[1]) / max(deviances.min() / max(figures, 1), 1.0)
    return bool(lead > 0) if abs(lead) > CLEAR_LEAD else None


def _observed(likelihood: Likelihood, model: LoopModel) -> _Bands | None:
    misses = likelihood.logged - likelihood.simulated(model)
    frequencies, lines = tapered_lines(np.diff(misses, prepend=misses[:, :1]) * likelihood.is_counted[1])
    if len(frequencies) < 2 * FIRST_LINE:
        return None
    edges = np.geomspace(FIRST_LINE, len(frequencies), BANDS, endpoint=False)
    starts = FEWEST_LINES * np.unique(edges.astype(int) // FEWEST_LINES)
    counts = np.diff(starts, append=len(frequencies))
    matrices = np.moveaxis(np.add.reduceat(lines[:, None] * lines.conj(), starts, axis=-1) / counts, -1, 0)
    if not (np.diagonal(matrices, axis1=1, axis2=2).real > 0).all():
        return None
    return _Bands(np.add.reduceat(frequencies, starts) / counts, np.minimum(counts, MOST_LINES), _blurred(matrices))


def _blurred(matrices: Array) -> Array:
    return matrices * (1 + MODEL_ERROR**2 * np.eye(2))


def _sources(frequencies: Array, model: LoopModel, scan: float) -> Array:
    """(sources, bands, 2, 2): the cross-spectra that each source of unit strength would leave in the rows."""
    steps = min(scans_a_row(scan), MOST_STEPS)
    spectra = Spectra(model, steps, scan, is_open=False)
    aliases, measured, action = spectra.shown(frequencies)
    signed = np.where(aliases > math.pi, aliases - 2 * math.pi, aliases)
    answers = np.array([measured * np.exp(1j * signed * model.historian.skew * steps), action])
    in_loop = _blurred(np.einsum("sfk,ifk,jfk->sfij", spectra.sources(aliases), answers, answers.conj()))
    # Rounding is noise that the block never saw. Were it free, it could pass for all the noise of a snapshot.
    half_unseen = in_loop[0] * [[2, 1], [1, 1]]
    on_action = np.broadcast_to(np.diag([0, 1]), half_unseen.shape)
    return np.concatenate([in_loop, [half_unseen, on_action]])


def _least_deviance(bands: _Bands, model: LoopModel, scan: float) -> float:
    """Over the blocks near this one. The spectra are so sharp that a gain a little off would outweigh all else."""

    def with_block(steps: Array) -> float:
        kp, ki, kd = (np.array(model.tuning[:3]) * np.exp(steps[:3])).tolist()
        near = changed(model, kp=kp, ki=ki, kd=kd, skew=model.historian.skew + steps[3])
        return _deviance(bands, near, scan) + float(np.sum((steps / BLOCK_ERRORS) ** 2))

    start, options = np.zeros(len(BLOCK_ERRORS)), {"maxiter": BLOCK_STEPS, "eps": NUDGE}
    return float(minimize(with_block, start, method="L-BFGS-B", bounds=[(-1, 1)] * len(start), options=options).fun)


def _deviance(bands: _Bands, model: LoopModel, scan: float) -> float:
    """Whittle's, for two signals: 2·Σ lines·(tr Q - ln det Q - 2), where Q is the observed over the expected matrix.

    The sources' strengths are fitted by Fisher's scoring, with none below 0.
    """
    sources, expected = _sources(bands.frequencies, model, scan), bands.matrices

    def surprises(matrices: Array, whitening: Array) -> Array:
        white = whitening @ matrices @ whitening.conj().swapaxes(1, 2) * np.sqrt(bands.lines)[:, None, None]
        return np.ascontiguousarray(white).view(float).reshape(*matrices.shape[:-3], -1)

    for _ in range(REWEIGHTINGS):
        whitening = np.linalg.inv(np.linalg.cholesky(expected))
        table = surprises(sources, whitening)
        scales = abs(table).max(axis=1) + 1e-300
        strengths = nnls((table / scales[:, None]).T, surprises(bands.matrices, whitening), maxiter=1000)[0] / scales
        expected = (expected + 2 * np.tensordot(strengths, sources, 1)) / 3  # a whole step can overshoot
    ratios = np.linalg.solve(expected, bands.matrices)
    return float(2 * bands.lines @ (np.trace(ratios, axis1=1, axis2=2).real - np.linalg.slogdet(ratios)[1] - 2))
