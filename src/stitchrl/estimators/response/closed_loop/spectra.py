"""How loads and noise show in a loop's rows, at each frequency."""

import math

import numpy as np
from scipy.fft import rfft
from scipy.optimize import nnls

from stitchrl.core.arrays import Array
from stitchrl.estimators.response.closed_loop.simulation import LoopModel
from stitchrl.estimators.response.margins import controller_response
from stitchrl.estimators.response.model import stepped_gains

BANDS = 20  # of frequency, in which the scatter is matched
FEWEST_LINES = 4  # of the periodogram, in a band
OUTPUT_TIMES = (0.3, 3.0, 30.0)  # rows: the time constants of disturbances that act on the measurement
INPUT_TIMES = (3.0, 30.0, 1e4)  # and of loads that act like the valve
REWEIGHTINGS = 3


class Spectra:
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

    def shown(self, frequencies: Array) -> tuple[Array, Array, Array]:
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
        aliases, *answers = self.shown(frequencies)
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
        aliases, measured, action = self.shown(frequencies)
        sources = strengths[:, None, None] * self.sources(aliases)
        passed = abs(measured - self._path.frequency_response(aliases[:, :1]) * action) ** 2
        return sources[1:, :, 0].sum(axis=0) * passed[:, 0] / ((sources.sum(axis=0) * passed).sum(axis=1) + 1e-300)
