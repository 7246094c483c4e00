"""Starting points for a block's gains, gap and ramp, from the action's slow moves alone. No plant is needed."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.signal.windows import triang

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
SLIGHTEST = 0.02  # of kp + ki·LOAD_ROWS: the least that either term starts with, since a fit cannot leave 0


def slow_laws(
    days: Sequence[Likelihood], like: BlockTuning, weight: float | None
) -> Iterator[tuple[Quirks, list[BlockTuning]]]:
    """A tuning for each day: for a plain block, and under the best ramp and the best gap if those explain more.

    A simulation finds such quirks only from near by, since its plant and gains can make up for them. Given a quirk,
    the law is linear in the rest, so every size can be tried. `like` has the direction and the derivative's filter.
    """

    def misses(quirks: Quirks) -> float:
        return sum(math.log(_regressed(day, quirks)[1]) for day in days) / len(days)

    setpoints = [day.simulation.drives.setpoints for day in days]
    steps = np.concatenate(
        [np.diff(own)[day.simulation.drives.is_step[1:]] for day, own in zip(days, setpoints, strict=True)]
    )
    error = max(float(np.median(abs(own - day.logged[0]))) for day, own in zip(days, setpoints, strict=True))
    kinds = [[Quirks(gap=share * error, gap_offset=offset) for share in GAP_SHARES for offset in (0.0, 1.0)]]
    if steps.any():
        kinds.append([Quirks(setpoint_ramp=float(np.median(abs(steps[steps != 0]))) / rows) for rows in RAMP_ROWS])
    least = misses(Quirks()) + math.log(WORTH_A_FIT)
    for quirks in [Quirks(), *(best for kind in kinds if misses(best := min(kind, key=misses)) < least)]:
        laws = np.array([_regressed(day, quirks)[0] for day in days]) * math.copysign(1, like.kp)
        least_gains = SLIGHTEST * abs(laws[:, :2]) @ [1, LOAD_ROWS]
        if not (least_gains > 0).all():
            continue
        gains, integrals = np.maximum(laws[:, 0], least_gains), np.maximum(laws[:, 1], least_gains / 100)
        is_seen = laws[:, 2] != 0
        found = 1 + laws[:, 2].sum() / gains[is_seen].sum() if is_seen.any() else 1.0
        shared = like._replace(kd=0.0, setpoint_weight=min(max(found, 0.0), 1.0) if weight is None else weight)
        pairs = np.copysign([gains, integrals], like.kp).T.tolist()
        yield quirks, [shared._replace(kp=kp, ki=ki) for kp, ki in pairs]


def _regressed(day: Likelihood, quirks: Quirks) -> tuple[Array, float]:
    """kp, ki and kp·(b - 1), then the squared misses. A move is from the mean of LOAD_ROWS rows to that of the next."""
    (measured, action), setpoints = day.logged, day.simulation.drives.setpoints
    working = _ramped(setpoints, quirks.setpoint_ramp) if quirks.setpoint_ramp else setpoints
    errors, window = past_gap(working - measured, quirks), triang(2 * LOAD_ROWS - 1)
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
