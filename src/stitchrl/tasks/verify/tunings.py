"""Whether two tunings differ, and how each is written in its block."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stitchrl.data.activity import Activity
from stitchrl.estimators import Counterfactual
from stitchrl.estimators.response.closed_loop.fitting import agrees
from stitchrl.estimators.response.closed_loop.simulation import BlockTuning
from stitchrl.estimators.response.departures import obey_one_law
from stitchrl.estimators.response.running import CLOSE
from stitchrl.estimators.response.scenario import Scenario
from stitchrl.estimators.response.scenarios import declared_tuning
from stitchrl.policies.block import Block
from stitchrl.policies.forms import Numbers
from stitchrl.policies.pid import Gains

EXACT_TOLERANCE = 0.03  # between gains that each give their log's action to within rounding
OTHER_INTEGRAL = 1.5  # a factor on ki, which is the gain that rows show best
FORWARD_TOLERANCE = 0.3  # between feed-forward gains, which the rows show less well


def are_alike(one: Gains, other: Gains, scenario: Scenario, loop: int, is_exact: bool = False) -> bool:
    """Whether they differ by no more than two recoveries of one tuning can."""
    first, second = (BlockTuning(*np.r_[gains.at(loop)[:4], 1.0].tolist()) for gains in (one, other))
    if is_exact and not np.allclose(first[:2], second[:2], EXACT_TOLERANCE, 0):
        return False
    forwards = one.feedforward[loop], other.feedforward[loop]
    if not np.allclose(*forwards, FORWARD_TOLERANCE, 0):
        return False
    pace = scenario.best.own(loop).response_time - 1 + scenario.scan
    return agrees(first, second, scenario.scan, pace) or agrees(second, first, scenario.scan, pace)


def act_alike(first: Counterfactual, second: Counterfactual) -> bool:
    """Whether the rows themselves allow one tuning in every loop. Two recoveries of one can differ widely."""
    # A free law can mimic the plant's inverse, which suits any tuning. The integral gain then tells them apart.
    one, other = (abs(own.running.gains.ki) for own in (first, second))
    is_apart = np.maximum(one, other) > OTHER_INTEGRAL * np.minimum(one, other)
    if (is_apart & (first.running.explained >= CLOSE) & (second.running.explained >= CLOSE)).any():
        return False
    logs = first.log, second.log
    in_automatic = [
        (own.running.activity == Activity.AUTOMATIC) & own.log.is_logged[:, None] for own in (first, second)
    ]
    return all(obey_one_law(logs, loop, [rows[:, loop] for rows in in_automatic]) for loop in range(first.log.count))


def is_declared(estimator: Counterfactual, loop: int) -> bool:
    """Whether the fit has taken the block's own numbers for the running tuning."""
    declared = declared_tuning(estimator.blocks[loop], estimator.log.clock.period, 1.0)
    found = np.abs(estimator.scenario.running.at(loop)[:2])
    return declared is not None and bool(np.allclose(found, declared[:2], atol=0))


def given_gains(estimator: Counterfactual, like: Gains) -> Gains:
    """The blocks' own numbers, with the direction, the set-point weights and the feed-forward of `like`."""
    tunings = [
        declared_tuning(block, estimator.log.clock.period, float(sign))
        for block, sign in zip(estimator.blocks, like.kp, strict=True)
    ]
    given = Gains._make(map(np.concatenate, zip(*(tuning.gains() for tuning in tunings if tuning), strict=True)))
    return like._replace(kp=given.kp, ki=given.ki, kd=given.kd, filter_time=given.filter_time)


def unnumbered(estimator: Counterfactual) -> Counterfactual:
    return under(estimator, [replace(block, running=None) for block in estimator.blocks])


def under(estimator: Counterfactual, blocks: Sequence[Block]) -> Counterfactual:
    return Counterfactual(estimator.batch, estimator.trajectories, blocks)


def numbers_of(gains: Gains, loop: int, block: Block, period: float) -> Numbers | None:
    kp, ki, kd = map(float, gains.at(loop)[:3])
    return block.shown(kp, period * kp / ki if ki else math.inf, period * kd / kp + 0.0) if kp else None
