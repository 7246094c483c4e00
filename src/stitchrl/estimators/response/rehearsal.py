"""Makes up a day on which tunings can be compared, from the log of a test."""

from dataclasses import replace

import numpy as np

from stitchrl.data.loops import Loops
from stitchrl.estimators.response.model import Response
from stitchrl.estimators.response.prediction_error import solve
from stitchrl.estimators.response.running import PlantTest

LEVELS = np.array([0.0, 1.0, 0.0, -1.0])  # of the set point, in turn
MOST_HOLDS, FEWEST_HOLDS = 9, 2
CROSSOVER = 0.2  # radians in the plant's response time, at which a usual tuning works
RELAY_SHARE = 0.25  # of a relay's swing, so that a PID stays clear of the limits
FIRST_ROWS = 5
PACES_A_HOLD = 30  # response times, in which even a gentle tuning settles


def rehearsed(log: Loops, response: Response, tests: list[PlantTest | None]) -> Loops:
    """The log's loads and noise under actions that stand still: y - G·u, for a `response` that is stepped at the rows.

    Unless the test was dither on a running loop, each set point takes steps that work the valve about as the test did.
    """
    resting, measured, count = log.actions.mean(axis=0), log.measured.copy(), log.count
    unit_step = ~log.is_first * 1.0
    for i, j in np.ndindex(count, count):
        if path := response.paths[i][j]:
            valve = response.valves[j]
            measured[:, i] -= path.response(valve.flow(valve.positions(log.actions[:, j].copy(), log.edges)), log.edges)
    for i in range(count):
        # The test need not have begun at rest.
        free = np.array([np.ones(len(log)), response.own(i).response(unit_step, log.edges)])
        for rows in log.stretches:
            own = free[:, rows]
            measured[rows, i] -= solve(own @ own.T, own @ measured[rows, i]) @ own
            measured[rows, i] -= measured[rows, i][:FIRST_ROWS].mean()  # so that the day starts at its set point
    middle = np.median(log.measured, axis=0)
    setpoints = np.tile(middle, (len(log), 1))
    if any(test is not PlantTest.DITHER for test in tests):
        is_relay = [test is PlantTest.RELAY for test in tests]
        pace = max(response.own(i).response_time for i in range(count))
        holds = np.clip(len(log) / (PACES_A_HOLD * pace), FEWEST_HOLDS, MOST_HOLDS)
        turns = (np.arange(len(log))[:, None] * holds / len(log) + (np.arange(count) + 0.5) / count).astype(int)
        sizes = [abs(response.own(i).frequency_response(np.array([CROSSOVER / pace]))).item() for i in range(count)]
        setpoints += LEVELS[turns % len(LEVELS)] * sizes * log.actions.std(axis=0) * np.where(is_relay, RELAY_SHARE, 1)
    actions = np.tile(resting, (len(log), 1))
    return replace(log, measured=measured + middle, setpoints=setpoints, actions=actions, kept_points={})
