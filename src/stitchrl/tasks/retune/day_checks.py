"""Whether a tuning's saving hangs on the one day that the log shows."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from stitchrl.core.text import rounded
from stitchrl.estimators.response import other_days
from stitchrl.estimators.response.replay import Replay
from stitchrl.estimators.response.running import PlantTest
from stitchrl.policies.pid import Gains
from stitchrl.tasks.retune.baseline import Baseline, stacked
from stitchrl.tasks.retune.checks import MORE_ERROR
from stitchrl.tasks.verdict import Check, doubt

OTHER_DAY_LEEWAY = 0.2  # of its usual saving, which a tuning may lose on a day that is made to be awkward
OTHER_ORDERS = 8  # of the set point's levels, which put their mean saving within a few points
LEAST_ON_OTHER_STEPS = 0.05  # of the cost, that must still be saved. Few sound tunings fell below it


class DayChecks:
    """`losing_kicks` is the baseline for a block that loses what its limits cut off, which larger steps may meet."""

    def __init__(self, baseline: Baseline, losing_kicks: Baseline) -> None:
        self._baseline, self._losing_kicks, self._estimator = baseline, losing_kicks, baseline.estimator

    def doubts(self, gains: Gains, saving: float) -> list[Check]:
        """`saving` is the share of the cost that the tuning saves on the replayed day."""
        if not self._baseline.is_recognised.all():
            return []
        if self._estimator.is_rehearsed:
            return list(self._on_rehearsed_days(gains, saving))
        return [] if self._baseline.replay.log.cost else self._in_other_orders(gains) or self._with_lost_steps(gains)

    @cached_property
    def _rehearsed_days(self) -> dict[str, Baseline]:
        """A test does not show what the loop's real days are like."""
        estimator, scenario, day = self._estimator, self._baseline.scenario, self._baseline.replay.log
        days = {}
        if estimator.has_rehearsed_steps:
            days["with small steps"] = other_days.with_small_steps(day)
            days["with steps in quick succession"] = other_days.with_quick_steps(day, scenario.best)
        elif PlantTest.DITHER in estimator.running.tests:
            response, misfits = estimator.identified.best, [evidence.misfit for evidence in scenario.evidence]
            days["with only the loads that the dither leaves visible"] = other_days.without_echo(
                day, estimator.log, response, estimator.running.test_moves, misfits, scenario.scan
            )
        return {name: self._baseline.on_day(one) for name, one in days.items()}

    def _on_rehearsed_days(self, gains: Gains, usual_saving: float) -> Iterator[Check]:
        mend = "Fit a log with the loop's usual day too."
        for name, baseline in self._rehearsed_days.items():
            if (saving := baseline.compare([gains])[0].improvement) < -OTHER_DAY_LEEWAY * usual_saving:
                yield doubt(f"On a day {name} {_cost_in_words(saving)}. {mend}")
            elif (growth := baseline.error_growth(baseline.trace_of(gains))[0]) > MORE_ERROR:
                yield doubt(f"On a day {name} its RMS error would be {_times_running(growth)}. {mend}")

    @cached_property
    def _reordered_days(self) -> list[Replay]:
        """Empty if the set point's levels have no other order."""
        baseline, rng = self._losing_kicks, np.random.default_rng(0)
        day = baseline.scenario.quick_replay(baseline.replay.move_penalty)
        orders = [other_days.reordered_setpoints(day.log, rng) for _ in range(OTHER_ORDERS)]
        if all(np.array_equal(order, day.log.setpoints) for order in orders):
            return []
        return [day.with_setpoints(order) for order in orders]

    def _in_other_orders(self, gains: Gains) -> list[Check]:
        """A sluggish tuning looks worse than it is after steps that happen to go one way."""
        if not self._reordered_days:
            return []
        if not (saving := self._change(self._reordered_days, gains)[0]) < LEAST_ON_OTHER_STEPS:
            return []
        return [
            doubt(
                f"With the same set points in other orders {_cost_in_words(saving)}, so the saving hangs on this "
                "day's steps. Fit a longer log."
            )
        ]

    @cached_property
    def _day_with_lost_steps(self) -> Replay | None:
        day = self._losing_kicks.replay
        setpoints = other_days.setpoints_with_lost_steps(day.log)
        return None if np.array_equal(setpoints, day.log.setpoints) else day.with_setpoints(setpoints)

    def _with_lost_steps(self, gains: Gains) -> list[Check]:
        """Where the steps fall outside control, the cost sees only noise, and a tuning that does nothing wins."""
        if self._day_with_lost_steps is None:
            return []
        saving, growth = self._change([self._day_with_lost_steps], gains)
        if not (saving < LEAST_ON_OTHER_STEPS or growth > MORE_ERROR):
            return []
        harm = f"its RMS error would be {_times_running(growth)}" if growth > MORE_ERROR else _cost_in_words(saving)
        return [
            doubt(
                f"The set point also changed while the loop was out of control, and on such steps {harm}. Fit a log "
                "with more steps in steady running."
            )
        ]

    def _change(self, days: list[Replay], gains: Gains) -> tuple[float, float]:
        """Under the best response: the share of the cost that is saved, and the factor on the RMS error."""
        baseline = self._losing_kicks
        plant, both = days[0].plant(baseline.responses[0]), stacked([gains, baseline.scenario.running])
        errors, moves = np.zeros((2, 2))
        for day in days:
            errors_by_part, own_moves, _ = day.errors_and_moves(plant, both, baseline.limits)
            errors, moves = errors + errors_by_part.mean(axis=1), moves + own_moves
        new, old = errors + days[0].move_penalty * moves
        return float((old - new) / (old or np.nan)), float(np.sqrt(errors[0] / (errors[1] or np.nan)))


def _cost_in_words(saving: float) -> str:
    return f"it would cost only {saving:.0%} less" if saving > 0 else f"it would cost {-saving:.0%} more"


def _times_running(factor: float) -> str:
    return f"{rounded(factor, 2)} times the running tuning's"
