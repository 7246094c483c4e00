"""Tests whether play in the valve foretells the measurement better than any linear loop can, however that cycles."""

from itertools import product

import numpy as np

from stitchrl.data.loops import Loops
from stitchrl.estimators.response.filters import history, respond, stick
from stitchrl.estimators.response.sampling import time_scale
from stitchrl.tasks.diagnosis.play import MOST_POINTS, ends_near, means_of

POINTS_A_SCALE, FEWEST_POINTS = 3, 200  # of the error's time scale, and in all. Closer rows are averaged
TRAVELS, TRAILINGS = np.geomspace(0.05, 1, 20), (0.0, 0.4, 0.7, 1.0)  # as in `Shape`
PLANTS = ((0.0, 0), (0.0, 1), (0.5, 2), (0.75, 3), (0.9, 5))  # a pole and a delay each, in points


def play_score(log: Loops, loop: int, sign: float) -> float:
    """The highest score statistic, over valves and plants, in standard errors. `sign` is that of the plant's gain.

        z = Σ d(t)·ε(t) / √Σ (d(t)·ε(t))²

    ε is what the past of all the tags leaves of the measurement's change, and d is what it leaves of a plant's answer
    to the valve's distance from the action. The denominator is White's (1980), so one step of a load cannot raise z.
    """
    stride = max(1, min(round(time_scale(log.errors[:, loop]) / POINTS_A_SCALE), len(log) // FEWEST_POINTS))
    log = log.part(np.arange(min(len(log), MOST_POINTS * stride)))
    actions, ends = log.actions[:, loop].copy(), np.unique(log.edges // stride)
    tags = [sign * log.measured[:, loop], actions, log.setpoints[:, loop], *log.disturbances.T]
    pasts = [history(means_of(tag, stride), ends) for tag in tags]
    is_counted = ~np.isin(np.arange(pasts[0].shape[1]), ends_near(ends))
    known = np.vstack([np.ones(len(is_counted)), *(past[1:] for past in pasts if past.any())])
    basis = np.linalg.qr(known[:, is_counted].T)[0]

    bands = np.ptp(np.quantile(actions, [0.01, 0.99])) * TRAVELS
    valves = ((band / (1 + trailing), trailing) for band, trailing in product(bands, TRAILINGS))
    distances = [means_of(stick(actions, log.edges, band, band * own, 0.0) - actions, stride) for band, own in valves]
    answers = [
        respond(distance, ends, np.array([pole, 0.0]), np.array([1 - pole, 0.0, 0.0]), delay)
        for distance, (pole, delay) in product(distances, PLANTS)
    ]
    news = np.array([pasts[0][0], *answers])[:, is_counted]
    news -= news @ basis @ basis.T
    terms = news[1:] * news[0]
    return float((terms.sum(axis=1) / np.sqrt((terms**2).sum(axis=1) + 1e-300)).max())
