"""Recognises plants that no fitted structure can stand for: one that runs away by itself, or integrates twice."""

from enum import Enum
from math import comb

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.data.loops import Loops
from stitchrl.estimators.response.filters import respond
from stitchrl.estimators.response.model import Path
from stitchrl.estimators.response.prediction_error import solve
from stitchrl.estimators.response.sampling import time_scale

TERMS = 4  # of the plant's inverse, as a series in s
PARTS = 10  # of the log, each left out in turn to show how sure the terms are
SURE = 5.0  # standard errors
NOTABLE = 0.12  # of the running gain: a weaker pull away from the set point is no different from an integrator
NEGLIGIBLE = 0.7  # of the s² term, for the two below it. In a level loop that rings, they are larger than it
ENDLESS = (
    15.0  # times the loop's time scale: a lag that acts as an integrator. Other plants' second lags stayed under 3
)
SHORT_LEAD = 0.25  # of that time scale. A longer lead cancels one of the lags


class Unmodelled(Enum):
    UNSTABLE = "is open-loop unstable: left alone, it runs away"
    DOUBLE_INTEGRATOR = "integrates twice, as a position does under a force"


def _derivatives(changes: Array, scale: int) -> Array:
    """(TERMS + 1, rows): the changes through TERMS + 1 lags of `scale` rows, and their derivatives in that time."""
    pole, stages = scale / (scale + 1), [changes]
    edges, poles, taps = np.array([0, len(changes) + 1]), np.array([pole, 0.0]), np.array([1 - pole, 0.0, 0.0])
    for _ in range(TERMS + 1):
        stages.append(respond(np.r_[0.0, stages[-1]], edges, poles, taps, -1)[1:])
    return np.array(
        [
            sum((-1) ** (order - back) * comb(order, back) * stages[-1 - back] for back in range(order + 1))
            for order in range(TERMS + 1)
        ]
    )


def unmodelled_kind(log: Loops, loop: int, gain: float, direct: Path) -> Unmodelled | None:
    """Fits u = (c₀ + c₁·s + c₂·s² + …)·y at the loop's own pace, with the set point as the instrument.

    A plant that settles has a c₀ with the sign of the controller's `gain`, and an integrator has none. An unstable
    plant has the other sign: it is held at a higher level by less action. A double integrator has neither c₀ nor c₁.
    This is the state-variable filter method with instrumental variables (Young).

    Noise can hide those terms, so the `direct` fit is heard too: it gives a double integrator two very long lags.
    """
    scale = time_scale(log.errors[:, loop])
    setpoint, measured, action = (
        _derivatives(log.changes(columns[:, loop]), scale) for columns in (log.setpoints, log.measured, log.actions)
    )
    if not setpoint.any() or len(log) < 2 * PARTS * scale or not gain:
        return None
    parts = np.array_split(np.vstack([setpoint, measured[:TERMS], action[:1]]), PARTS, axis=1)
    grams = np.array([part[: TERMS + 1] @ part.T for part in parts])

    def terms_of(gram: Array) -> Array:
        own, crosses = gram[:, : TERMS + 1], gram[:, TERMS + 1 :]
        projected = crosses.T @ solve(own, crosses)
        return (
            solve(abs(np.diag(projected.diagonal())[:-1, :-1]) * 1e-9 + projected[:-1, :-1], projected[:-1, -1]) / gain
        )

    with np.errstate(invalid="ignore"):
        terms = terms_of(grams.sum(axis=0))
        errors = np.std([terms_of(grams.sum(axis=0) - gram) for gram in grams], axis=0) * np.sqrt(PARTS - 1)
    if terms[0] < -max(SURE * errors[0], NOTABLE):
        return Unmodelled.UNSTABLE
    is_clear = (abs(terms[:2]) + errors[:2]).sum() < NEGLIGIBLE * terms[2] and terms[2] > SURE / 2 * errors[2]
    has_two_long_lags = abs(direct.rates[1]) * ENDLESS * scale < 1 and abs(direct.lead) < SHORT_LEAD * scale
    return Unmodelled.DOUBLE_INTEGRATOR if is_clear or has_two_long_lags else None
