"""What each tuning of a joint fit costs on each day, with the replays corrected by the log in which it really ran."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.estimators.response.replay import Trace
from stitchrl.estimators.response.scenario import Scenario
from stitchrl.policies.pid import Gains
from stitchrl.tasks.retune.baseline import Baseline, stacked

SAME_NOISE = 1.4  # a factor on the noise's power, up to which loads and the loop's own answer may be the cause
WILD_REPLAY = 3.0  # times the log's errors, from which the replay of a day's own tuning has begun to ring
FEWEST_DRAWS = 6  # that still have quartiles
USUAL_JITTER, WILDEST_JITTER = 0.9, 2.5  # a quantile, and the multiple of it at which steps are cut off


class _DayReplays(NamedTuple):
    """Both tunings on one day, under each draw of the fit. The costs are means, as in `Replay`."""

    errors: Array  # (draws, tunings, parts)
    quiet_moves: Array  # the same for the moves' cost, with no noise between the rows
    noise_moves: Array  # (draws,): what that noise adds to it under the day's own tuning
    error_scales: Array  # (draws,): the log's errors over those of that tuning's replay
    move_scales: Array
    noise: Array  # (loops,): the power of the measurement's noise, or NaN where the rows do not show it


def drawn_costs(baselines: Sequence[Baseline]) -> Array:
    """(days, tunings, draws, parts), where tuning k is the one that ran on day k."""
    draws = list(zip(*(baseline.scenario.tunings for baseline in baselines), strict=True))
    days = [_replayed(baseline, draws, own) for own, baseline in enumerate(baselines)]
    costs = np.array([[_corrected(day, own, tuning) for tuning, own in enumerate(days)] for day in days])
    # Each tuning held its own loop, so a draw under which it does not is wrong, unless nearly all are.
    is_held = np.all([day.error_scales > 1 / WILD_REPLAY for day in days], axis=0)
    return costs[:, :, is_held] if np.count_nonzero(is_held) >= FEWEST_DRAWS else costs


def _corrected(day: _DayReplays, own: _DayReplays, tuning: int) -> Array:
    """(draws, parts): the cost on this `day` of the tuning that ran on its `own`, which may be the same day.

    A block's answer to noise hangs on its scan, its derivative and the noise's colour, which the rows hardly tell
    apart. Their joint effect is in the tuning's own log, though, so that answer is carried over from there.

    A tuning that is replayed as livelier than it was has been found too firm, so its costs fall on any day. Errors that
    its replay lacks come from its own day's loads. Moves that it lacks are mostly noise, and do not grow with the
    other day's steps.
    """
    noise_ratio = _noise_ratio(day, own)
    moves = day.quiet_moves[:, tuning] + noise_ratio * own.noise_moves[:, None]
    own_moves = noise_ratio * (own.quiet_moves[:, tuning].mean(axis=1) + own.noise_moves)
    lacking = np.maximum(own.move_scales - 1, 0) * np.minimum(moves.mean(axis=1), own_moves)
    error_scales = own.error_scales if day is own else np.minimum(own.error_scales, 1)
    move_scales = np.minimum(own.move_scales, 1)
    return error_scales[:, None] * day.errors[:, tuning] + move_scales[:, None] * moves + lacking[:, None]


def _replayed(baseline: Baseline, draws: list[tuple[Gains, ...]], own: int) -> _DayReplays:
    replay, scenario, limits = baseline.replay, baseline.scenario, baseline.limits
    is_averaged = any(model.historian.is_averaged for model in scenario.models)
    found = []
    for response, tunings in zip(baseline.responses, draws, strict=True):
        plant, together = replay.plant(response), stacked(list(tunings))
        errors, moves = replay.cost_terms(plant, together, limits)
        _, quiet_moves = replay.cost_terms(plant._replace(hidden_noise=0.0), together, limits)
        # What averages hide of the noise is no part of their rows.
        shown = plant._replace(hidden_noise=1.0) if is_averaged else plant
        scales = _logged_over_replayed(baseline, replay.trace(shown, tunings[own], limits))
        found.append((errors, quiet_moves, np.fmax(np.mean(moves[own] - quiet_moves[own]), 0), *scales))
    return _DayReplays._make([*map(np.array, zip(*found, strict=True)), _noise_powers(scenario)])


def _logged_over_replayed(baseline: Baseline, trace: Trace) -> tuple[float, float]:
    """For the squared errors and the squared moves."""
    scenario, log = baseline.scenario, baseline.replay.log
    if log.cost:
        return 1.0, 1.0
    is_compared = log.is_logged & scenario.is_as_run
    (errors, moves), (replayed_errors, replayed_moves) = (
        [(signal[is_compared] ** 2).sum(axis=0) for signal in (log.setpoints - measured, log.changes(actions))]
        for measured, actions in ((log.measured, log.actions), scenario.as_exported(trace))
    )
    is_thin = [loop.recordings.action.is_thin for loop in scenario.loops]
    moves = np.where(is_thin, np.maximum(moves, replayed_moves), moves)  # compression drops small ones
    return _ratio(errors.sum(), replayed_errors.sum()), _ratio(moves.sum(), replayed_moves.sum())


def _ratio(logged: float, replayed: float) -> float:
    return float(logged / replayed) if logged > 0 and 0 < replayed < math.inf else 1.0


def _noise_powers(scenario: Scenario) -> Array:
    """From the measurement's second differences, which leave out slow loads."""
    log = scenario.loops[0].log
    jitter = abs(log.changes(log.changes(log.measured)))[log.is_logged]
    powers = np.mean(np.minimum(jitter, WILDEST_JITTER * np.quantile(jitter, USUAL_JITTER, axis=0)) ** 2, axis=0)
    is_thin = np.array([loop.recordings.measured.is_thin for loop in scenario.loops])
    return np.where(is_thin | (powers == 0), np.nan, powers)


def _noise_ratio(day: _DayReplays, source: _DayReplays) -> float:
    """Of their powers. It is 1 up to SAME_NOISE, and nears the measured ratio beyond (Breiman's garrote)."""
    logs = np.log(day.noise / source.noise)
    measured = float(np.mean(np.where(np.isfinite(logs), logs, 0)))
    if abs(measured) <= math.log(SAME_NOISE):
        return 1.0
    return math.exp(measured - math.log(SAME_NOISE) ** 2 / measured)
