"""Checks a fitted block against how the logged action answered loads and noise.

The answer to the set point does not settle the block. A high gain with b = 0 creeps after a step just as a low gain
with b = 1 does, and more integral action overshoots as a filter does. Such pairs answer loads and noise quite
differently, but the likelihood's free filter F hides that.
"""

import numpy as np

from stitchrl.estimators.response.closed_loop.likelihood import Likelihood, LoopFit

MOST_UNSEEN = 1.7  # blocks that were rightly recovered stayed below 1.5, even from compressed logs
LOAD_ROWS = 6  # over so many, a filter, a skew or compression alters the action's answer little


def unseen_feedback(likelihood: Likelihood, fit: LoopFit) -> float:
    """How far the fit's P and I would move the action against what the simulation misses, over how far it did move.

    A move is from the mean of LOAD_ROWS rows to the mean of the next.
    """
    tuning, (measured, action) = fit.model.tuning, likelihood.filled(likelihood.logged - fit.rows)
    move = np.repeat([1, -1], LOAD_ROWS) / LOAD_ROWS
    is_counted = np.convolve(~likelihood.is_counted[1], np.ones(len(move)), "valid") == 0
    if not is_counted.any():
        return 0.0
    expected, seen = (
        float(np.median(abs(np.convolve(signal, move, "valid")[is_counted])))
        for signal in (tuning.kp * measured + tuning.ki * np.cumsum(measured - measured.mean()), action)
    )
    return expected / (seen + 1e-100)
