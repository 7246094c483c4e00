"""Replays a controller under every plausible response, and checks that its saving hangs on nothing unknown."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from stitchrl.core.errors import InputError
from stitchrl.core.text import duration
from stitchrl.estimators.response.margins import FINE_DENSITY, Spectrum
from stitchrl.estimators.response.replay import Replay, Starter, Trace
from stitchrl.policies.pid import Gains
from stitchrl.tasks.retune.baseline import Baseline, stacked
from stitchrl.tasks.retune.checks import (
    RUNAWAY,
    check_error,
    check_leap,
    check_overshoot,
    check_saving,
    check_sensitivity,
)
from stitchrl.tasks.retune.comparison import Comparison
from stitchrl.tasks.retune.day_checks import DayChecks
from stitchrl.tasks.retune.settings import LoopSettings
from stitchrl.tasks.retune.transients import OvershootLimit
from stitchrl.tasks.verdict import Check, Grade, Score, doubt, verdict_of

PYTHON_STEPS = 120_000  # calls of a user's controller that take a few seconds
FEWEST_RESPONSES = 4  # for an interval, however long the log
FILTER_RATIOS = (4.0, 20.0)  # the ends of what blocks are usually set to
FILTER_LEEWAY = 1.1  # on the limit on Ms at those ends, since a tuning at the limit could otherwise never pass


class ReplayTrial(NamedTuple):
    comparison: Comparison
    trace: Trace | None  # under the best response; None for the log itself
    checks: list[Check]
    others: tuple[Comparison, ...] = ()  # if what is not known of the block is otherwise

    @property
    def improvement_interval(self) -> tuple[float, float]:
        lows, highs = zip(*(one.improvement_interval for one in (self.comparison, *self.others)), strict=True)
        return min(lows), max(highs)

    def score(self, checks: list[Check]) -> Score:
        own, interval = self.comparison, self.improvement_interval
        return Score(own.cost, own.interval, own.logged_cost, own.improvement, interval, verdict_of(checks))

    @property
    def is_supported(self) -> bool:
        return all(check.grade == Grade.MERIT for check in self.checks)


class _Case(NamedTuple):
    """Something that may be true of the block."""

    condition: str
    mend: str
    baseline: Baseline
    gains: Gains
    leeway: float = 1.0


class Judge:
    def __init__(self, settings: LoopSettings, bounds: Any) -> None:
        self.settings, self.estimator, given = settings, settings.estimator, settings.recipe.move_penalty
        self.move_penalty = self.estimator.usual_move_penalty if given is None else given
        self.baselines = [Baseline(self.estimator, one, self.move_penalty, bounds) for one in self.estimator.scenarios]
        self.baseline, limit = self.baselines[0], settings.optimiser.limit
        self.bounds = self.baseline.limits * (np.nan if bounds is None else 1.0)  # (2, loops); NaN where there are none
        self.replay, self.responses = self.baseline.replay, self.baseline.responses
        self.limit = limit and limit.calibrated(np.tile(self.baseline.logged, len(self.responses)))
        most = settings.recipe.max_overshoot
        self.overshoot = None if most is None else OvershootLimit(self.estimator.scenarios, most)

    @cached_property
    def running_overshoot(self) -> str | None:
        """In words, if the running tuning breaks the limit on overshoot even under the best response."""
        if not (self.overshoot and self.baseline.is_recognised.all()):
            return None
        found = self.overshoot.overshoots(self.baseline.scenario.running.at(None), range(self.replay.log.count))
        if self.overshoot.allows(found):
            return None
        size = f"{found.max():.1%}" if found.max() < 1 else "100% or more"
        return f"The running tuning overshoots by {size}, which is over the limit of {100 * self.overshoot.most:g}%."

    @cached_property
    def are_responses_far_apart(self) -> bool:
        """Whether a running tuning that is far within the limit on Ms breaks it under some plausible response."""
        peaks = self.baseline.spectrum.robustness(self.baseline.scenario.running.at(None)).peak[0]
        most, plausible = self.settings.recipe.max_sensitivity, peaks[: len(self.responses)]
        return bool(self.baseline.is_recognised.all() and peaks[0] < (1 + most) / 2 and plausible.max() > most)

    def check_leap(self, gains: Gains) -> list[Check]:
        is_tested = np.array([test is not None for test in self.estimator.running.tests])
        return check_leap(self.baseline.scenario, gains, is_tested)

    def try_tuning(self, gains: Gains) -> ReplayTrial:
        return self.try_tunings([gains])[0]

    def try_tunings(self, tunings: list[Gains]) -> list[ReplayTrial]:
        baseline, most, trials = self.baseline, self.settings.recipe.max_sensitivity, []
        all_peaks = baseline.spectrum.robustness(stacked(tunings)).peak
        for gains, comparison, peaks in zip(tunings, baseline.compare(tunings), all_peaks, strict=True):
            trial = self._trial(comparison, baseline.trace_of(gains))
            trial.checks.append(check_sensitivity(peaks, most))
            if self.overshoot and np.isfinite(peaks).all():
                self._check_overshoot(self.overshoot, gains, trial)
            trial.checks.extend(self.check_leap(gains))
            trials.append(
                self._in_other_cases(trial, gains) if check_saving(comparison).grade != Grade.FAULT else trial
            )
        return trials

    def _check_overshoot(self, limit: OvershootLimit, gains: Gains, trial: ReplayTrial) -> None:
        """A tuning that meets a limit which the running one breaks is offered even if it saves nothing."""
        found, own = limit.overshoots(gains.at(None)), trial.comparison
        is_met = bool(limit.allows(found).item())
        trial.checks.append(check_overshoot(found[: len(gains.kp)].max(), found.max(), limit.most, is_met))
        is_only_dear = check_saving(own).grade == Grade.FAULT and own.cost <= RUNAWAY * abs(own.logged_cost)
        if is_met and is_only_dear and self.running_overshoot:
            price = f"{abs(own.improvement):.0%} {'less' if own.improvement >= 0 else 'more'}"
            trial.checks[trial.checks.index(check_saving(own))] = doubt(
                f"{self.running_overshoot} This one keeps to it, but costs {price} on the replayed log, so change "
                "only for the sake of the overshoot."
            )

    def _in_other_cases(self, trial: ReplayTrial, gains: Gains) -> ReplayTrial:
        others, was_supported = [], trial.is_supported
        for case in self._cases(gains, trial.trace):
            (comparison,), (peaks,) = (
                case.baseline.compare([case.gains]),
                case.baseline.spectrum.robustness(case.gains.at(None)).peak,
            )
            others.append(comparison)
            checks = (
                check_saving(comparison),
                check_sensitivity(peaks, case.leeway * self.settings.recipe.max_sensitivity),
            )
            if was_supported and (worst := min(checks)).grade != Grade.MERIT:
                trial.checks.append(doubt(f"{case.condition}, the answer changes. {worst.reason} {case.mend}"))
        trial = trial._replace(others=tuple(others))
        if trial.is_supported:
            # So that the reason and the score state one interval.
            trial.checks[0] = check_saving(trial.comparison, trial.improvement_interval)
            trial.checks.extend(self._days.doubts(gains, trial.comparison.improvement))
            trial.checks.extend(self._check_resonances(gains))
        return trial

    def _check_resonances(self, gains: Gains) -> Iterator[Check]:
        scenario, clock, schema = self.baseline.scenario, self.estimator.log.clock, self.estimator.batch.schema
        assert schema is not None
        for loop, response in self.estimator.identified.resonances.items():
            spectrum = Spectrum([response.continuous()], FINE_DENSITY, scenario.scan)
            new, old = spectrum.robustness(stacked([gains, scenario.running])).peak[:, 0]
            if new > max(old, self.settings.recipe.max_sensitivity):
                path = response.own(loop)
                period = duration(2 * math.pi * math.sqrt(path.lag * path.second_lag) * clock.period, clock.unit)
                yield doubt(
                    f"{schema.state[loop]} swings by itself about every {period}. If that is a resonance of the plant, "
                    f"this tuning would make it hunt. Step {schema.action[loop]} in manual, and fit that log."
                )

    @cached_property
    def _losing_kicks(self) -> Baseline:
        """For a block in velocity form, which loses the part of a move that a bound cuts off."""
        return self.baseline.with_quirks(loses_kick=1.0)

    @cached_property
    def _days(self) -> DayChecks:
        return DayChecks(self.baseline, self._losing_kicks)

    def _cases(self, gains: Gains, trace: Trace | None) -> Iterator[_Case]:
        clock, baseline = self.estimator.log.clock, self.baseline
        for other in self.baselines[1:]:
            scan = duration(other.scenario.scan * clock.period, clock.unit)
            yield _Case(f"If the block scans every {scan}", "Give block.scan.", other, gains)
        is_unknown = np.array([block.filter_ratio is None for block in self.estimator.blocks]) & (gains.kd != 0)
        is_unknown &= ~(self.estimator.running.is_exact & (baseline.scenario.running.kd != 0)) & (gains.kp != 0)
        for ratio in FILTER_RATIOS if is_unknown.any() else ():
            filter_time = np.where(is_unknown, abs(gains.kd) / (ratio * abs(gains.kp) + 1e-300), gains.filter_time)
            condition = f"If the derivative's filter is Td/{ratio:g}"
            yield _Case(
                condition, "Give block.filter_ratio.", baseline, gains._replace(filter_time=filter_time), FILTER_LEEWAY
            )
        is_limited = trace is not None and (trace.actions == baseline.limits[:, None]).any()
        if is_limited and not all(baseline.scenario.best.quirks_of(i).loses_kick for i in range(len(gains.kp))):
            condition = "If the block loses the part of a move that its limits cut off, as many do"
            yield _Case(condition, "A gentler tuning meets the limits less.", self._losing_kicks, gains)
        if any(baseline.scenario.best.quirks_of(loop).rate_limit for loop in range(len(gains.kp))):
            mend = "Check whether the block has one."
            yield _Case("If what looks like a rate limit is none", mend, baseline.with_quirks(rate_limit=0.0), gains)

    def try_controller(self, start: Starter) -> ReplayTrial:
        """It is called at the block's scan, or once a row if that is not known."""
        replay, scans = self.replay, self.replay.scans
        if self.estimator.scan is None:
            replay = Replay(replay.log, replay.move_penalty, scans=scans.coarser(1)._replace(scan=1.0))
        elif not np.isclose(scans.steps * scans.scan, 1, rtol=0.1):
            raise InputError(
                "a Python controller cannot be replayed at this block.scan, which is too fast for the log or does not "
                "divide its rows. Give a PIDPolicy, or another scan"
            )
        count = max(FEWEST_RESPONSES, PYTHON_STEPS // (len(replay.log) * replay.steps))
        traces = replay.traces_of(start, self.responses[:count], self.baseline.limits)
        return self._trial(
            self.baseline.comparison_of(np.array([replay.costs_of(trace) for trace in traces])), traces[0]
        )

    def as_logged(self) -> ReplayTrial:
        logged = self.baseline.logged
        return ReplayTrial(Comparison(np.tile(logged, (len(self.responses), 1)), logged, 0.0), None, [])

    def _trial(self, comparison: Comparison, trace: Trace) -> ReplayTrial:
        checks = [check_saving(comparison)]
        if checks[0].grade != Grade.FAULT and not self.replay.log.cost:
            checks += check_error(*self.baseline.error_growth(trace))
        if self.limit and not self.limit.allows(self.limit.measure(comparison.costs.ravel())):
            checks.append(doubt("The risk limit is not met across the plausible responses and the parts of the log."))
        return ReplayTrial(comparison, trace, checks)
