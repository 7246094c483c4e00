"""Gathers a judged tuning's figures, for result.json and for the report."""

import math
from dataclasses import replace

import numpy as np

from stitchrl.core.text import duration
from stitchrl.estimators import Counterfactual
from stitchrl.estimators.response.margins import FINE_DENSITY, Spectrum
from stitchrl.estimators.response.model import Path, Valve
from stitchrl.estimators.response.replay import Replay, Trace
from stitchrl.policies import PIDPolicy, Policy
from stitchrl.policies.pid import Gains
from stitchrl.search import Neutral, SearchResult
from stitchrl.tasks.outcome import Outcome, outcome_of
from stitchrl.tasks.retune.activity_checks import shares_of
from stitchrl.tasks.retune.alternatives import Alternative
from stitchrl.tasks.retune.block_checks import ROUGH_TUNING, assumptions, is_running_known
from stitchrl.tasks.retune.checks import is_sticking, is_unknown
from stitchrl.tasks.retune.evidence import LoopTraces, drawn_step, replayed_under, step_answers
from stitchrl.tasks.retune.judging import Judge, ReplayTrial
from stitchrl.tasks.retune.result import (
    AlternativeFigures,
    LoggedPerformance,
    LoopFigures,
    MarginFigures,
    Performance,
    Resonance,
    ResponseFigures,
    Retuning,
    StepTest,
    Tuning,
)
from stitchrl.tasks.retune.settings import LoopSettings
from stitchrl.tasks.retune.transients import StepBench
from stitchrl.tasks.searching import unsearched
from stitchrl.tasks.verdict import Check

SLOW_CALL_LEEWAY = 1.25  # on the limit on Ms, which makes the usual 2 as much as the firmer tuning may have
NOTABLE_TRAVEL = 2.0  # times the logged travel, from which an engineer should hear of it


def report(
    judge: Judge,
    policy: PIDPolicy,
    trial: ReplayTrial,
    checks: list[Check],
    tests: list[StepTest],
    found: SearchResult | None,
    seed: int,
    is_clone: bool = False,
) -> Outcome:
    estimator, score, returns = judge.estimator, trial.score(checks), trial.comparison.costs.ravel()
    found = found or unsearched(policy.theta, returns, judge.limit or Neutral())
    found = replace(found, theta=policy.theta, returns=returns, limit=judge.limit)
    outcome = outcome_of(estimator.batch, estimator, policy, found, seed)
    outcome.add_settings({"policy.family": policy.family, "recipe.move_penalty": judge.move_penalty})
    outcome.add_verdict(score.verdict, score.improvement, score.improvement_interval)
    outcome.result["standard_error"] = float(trial.comparison.costs.mean(axis=1).std(ddof=1))
    retuning = Retuning(
        cost_interval=score.interval,
        logged_cost=score.logged_cost,
        move_penalty=judge.move_penalty,
        period=estimator.clock.period,
        scan=estimator.scan,
        time_unit=estimator.clock.unit,
        loops=_loop_figures(judge, policy, trial.trace),
        is_clone=is_clone,
        tests=tests,
        period_doubt=estimator.batch.period_doubt or None,
    )
    outcome.set_retuning(retuning)
    if retuning.period_doubt:  # first, so that it is printed right under the tuning
        outcome.result["warnings"].insert(0, retuning.period_doubt)
    outcome.result["warnings"] += _remarks(estimator, policy) + _wear(retuning.loops) + assumptions(estimator)
    outcome.result["warnings"] += [
        f"The running tuning of {loop.state} is {ROUGH_TUNING}"
        for i, loop in enumerate(retuning.loops)
        if loop.old.tuning and not (estimator.running.is_exact[i] or estimator.blocks[i].running)
    ]
    if not is_clone:
        _mark_if_unsafe_at_its_period(outcome, judge, outcome.policy)
    outcome.evidence = LoopTraces(estimator.rows.whole, None, [], activity=estimator.rows.activity)
    return outcome


def add_replay(outcome: Outcome, judge: Judge, policy: PIDPolicy) -> None:
    """What the policy would have done on the log, and after steps."""
    estimator, loops = judge.estimator, range(judge.estimator.log.count)
    gains = policy.gains(period=estimator.period_for(policy))
    scenario, tunings = estimator.scenario, {"new": gains}
    if judge.baseline.is_recognised.all():
        tunings["old"] = scenario.running
    is_known = not any(is_unknown(estimator, loop) for loop in loops)
    steps = [step_answers(scenario.best, scenario.scan, loop, tunings) for loop in loops] if is_known else []
    step_period = drawn_step(scenario.best, scenario.scan) * estimator.log.clock.period
    rows, replayed = estimator.rows, None if estimator.is_rehearsed else replayed_under(judge.baseline, gains)
    replayed = replayed and replayed.among(rows.kept[estimator.is_replayed], len(rows.whole))
    outcome.evidence = LoopTraces(rows.whole, replayed, steps, step_period, rows.activity)


def add_alternatives(outcome: Outcome, judge: Judge, others: dict[str, Alternative], checks: list[Check]) -> None:
    """Each gets a verdict of its own. `checks` are the log's."""
    assert outcome.retuning is not None
    figures, known = {}, outcome.judgement.verdict.objections
    for name, (gains, trial) in others.items():
        policy, score = policy_with(judge.settings, gains), trial.score(trial.checks + checks)
        policy.origin = outcome.policy.origin.with_verdict(score.verdict.word, score.verdict.objections)
        outcome.alternatives[name] = policy
        _mark_if_unsafe_at_its_period(outcome, judge, policy)
        figures[name] = AlternativeFigures(
            verdict=score.verdict.word,
            objections=[text for text in score.verdict.objections if text not in known],
            improvement=score.improvement,
            loops=_performances(judge, policy, trial.trace),
        )
    outcome.set_retuning(replace(outcome.retuning, alternatives=figures))


def policy_with(settings: LoopSettings, gains: Gains) -> PIDPolicy:
    """These gains, with the log's columns and the user's bounds. Its period is the block's scan, or else a row."""
    estimator, rng = settings.estimator, np.random.default_rng(0)
    period = estimator.scan or estimator.clock.period
    blank = PIDPolicy.for_batch(estimator.batch, rng, bounds=settings.policy.bounds, period=period)
    return blank.with_theta(blank.thetas_of(gains, estimator.log.clock.period))


def _mark_if_unsafe_at_its_period(outcome: Outcome, judge: Judge, policy: Policy) -> None:
    """A tuning for a faster block keeps the row as its period, and code that is called so seldom adds lag."""
    estimator, most = judge.estimator, judge.settings.recipe.max_sensitivity
    if estimator.scan or estimator.scenario.scan == 1 or policy.origin.verdict != "supported":
        return
    assert isinstance(policy, PIDPolicy)
    gains = policy.gains(period=estimator.period_for(policy)).at(None)
    if Spectrum(judge.responses[:1], FINE_DENSITY).robustness(gains).peak.item() > SLOW_CALL_LEEWAY * most:
        row = duration(estimator.clock.period, estimator.clock.unit)
        text = (
            f"The tuning is for a block that scans fast, and would ring if run only every {row}. "
            "Give block.scan before exporting it."
        )
        policy.origin = policy.origin.with_verdict("doubtful", [text])
        if text not in outcome.result["warnings"]:
            outcome.result["warnings"].append(text)


def _performances(judge: Judge, policy: PIDPolicy, trace: Trace | None) -> list[Performance]:
    """One tuning's figures for each loop. With no `trace`, they are those of the running control."""
    estimator, baseline, replay = judge.estimator, judge.baseline, judge.replay
    is_running = trace is None
    is_logged = not baseline.scenario.is_simulated and baseline.scenario.is_as_run.all()
    if trace is None and not is_logged and baseline.is_recognised.all():
        trace = baseline.running_trace
    if trace is None or len(trace.measured) == len(replay.log):
        replay = Replay(replay.log, 0.0)
    errors, travel = replay.error_and_travel(trace or Trace(replay.log.measured, replay.log.actions))
    spectrum = Spectrum(judge.responses[:1], FINE_DENSITY, baseline.scenario.scan)
    gains, row = policy.gains(period=estimator.period_for(policy)), estimator.log.clock.period
    margins, found = spectrum.margins(gains), []
    for i, tuning in enumerate(Tuning(**tuning) for tuning in policy.tunings()):
        own = Performance(
            tuning=tuning,
            numbers=estimator.blocks[i].shown(tuning.Kc, tuning.Ti, tuning.Td, exact=not is_running),
            margins=MarginFigures(**margins[i]._asdict()),
            rms_error=errors[i],
            travel=travel[i],
        )
        if math.isfinite(margins[i].peak_sensitivity) and not is_unknown(estimator, i):
            overshoot, settling, peak = StepBench(judge.responses, baseline.scenario.scan, i).transient(gains)
            own = replace(own, overshoot=overshoot, settling_time=settling and settling * row, load_peak=peak)
        found.append(own)
    return found


def _without_tuning(side: Performance) -> Performance:
    return Performance(tuning=None, margins=None, rms_error=side.rms_error, travel=side.travel)


def _loop_figures(judge: Judge, policy: PIDPolicy, trace: Trace | None) -> list[LoopFigures]:
    estimator, log, schema = judge.estimator, judge.replay.log, judge.estimator.batch.schema
    scenario, units = estimator.scenario, estimator.batch.units
    assert schema is not None
    olds = _performances(judge, policy_with(judge.settings, scenario.running), None)
    news, loops = _performances(judge, policy, trace), []
    for i, (old, new, evidence) in enumerate(zip(olds, news, scenario.evidence, strict=True)):
        if not is_running_known(judge.baseline, i):
            old, new = _without_tuning(old), _without_tuning(new) if trace is None else new
        if is_unknown(estimator, i):
            response, old, new = None, replace(old, margins=None), replace(new, margins=None)
        else:
            sticking = estimator.identified.best.valves[i] if is_sticking(estimator, i) else None
            response = _response_figures(scenario.best.own(i), scenario.best.valves[i], log.clock.period, sticking)
        shares = shares_of(estimator, i)
        loops.append(
            LoopFigures(
                state=schema.state[i],
                setpoint=schema.setpoint[i],
                action=schema.action[i],
                units={name: units[name] for name in (schema.state[i], schema.action[i]) if name in units},
                old=LoggedPerformance(
                    **vars(old), explained=1.0 if estimator.running.is_open[i] and old.tuning else scenario.explained[i]
                ),
                new=new,
                response=response,
                manual_share=shares.get("manual", 0.0),
                saturated_share=shares.get("limit", 0.0),
                excitation=evidence.excitation,
                misfit=evidence.misfit,
                form=estimator.blocks[i].form,
                span=estimator.blocks[i].span,
                action_span=estimator.blocks[i].action_span,
                stretches=shares,
            )
        )
    return loops


def _response_figures(path: Path, valve: Valve, period: float, sticking: Valve | None) -> ResponseFigures:
    slow, fast = path.rates
    lags, resonance = [], None
    if slow.imag:
        resonance = Resonance(period=2 * np.pi * period / abs(slow), damping=slow.real / abs(slow))
    else:
        if not path.is_integrating:
            lags.append(period / slow.real)
        if path.second_lag:
            lags.append(period / fast.real)
    return ResponseFigures(
        gain=None if path.is_integrating else path.gain,
        slope=path.slope / period if path.is_integrating else None,
        lags=lags,
        resonance=resonance,
        dead_time=max(path.delay, 0.0) * period,
        lead=path.lead * period,
        valve_slopes=valve.slopes() if valve.is_curved else None,
        stiction=sticking.band + sticking.trail if sticking else None,
    )


def _remarks(estimator: Counterfactual, policy: PIDPolicy) -> list[str]:
    remarks, logged = [], estimator.log.actions
    if share := (estimator.running.is_manual.any(axis=1) & ~estimator.is_replayed).sum() / len(estimator.rows.whole):
        remarks.append(f"{share:.0%} of the rows were in manual. They show the response, but count in no cost.")
    scenario, log = estimator.scenario, estimator.log
    for i, name in enumerate(policy.schema.action):
        if scenario.may_be_averaged(i) and not log.recordings[i].measured.is_thin and np.ptp(log.actions[:, i]):
            remarks.append(
                "No step shows whether the rows are snapshots or averages, so no derivative is offered. If they are "
                f"averages, they hide noise, and a higher gain will move {name} more than this says."
            )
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


def _wear(loops: list[LoopFigures]) -> list[str]:
    return [
        f"{loop.action} would travel {loop.new.travel / loop.old.travel:.1f} times as far as in the "
        "log. To spare it, raise recipe.move_penalty."
        for loop in loops
        if loop.old.tuning and loop.new.travel > NOTABLE_TRAVEL * loop.old.travel > 0
    ]
