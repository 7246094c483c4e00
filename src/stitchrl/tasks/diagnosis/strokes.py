"""Judges the valve of a calm loop, whose action turns round only a few times.

A *stroke* is the action's way from one turn to the next. On each, a worn valve waits until the action has travelled
some way, and then follows it. A real valve's friction differs from stroke to stroke, so each has a wait of its own.
That model competes with a smooth valve, under the plant and the load of `ValveFitter`.
"""

from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.tasks.diagnosis.play import Fit, Shape, ValveFitter

TURN = 0.2  # of the action's usual range, by which it must come back for a stroke to have ended
MOST_STROKES = 12  # with more, the waits would follow a load, and one band for all strokes fits well enough
WAITS = np.linspace(0, 1, 13)  # of a stroke
JUMPS = (0.0, 0.5)  # of the wait's travel, which the valve makes up as it breaks free
FIRST_WAITS = (0.3, 0.6, 0.85)  # of the action's usual range, from which the search starts
SWEEPS = 3  # over the strokes, in each of which one wait at a time is chosen
QUICK_LAGS, SHORT_DELAYS = 4, 3  # of the fitter's. Behind a slower plant, a wait looks like a dead time
DEVIANCE_A_STROKE = 3.0  # that its free wait gains by chance


class Strokes(NamedTuple):
    evidence: float  # the deviance by which the waiting valve beats a smooth one, beyond chance
    least_wait: float  # after a turn, as a share of the action's usual range. 0 if the valve never moved after one
    travel: float  # the longest wait, in the action's units
    has_jump: bool


def strokes_of(fitter: ValveFitter) -> Strokes | None:
    """None unless the loop is calm."""
    action = fitter.positions(Shape())
    if len(turns := _turns(action)) - 1 > MOST_STROKES:
        return None
    pushes = np.array([_push(action, *ends) for ends in pairwise(turns)])  # (strokes, points)
    shares, jumps = np.array(list(product(WAITS, JUMPS))).T
    waits = abs(pushes[:, -1:]) * shares  # (strokes, options)
    sizes, edges = abs(pushes[:, None]), waits[..., None]
    moves = np.sign(pushes[:, -1:, None]) * (sizes > edges) * (sizes - (1 - jumps[:, None]) * edges)

    smooth, strokes = fitter.best_smooth(fitter.white_noise), np.arange(len(pushes))
    found = []
    for forecast in (fitter.white_noise, fitter.swings, smooth.forecast):
        start, chosen = _searched(fitter, moves, waits, forecast)
        found.append((fitter.with_load(start, moves[strokes, chosen].sum(axis=0)), chosen))
    fit, chosen = min(found, key=lambda pair: pair[0].misses)
    misses = min(smooth.misses, fitter.with_load(fit._replace(shape=smooth.shape)).misses)

    waited, has_moved = waits[strokes, chosen], shares[chosen] < 1
    after_turns = waited[1:][has_moved[1:]]  # the log does not show where the first stroke began
    return Strokes(
        evidence=fitter.points * (misses - fit.misses) - DEVIANCE_A_STROKE * len(strokes),
        least_wait=float(after_turns.min()) if len(after_turns) else 0.0,
        travel=float(waited[has_moved].max(initial=0) * (fitter.high - fitter.low)),
        has_jump=bool(jumps[chosen][has_moved].any()),
    )


def _turns(action: Array) -> list[int]:
    """With the first point and the last."""
    turns, lowest, highest, way = [0], 0, 0, 0
    values = action.tolist()
    for now, value in enumerate(values):
        lowest, highest = now if value < values[lowest] else lowest, now if value > values[highest] else highest
        if way <= 0 and value - values[lowest] > TURN:
            turns.append(lowest)
            way, highest = 1, now
        elif way >= 0 and values[highest] - value > TURN:
            turns.append(highest)
            way, lowest = -1, now
    return sorted({*turns, len(values) - 1})


def _push(action: Array, start: int, end: int) -> Array:
    """How far the action has got on this stroke by each point, with the stroke's sign."""
    way, within = np.sign(action[end] - action[start]), np.arange(len(action)).clip(start, end)
    return way * np.maximum.accumulate(way * (action[within] - action[start]))


def _searched(fitter: ValveFitter, moves: Array, waits: Array, forecast: Array) -> tuple[Fit, Array]:
    """The best plant for this forecast of the load, and the best of each stroke's options in `moves`."""
    target = fitter.white(fitter.measured, forecast)
    drives = [fitter.white(move, forecast) for move in moves.reshape(-1, len(target))]
    answers, found = np.empty(moves.shape), []
    for lag, delay in product(fitter.lags[:QUICK_LAGS], fitter.delays[:SHORT_DELAYS].tolist()):
        for answer, drive in zip(answers.reshape(len(drives), -1), drives, strict=True):
            answer[:] = fitter.lagged(drive, lag, delay)
        answers -= answers.mean(axis=2, keepdims=True)
        powers, pulls = np.vecdot(answers, answers), answers @ target
        for first in FIRST_WAITS:
            chosen = abs(waits - first).argmin(axis=1)
            explained = _sweep(answers, powers, pulls, chosen)
            found.append((Fit(-explained, Shape(), lag, delay, forecast), chosen))
    return min(found, key=lambda pair: pair[0].misses)


def _sweep(answers: Array, powers: Array, pulls: Array, chosen: Array) -> float:
    """Improves `chosen` in place, a stroke at a time, and gives the squares of the target that the sum explains.

    `answers` is (strokes, options, points). `powers` holds each one's squares, and `pulls` its product with the target.
    """
    strokes = np.arange(len(chosen))
    total, pull, unchanged = answers[strokes, chosen].sum(axis=0), pulls[strokes, chosen].sum(), 0
    for stroke in list(range(len(chosen))) * SWEEPS:
        before = chosen[stroke]
        others, others_pull = total - answers[stroke, before], pull - pulls[stroke, before]
        together = others @ others + 2 * (answers[stroke] @ others) + powers[stroke]
        explained = np.maximum(others_pull + pulls[stroke], 0) ** 2 / (together + 1e-300)
        chosen[stroke] = best = explained.argmax()
        total, pull = others + answers[stroke, best], others_pull + pulls[stroke, best]
        if (unchanged := unchanged + 1 if best == before else 1) == len(chosen):
            break
    return float(explained[best])
