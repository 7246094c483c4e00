"""Scores a loop's controllers by replaying its log."""

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.core.errors import InputError, whole
from stitchrl.core.text import duration
from stitchrl.data import Batch
from stitchrl.data.activity import Activity
from stitchrl.data.loops import Loops
from stitchrl.estimators.base import AnyPolicy, Estimate, Estimator, Objective
from stitchrl.policies import PIDPolicy, Policy
from stitchrl.policies.block import Block, blocks_for

if TYPE_CHECKING:
    from stitchrl.estimators.response.identification import Identified
    from stitchrl.estimators.response.replay import Replay
    from stitchrl.estimators.response.rows import Aligned
    from stitchrl.estimators.response.running import Running
    from stitchrl.estimators.response.scenario import Scenario
    from stitchrl.estimators.response.scenarios import LogFacts

UNIT_RATIOS = (60.0, 3600.0, 1e-3)  # seconds in the other units that a PID's times may be in
WIDEST_SWING = 1e3  # logged ranges by which an unbounded action may leave the log's; it only prevents overflow


class Counterfactual(Estimator):
    """y(t) = y_log(t) + [G(u) - G(u_log)](t): the log in its own order, corrected for another controller's actions.

    G is the plant's response, which is fitted to the log. A cost is a mean over rows, and there is one for each
    part of the log under each of the plausible `responses`. The replay runs at the scan of the `block`.

    This goes past the paper, whose estimator fits no model.
    """

    def __init__(self, batch: Batch, responses: int = 24, block: Block | Sequence[Block] | None = None) -> None:
        if batch.loops is None:
            raise InputError(
                "estimator=counterfactual replays a control loop. Give dataset.setpoint: a column or a number"
            )
        super().__init__(batch.state_dim, batch.action_dim, batch.states[0], 1.0, len(batch.loops))
        self.batch, self.clock = batch, batch.loops.clock
        self.trajectories = whole("responses", responses, 4, 1000)
        self.blocks = blocks_for(block, batch.loops)
        self.scan = self.blocks[0].scan_in(self.clock)  # in the log's unit of time

    def with_scenario(self, scenario: "Scenario") -> "Counterfactual":
        """The same log, under a fit that had more to go on."""
        refitted = copy.copy(self)
        vars(refitted).pop("usual_move_penalty", None)
        refitted.scenarios = [scenario]
        return refitted

    @property
    def settings(self) -> dict[str, Any]:
        return {"stitching": "counterfactual", "responses": self.trajectories}

    # numba loads and everything is fitted only on first use, so that a bad argument is reported at once.
    @cached_property
    def rows(self) -> "Aligned":
        from stitchrl.estimators.response.rows import aligned, one_row_a_cycle, one_row_a_scan

        assert self.batch.loops is not None
        return aligned(one_row_a_scan(one_row_a_cycle(self.batch.loops), self.scan))

    @property
    def cycle(self) -> float | None:
        """That of a time-proportioned output, in the log's unit of time."""
        return self.log.clock.period if self.log.is_duty else None

    @property
    def log(self) -> Loops:
        """The rows in service, with the tags in step, and at most one a scan. Times "in rows" are in these."""
        return self.rows.log

    @property
    def running(self) -> "Running":
        """As the rows show it. A scenario has the tuning for its own scan."""
        return self.rows.running

    @cached_property
    def outside(self) -> Array:
        """(rows, 2·loops): what moved the loops from outside. The actions set by hand, and then the set points."""
        log, is_manual = self.log, self.running.is_manual
        # In manual the set point moves nothing, and often just follows the measurement.
        by_hand = np.cumsum(self.running.test_moves, axis=0)
        return np.hstack([by_hand, np.cumsum(np.where(is_manual, 0, log.changes(log.setpoints)), axis=0)])

    @cached_property
    def identified(self) -> "Identified":
        """The direct fit, which takes the logged action for what the plant got."""
        from stitchrl.estimators.response.departures import relay_sign, sign_by_hand
        from stitchrl.estimators.response.identification import Prior, identify
        from stitchrl.estimators.response.running import PlantTest
        from stitchrl.estimators.response.sampling import FEWEST_ROWS, SHORTEST_STRETCH, most_excited

        log, rows = self.log, most_excited(self.log, self.outside)
        if np.count_nonzero(log.is_logged[rows]) < FEWEST_ROWS:
            raise InputError(
                f"a loop needs {FEWEST_ROWS} rows, in stretches of {SHORTEST_STRETCH} or more with no gap, "
                f"and the log has {np.count_nonzero(log.is_logged[rows])}. Log for longer, or set dataset.step"
            )
        priors = []
        for loop, (tags, test) in enumerate(zip(log.recordings, self.running.tests, strict=True)):
            # Compression holds a tag still as a sticking valve would. A relay makes moves of only one size.
            is_thin, is_relay = tags.measured.is_thin or tags.action.is_thin, test is PlantTest.RELAY
            sign_in_test = {PlantTest.RELAY: relay_sign, PlantTest.MANUAL: sign_by_hand}.get(test) if test else None
            sign = sign_in_test(log, loop) if sign_in_test else self.running.gain_signs[loop]
            priors.append(Prior(sign, not (is_thin or is_relay), is_relay))
        return identify(log.part(rows), self.outside[rows], priors, self.trajectories, np.random.default_rng(0))

    @property
    def facts(self) -> "LogFacts":
        from stitchrl.estimators.response.scenarios import LogFacts

        return LogFacts(self.rows, self.identified, self.outside, self.is_replayed, self.is_rehearsed, self.blocks)

    @cached_property
    def scenarios(self) -> list["Scenario"]:
        """One for each scan that the block may have. The first is the one that is searched and reported."""
        from stitchrl.estimators.response.scenarios import scenarios_of

        scan = self.scan and self.scan / self.log.clock.period
        found = scenarios_of(self.facts, 1.0 if self.cycle else scan)  # the plant hears of the action only once a cycle
        return [one.held_by([one.running]) if one.is_closed_loop else one for one in found]

    @property
    def scenario(self) -> "Scenario":
        return self.scenarios[0]

    @cached_property
    def is_hopeless(self) -> Array:
        """(rows, loops): the long stays at a limit, with the way back from each."""
        from stitchrl.estimators.response.stretches import hopeless_rows

        return np.column_stack([hopeless_rows(self.log, *pair) for pair in enumerate(self.running.activity.T)])

    @cached_property
    def _is_in_control(self) -> Array:
        running = self.running
        is_in_charge = np.isin(running.activity, (Activity.AUTOMATIC, Activity.LIMIT)) & ~self.is_hopeless
        return (is_in_charge | running.is_open).sum(axis=1) == self.log.count

    @cached_property
    def is_rehearsed(self) -> bool:
        """Whether the log is a test, or holds so little control that tunings are compared on a day made from it."""
        from stitchrl.estimators.response.running import LEAST_AUTOMATIC

        return all(self.running.tests) or bool(self._is_in_control.mean() < LEAST_AUTOMATIC)

    def shows_noise(self, loop: int) -> bool:
        """Whether the rows are known to hold the sensor's noise as the block saw it.

        If the action does not answer the logged noise, a skew and a filter look alike, and only a filter tames it.
        """
        from stitchrl.estimators.response.running import CLOSE

        is_answered = self.running.explained[loop] >= CLOSE or self.running.tests[loop] is not None
        return all(one.has_snapshots(loop) and (is_answered or one.scan >= 1) for one in self.scenarios)

    @property
    def has_rehearsed_steps(self) -> bool:
        return self.is_rehearsed and bool(np.ptp(self.replayed.setpoints, axis=0).any())

    @property
    def is_replayed(self) -> Array:
        """The rows on which controllers are compared. No tuning would have changed the others."""
        return self._is_in_control | self.is_rehearsed

    @property
    def replayed(self) -> Loops:
        return self.scenario.loops[0].log

    @cached_property
    def usual_move_penalty(self) -> float:
        """The knee of the trade between error and travel. A user's own cost needs none."""
        from stitchrl.estimators.response.knee import knee_penalty

        if self.log.cost:
            return 0.0
        bounds = np.column_stack([loop.bounds for loop in self.scenario.loops])
        penalty = knee_penalty(self.scenario, np.clip(bounds, *self.limits(None)))
        if penalty is None:  # a move by the action's spread then costs as much as an error by the measurement's
            spread = self.log.actions[self.is_replayed].var(axis=0).sum()
            penalty = self.log.measured[self.is_replayed].var(axis=0).sum() / spread if spread else 0.0
        return float(f"{penalty * self.log.clock.period / self.clock.period:.2g}")

    def penalty_a_row(self, move_penalty: float | None) -> float:
        """The user's λ is for the export's rows. If a scan spans many of those, only one of them holds its move."""
        penalty = self.usual_move_penalty if move_penalty is None else move_penalty
        return penalty * self.clock.period / self.log.clock.period

    def replay(self, move_penalty: float | None = None) -> "Replay":
        return self.scenario.replay(self.penalty_a_row(move_penalty))

    def limits(self, bounds: Any) -> Array:
        """(2, loops): the bounds of a replay."""
        low, high = self.log.actions.min(axis=0), self.log.actions.max(axis=0)
        swing = WIDEST_SWING * np.maximum(high - low, abs(high) + 1e-9)
        return np.array([low - swing, high + swing] if bounds is None else bounds)

    def period_for(self, policy: PIDPolicy) -> float:
        """A row, in the policy's unit of time."""
        clock = self.clock
        if self.scan or policy.period == clock.period or (policy.clock and policy.clock.unit == clock.unit):
            return self.log.clock.period
        is_converted = any(math.isclose(clock.period / policy.period, ratio, rel_tol=1e-3) for ratio in UNIT_RATIOS)
        if policy.clock or clock.unit == "samples" or (is_converted and policy.period != 1):
            return policy.period  # with no common unit, a call is a row
        raise InputError(
            f"the PID has a period of {policy.period:g}, but the log has a row every "
            f"{duration(clock.period, clock.unit)}, so the unit of its times is in doubt. Give it period="
            f"{clock.period:g} with its times in the log's unit, or give the block's scan"
        )

    def check_fit(self, policy: AnyPolicy) -> None:
        if not isinstance(policy, PIDPolicy):
            raise InputError(
                "a loop with a set point gets a PID. Use policy=pid, or drop dataset.setpoint and give a cost"
            )
        log = self.batch.loops
        assert log is not None
        own, logged = policy.gains().feedforward.shape, (log.count, log.disturbances.shape[1])
        if own[0] != logged[0] or own[1] not in (0, logged[1]):
            raise InputError(
                f"the PID has {own[0]} loop(s) and {own[1]} disturbance(s), but the log has {logged[0]} and {logged[1]}"
            )

    def evaluate(self, policy: AnyPolicy) -> Estimate:
        self.check_fit(policy)
        assert isinstance(policy, Policy)
        return Estimate(self.objective(policy)(policy.theta[None], 0)[0])

    def objective(self, policy: Policy) -> Objective:
        self.check_fit(policy)
        assert isinstance(policy, PIDPolicy)
        replay, bounds, period = self.replay(), self.limits(policy.bounds), self.period_for(policy)
        plants = [replay.plant(response) for response in self.scenario.plausible]
        return lambda thetas, t: np.hstack(
            [replay.costs(plant, policy.gains(thetas, period), bounds) for plant in plants]
        )
