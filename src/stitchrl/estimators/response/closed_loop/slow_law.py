"""Starting points for a block's gains, gap and ramp, from the action's slow moves alone. No plant is needed."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.core.jit import compiled
from stitchrl.estimators.response.closed_loop.feedback import LOAD_ROWS
from stitchrl.estimators.response.closed_loop.likelihood import Likelihood
from stitchrl.estimators.response.closed_loop.load_answer import past_gap
from stitchrl.estimators.response.closed_loop.simulation import BlockTuning
from stitchrl.estimators.response.model import Quirks
from stitchrl.estimators.response.prediction_error import solve

RAMP_ROWS = np.geomspace(1.5, 200, 36)  # in which a ramp might take the set point through a usual step
GAP_SHARES = np.geomspace(0.1, 2.5, 12)  # of the error's usual size
WORTH_A_FIT = 0.9  # of what a plain block misses, which a quirk must get below
SLIGHTEST = 0.02  # of kp + ki·LOAD_ROWS: the least kp that a fit starts with, since it cannot leave 0
LONG_INTEGRAL = 100.0  # rows: the same for ki, as a Ti at that kp


def slow_laws(
    days: Sequence[Likelihood], like: BlockTuning, weight: float | None
) -> Iterator[tuple[Quirks, list[BlockTuning]]]:
    """A tuning for each day: for a plain block, and under the best ramp and the best gap if those explain more.

    A simulation finds such quirks only from near by, since its plant and gains can make up for them. Given a quirk,
    the law is linear in the rest, so every size can be tried. `like` has the direction and the derivative's filter.
    """

    def misses(quirks: Quirks) -> float:
        return sum(math.log(_regressed(day, quirks)[1]) for day in days) / len(days)

    drives = [day.simulation.drives for day in days]
    steps = np.concatenate([np.diff(own.setpoints)[own.is_step[1:]] for own in drives])
    error = max(float(np.median(abs(own.setpoints - own.measured))) for own in drives)
    kinds = [[Quirks(gap=share * error, gap_offset=offset) for share in GAP_SHARES for offset in (0.0, 1.0)]]
    if steps.any():
        kinds.append([Quirks(setpoint_ramp=float(np.median(abs(steps[steps != 0]))) / rows) for rows in RAMP_ROWS])
    least = misses(Quirks()) + math.log(WORTH_A_FIT)
    for quirks in [Quirks(), *(best for kind in kinds if misses(best := min(kind, key=misses)) < least)]:
        if tunings := _tunings(np.array([_regressed(day, quirks)[0] for day in days]), like, weight):
            yield quirks, tunings


def _tunings(laws: Array, like: BlockTuning, weight: float | None) -> list[BlockTuning]:
    """From each day's regression, with one set-point weight for all. Empty if some day shows no law."""
    gains, integrals, lost_kicks = laws.T * math.copysign(1, like.kp)
    least = SLIGHTEST * (abs(gains) + LOAD_ROWS * abs(integrals))
    if not (least > 0).all():
        return []
    gains, integrals = np.maximum(gains, least), np.maximum(integrals, least / LONG_INTEGRAL)
    if weight is None:
        is_seen = lost_kicks != 0
        weight = float(np.clip(1 + lost_kicks.sum() / gains[is_seen].sum(), 0, 1)) if is_seen.any() else 1.0
    pairs = np.copysign([gains, integrals], like.kp).T.tolist()
    return [like._replace(kp=kp, ki=ki, kd=0.0, setpoint_weight=weight) for kp, ki in pairs]


def _regressed(day: Likelihood, quirks: Quirks) -> tuple[Array, float]:
    """kp, ki and kp·(b - 1), then the squared misses. A move is from the mean of LOAD_ROWS rows to that of the next."""
    (measured, action), setpoints = day.logged, day.simulation.drives.setpoints
    working = _ramped(setpoints, quirks.setpoint_ramp) if quirks.setpoint_ramp else setpoints
    errors, window = past_gap(working - measured, quirks), np.bartlett(2 * LOAD_ROWS + 1)[1:-1]
    moves = np.diff(action - day.simulation.drives.feedforward), np.diff(errors), (errors[1:] + errors[:-1]) / 2
    is_counted = np.convolve(~day.is_counted[1, 1:], window, "valid") == 0
    table = np.array([np.convolve(row, window, "valid") * is_counted for row in (*moves, np.diff(working))])
    gram = table @ table.T
    weights = solve(gram[1:, 1:], gram[1:, 0])
    return weights, max(float(gram[0, 0] - weights @ gram[1:, 0]), 1e-12 * gram[0, 0]) + 1e-300


@compiled(allocates=True)
def _ramped(setpoints: Array, rate: float) -> Array:
    working = setpoints.copy()
    for row in range(1, len(working)):
        working[row] = working[row - 1] + min(max(setpoints[row] - working[row - 1], -rate), rate)
    return working
