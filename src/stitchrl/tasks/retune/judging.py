"""Replays a controller under every plausible response, and gathers the figures for its verdict and its report."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.estimators import Counterfactual
from stitchrl.estimators.response.margins import FINE_DENSITY, Spectrum
from stitchrl.estimators.response.model import Path, Valve
from stitchrl.estimators.response.replay import Replay, Starter, Trace
from stitchrl.policies import PIDPolicy
from stitchrl.policies.pid import Gains
from stitchrl.search import Neutral, SearchResult
from stitchrl.tasks.outcome import Outcome, outcome_of
from stitchrl.tasks.retune.checks import check_saving, check_sensitivity, is_sticking, is_unknown
from stitchrl.tasks.retune.comparison import Comparison
from stitchrl.tasks.retune.settings import LoopSettings
from stitchrl.tasks.searching import unsearched
from stitchrl.tasks.verdict import Check, Score, doubt, verdict_of

PYTHON_STEPS = 120_000  # calls of a user's controller that take a few seconds
NOTABLE_TRAVEL = 2.0  # times the logged travel, from which an engineer should hear of it
FEWEST_RESPONSES = 4  # for an interval, however long the log


class Trial(NamedTuple):
    comparison: Comparison
    trace: Trace  # under the best response
    checks: list[Check]

    def score(self, checks: list[Check]) -> Score:
        own = self.comparison
        return Score(
            own.cost, own.interval, own.logged_cost, own.improvement, own.improvement_interval, verdict_of(checks)
        )


class Judge:
    def __init__(self, settings: LoopSettings) -> None:
        self.settings, self.estimator = settings, settings.estimator
        self.replay: Replay = self.estimator.replay(settings.recipe.move_penalty)
        self.responses = self.estimator.identified.plausible
        limit = settings.optimiser.limit
        self.limit = limit and limit.calibrated(np.tile(self.replay.logged, len(self.responses)))

    @cached_property
    def is_recognised(self) -> Array:
        """For each loop, whether a PID was running. A rough likeness that could not have run the plant is none."""
        running, loops = self.estimator.running, range(self.estimator.log.count)
        peak = Spectrum(self.responses[:1], FINE_DENSITY).robustness(running.gains.at(None)).peak.item()
        is_absurd = np.isinf(peak) and not any(is_unknown(self.estimator, loop) for loop in loops)
        return running.is_recognised & (running.is_faithful | (not is_absurd))

    def try_tuning(self, gains: Gains, bounds: Any) -> Trial:
        replay, limits = self.replay, self.estimator.limits(bounds)
        costs = np.vstack([replay.costs(replay.plant(response), gains.at(None), limits) for response in self.responses])
        trial = self._trial(costs, replay.trace(replay.plant(self.responses[0]), gains, limits))
        peaks = Spectrum(self.responses, FINE_DENSITY).robustness(gains.at(None)).peak[0]
        return trial._replace(checks=[*trial.checks, check_sensitivity(peaks, self.settings.recipe.max_sensitivity)])

    def try_controller(self, start: Starter, bounds: Any) -> Trial:
        responses = self.responses[: max(FEWEST_RESPONSES, PYTHON_STEPS // len(self.replay.log))]
        traces = self.replay.traces_of(start, responses, self.estimator.limits(bounds))
        return self._trial(np.array([self.replay.costs_of(trace) for trace in traces]), traces[0])

    def as_logged(self) -> Trial:
        log = self.replay.log
        costs = np.tile(self.replay.logged, (len(self.responses), 1))
        return Trial(Comparison(costs, self.replay.logged, 0.0), Trace(log.measured, log.actions), [])

    def _trial(self, costs: Array, trace: Trace) -> Trial:
        estimator, logged = self.estimator, self.replay.log.actions
        sticks = any(is_sticking(estimator, loop) for loop in range(logged.shape[1]))
        comparison = Comparison.of(costs, self.replay.logged, estimator.identified.evidence, sticks)
        checks = [check_saving(comparison)]
        if self.limit and not self.limit.allows(self.limit.measure(costs.ravel())):
            checks.append(doubt("The risk limit is not met across the plausible responses and the blocks of the log."))
        return Trial(comparison, trace, checks)


class Evidence(NamedTuple):
    """What the report draws."""

    replay: Replay
    trace: Trace


def report(
    judge: Judge, policy: PIDPolicy, trial: Trial, checks: list[Check], found: SearchResult | None, seed: int
) -> Outcome:
    estimator, score, returns = judge.estimator, trial.score(checks), trial.comparison.costs.ravel()
    found = found or unsearched(policy.theta, returns, judge.limit or Neutral())
    found = replace(found, theta=policy.theta, returns=returns, limit=judge.limit)
    outcome = outcome_of(estimator.batch, estimator, policy, found, seed)
    outcome.add_settings({"policy.family": policy.family, "recipe.move_penalty": judge.replay.move_penalty})
    outcome.add_verdict(score.verdict, score.improvement, score.improvement_interval)
    clock = estimator.log.clock
    outcome.result |= {
        "standard_error": float(trial.comparison.costs.mean(axis=1).std(ddof=1)),
        "cost_interval": score.interval,
        "logged_cost": score.logged_cost,
        "move_penalty": judge.replay.move_penalty,
        "period": clock.period,
        "time_unit": clock.unit,
        "loops": _loop_figures(judge, policy, trial.trace),
    }
    outcome.result["warnings"] += _remarks(estimator, policy) + _wear(outcome.result["loops"])
    outcome.evidence = Evidence(judge.replay, trial.trace)
    return outcome


def policy_with(settings: LoopSettings, gains: Gains) -> PIDPolicy:
    """These gains, with the log's columns and period and the user's bounds."""
    blank = PIDPolicy.for_batch(settings.estimator.batch, np.random.default_rng(0), bounds=settings.policy.bounds)
    return blank.with_theta(blank.thetas_of(gains))


def _loop_figures(judge: Judge, policy: PIDPolicy, trace: Trace) -> list[dict[str, Any]]:
    estimator, log, schema = judge.estimator, judge.replay.log, judge.estimator.batch.schema
    running, best = estimator.running, estimator.identified.best
    spectrum, sides = Spectrum([best], FINE_DENSITY), {}
    assert schema is not None
    old = policy_with(judge.settings, running.gains)
    for side, own, (measured, actions) in (("old", old, (log.measured, log.actions)), ("new", policy, trace)):
        errors = np.sqrt(((log.setpoints - measured)[log.is_logged] ** 2).mean(axis=0))
        travel = abs(log.changes(actions)).sum(axis=0)
        margins = spectrum.margins(own.gains(period=estimator.period_for(own)))
        sides[side] = [
            {"tuning": tuning, "margins": margins[i]._asdict(), "rms_error": errors[i], "travel": travel[i]}
            for i, tuning in enumerate(own.tunings())
        ]
    loops = []
    for i, evidence in enumerate(estimator.identified.evidence):
        figures: dict[str, Any] = {"state": schema.state[i], "setpoint": schema.setpoint[i], "action": schema.action[i]}
        figures |= {side: rows[i] for side, rows in sides.items()}
        figures["old"]["explained"] = running.explained[i]
        if not judge.is_recognised[i]:
            figures["old"] |= {"tuning": None, "margins": None}
        figures["response"] = _response_figures(
            best.own(i), best.valves[i], log.clock.period, is_sticking(estimator, i)
        )
        if is_unknown(estimator, i):
            figures["response"] = figures["old"]["margins"] = figures["new"]["margins"] = None
        shares = {"manual_share": running.is_manual[:, i].mean(), "saturated_share": running.is_saturated[:, i].mean()}
        loops.append(figures | shares | {"excitation": evidence.excitation, "misfit": evidence.misfit})
    return loops


def _response_figures(path: Path, valve: Valve, period: float, sticks: bool) -> dict[str, Any]:
    """In the log's units and time. An integrator has a `slope` in place of a `gain`."""
    slow, fast = path.rates
    lags = (
        [] if slow.imag else [period / rate.real for rate in (slow, fast)[path.is_integrating : 1 + bool(path.second)]]
    )
    return {
        "gain": None if path.is_integrating else path.gain,
        "slope": path.strength / period if path.is_integrating else None,
        "lags": lags,
        "resonance": {"period": 2 * np.pi * period / abs(slow), "damping": slow.real / abs(slow)}
        if slow.imag
        else None,
        "dead_time": path.delay * period,
        "lead": path.lead * period,
        "valve_slopes": valve.slopes() if valve.is_curved else None,
        "stiction": valve.band + valve.trail if sticks else None,
    }


def _remarks(estimator: Counterfactual, policy: PIDPolicy) -> list[str]:
    remarks, logged = [], estimator.log.actions
    if not estimator.is_replayed.all():
        share = 1 - estimator.is_replayed.mean()
        remarks.append(f"{share:.0%} of the rows were in manual. They show the response, but count in no cost.")
    low, high = logged.min(axis=0), logged.max(axis=0)
    for i, name in enumerate(policy.schema.action):
        is_logged_range = policy.bounds is not None and (policy.bounds[0][i], policy.bounds[1][i]) == (low[i], high[i])
        saturated = logged[estimator.running.is_saturated[:, i], i]
        if is_logged_range and not (low[i] in saturated and high[i] in saturated):
            remarks.append(
                f"{name} is kept within its logged range, {low[i]:.4g} to {high[i]:.4g}, in the replay "
                "and in policy.json. Give its true limits, as in policy.bounds=[0,100]."
            )
    return remarks


def _wear(loops: list[dict[str, Any]]) -> list[str]:
    return [
        f"{loop['action']} would travel {loop['new']['travel'] / loop['old']['travel']:.1f} times as far as in the "
        "log. To spare it, raise recipe.move_penalty."
        for loop in loops
        if loop["old"]["tuning"] and loop["new"]["travel"] > NOTABLE_TRAVEL * loop["old"]["travel"]
    ]
