"""Gathers a judged tuning's figures, for result.json and for the report."""

from dataclasses import replace
from typing import Any

import numpy as np

from stitchrl.estimators import Counterfactual
from stitchrl.estimators.response.margins import FINE_DENSITY, Spectrum
from stitchrl.estimators.response.model import Path, Valve
from stitchrl.estimators.response.replay import Trace
from stitchrl.policies import PIDPolicy
from stitchrl.policies.pid import Gains
from stitchrl.search import Neutral, SearchResult
from stitchrl.tasks.outcome import Outcome, outcome_of
from stitchrl.tasks.retune.alternatives import Alternative
from stitchrl.tasks.retune.checks import is_sticking, is_unknown
from stitchrl.tasks.retune.evidence import Evidence, replayed_under, step_answers
from stitchrl.tasks.retune.judging import Judge, Trial
from stitchrl.tasks.retune.settings import LoopSettings
from stitchrl.tasks.searching import unsearched
from stitchrl.tasks.verdict import Check

NOTABLE_TRAVEL = 2.0  # times the logged travel, from which an engineer should hear of it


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
    outcome.evidence = Evidence(estimator.log, None, [])
    return outcome


def add_replay(outcome: Outcome, judge: Judge, policy: PIDPolicy) -> None:
    """What the policy would have done on the log, and after steps."""
    estimator, loops = judge.estimator, range(judge.estimator.log.count)
    gains = policy.gains(period=estimator.period_for(policy))
    replayed = replayed_under(judge.replay, judge.responses, gains, estimator.limits(policy.bounds))
    tunings = {"new": gains} | ({"old": estimator.running.gains} if judge.is_recognised.all() else {})
    is_known = not any(is_unknown(estimator, loop) for loop in loops)
    steps = [step_answers(estimator.identified.best, loop, tunings) for loop in loops] if is_known else []
    outcome.evidence = Evidence(judge.replay.log, replayed, steps)


def add_alternatives(outcome: Outcome, judge: Judge, others: dict[str, Alternative], checks: list[Check]) -> None:
    """Each gets a verdict of its own. `checks` are the log's."""
    outcome.result["alternatives"] = {}
    for name, (gains, trial) in others.items():
        policy, score = policy_with(judge.settings, gains), trial.score(trial.checks + checks)
        policy.origin = replace(outcome.policy.origin, verdict=score.verdict.word, objections=score.verdict.objections)
        outcome.alternatives[name] = policy
        outcome.result["alternatives"][name] = {
            "verdict": score.verdict.word,
            "objections": [text for text in score.verdict.objections if text not in outcome.result["objections"]],
            "improvement": score.improvement,
            "loops": _side(judge, policy, trial.trace),
        }


def policy_with(settings: LoopSettings, gains: Gains) -> PIDPolicy:
    """These gains, with the log's columns and period and the user's bounds."""
    blank = PIDPolicy.for_batch(settings.estimator.batch, np.random.default_rng(0), bounds=settings.policy.bounds)
    return blank.with_theta(blank.thetas_of(gains))


def _side(judge: Judge, policy: PIDPolicy, trace: Trace) -> list[dict[str, Any]]:
    """One tuning's figures for each loop."""
    estimator, (errors, travel) = judge.estimator, judge.error_and_travel(trace)
    spectrum = Spectrum([estimator.identified.best], FINE_DENSITY)
    margins = spectrum.margins(policy.gains(period=estimator.period_for(policy)))
    return [
        {"tuning": tuning, "margins": margins[i]._asdict(), "rms_error": errors[i], "travel": travel[i]}
        for i, tuning in enumerate(policy.tunings())
    ]


def _loop_figures(judge: Judge, policy: PIDPolicy, trace: Trace) -> list[dict[str, Any]]:
    estimator, log, schema = judge.estimator, judge.replay.log, judge.estimator.batch.schema
    running, best, units = estimator.running, estimator.identified.best, estimator.batch.units
    assert schema is not None
    old = _side(judge, policy_with(judge.settings, running.gains), Trace(log.measured, log.actions))
    sides = {"old": old, "new": _side(judge, policy, trace)}
    loops = []
    for i, evidence in enumerate(estimator.identified.evidence):
        figures: dict[str, Any] = {"state": schema.state[i], "setpoint": schema.setpoint[i], "action": schema.action[i]}
        figures["units"] = {name: units[name] for name in (schema.state[i], schema.action[i]) if name in units}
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
