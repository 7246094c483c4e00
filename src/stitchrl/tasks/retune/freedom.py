"""Which settings of each block the search may change."""

import math

import numpy as np

from stitchrl.core.arrays import spread
from stitchrl.estimators.response.scenarios import filter_ratio_of
from stitchrl.policies.block import FREE
from stitchrl.policies.forms import FORMS
from stitchrl.tasks.retune.settings import LoopSettings
from stitchrl.tasks.retune.space import FILTER_RATIOS, Freedom

SHORTEST_SEEN_DELAY = 0.5  # rows


def freedom_of(settings: LoopSettings) -> Freedom:
    """The set-point weight and the filter stay as they are, unless the user frees them."""
    estimator, scenario, rows = settings.estimator, settings.estimator.scenario, []
    for loop, block in enumerate(estimator.blocks):
        running, is_known = scenario.running.at(loop), scenario.is_recognised[loop]
        weight, ratio = block.setpoint_weight, filter_ratio_of(block)
        if weight is None:
            weight = float(running.setpoint_weight) if is_known else 1.0
            if offered := FORMS[block.form].weights:
                weight = offered[int(np.argmin(abs(np.array(offered) - weight)))]
        if block.filter_ratio is None and is_known and running.kd:
            ratio = float(np.clip(running.kd / running.kp / (running.filter_time + 1e-100), *FILTER_RATIOS))
        # A derivative amplifies noise, so the log must show how much there is.
        has_derivative = settings.derivative and estimator.shows_noise(loop)
        has_derivative &= not estimator.cycle  # nor does a cycle's mean show the ripple within it
        # Nor can rows show what a derivative would do in a plant that answers between them.
        has_derivative &= scenario.scan >= 1 or scenario.best.own(loop).response_time - 1 >= SHORTEST_SEEN_DELAY
        rows.append(
            [
                math.nan if weight == FREE else weight,
                math.nan if block.filter_ratio == FREE else ratio,
                round(float(running.derivative_weight)) if is_known else 0.0,
                block.longest_derivative if has_derivative else 0.0,
            ]
        )
    # Feed-forward from a disturbance that the fit found no effect of could only learn noise.
    log = estimator.replayed
    matters = [
        [path is not None and settings.feedforward for path in paths[log.count :]] for paths in scenario.best.paths
    ]
    weights, ratios, slope_weights, longest = np.array(rows, float).T
    return Freedom(
        weights, ratios, slope_weights, longest, np.outer(spread(log.actions), 1 / spread(log.disturbances)) * matters
    )
