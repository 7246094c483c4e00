"""The recipe, step by step: `retune` finds a PID, and the other two judge a given controller."""

from dataclasses import replace
from typing import Any, NamedTuple

from stitchrl.core.arrays import Array
from stitchrl.data.schema import Schema
from stitchrl.estimators.response.replay import Starter
from stitchrl.policies import PIDPolicy
from stitchrl.tasks.outcome import Judgement, Outcome
from stitchrl.tasks.retune.activity_checks import check_activity, check_service
from stitchrl.tasks.retune.advice import advised_test, in_words
from stitchrl.tasks.retune.alternatives import Alternative, Chooser, smaller_change
from stitchrl.tasks.retune.block_checks import check_block, check_replay, is_running_known
from stitchrl.tasks.retune.checks import AMPLE_EXCITATION, LEAST_SAVING, check_loop, check_plant_kind, is_unknown
from stitchrl.tasks.retune.condition import Condition
from stitchrl.tasks.retune.figures import add_alternatives, add_replay, policy_with, report
from stitchrl.tasks.retune.historian_checks import advise_faster_export, check_historian
from stitchrl.tasks.retune.judging import Judge
from stitchrl.tasks.retune.outer_loop import check_outer_loops
from stitchrl.tasks.retune.result import StepTest
from stitchrl.tasks.retune.settings import LoopSettings
from stitchrl.tasks.retune.tryout import add_tryout
from stitchrl.tasks.retune.tuning import Tuner
from stitchrl.tasks.searching import SEARCH_STREAM, Runner, stream
from stitchrl.tasks.verdict import Check, Grade, Score, fault, has_fault


class _Examined(NamedTuple):
    judge: Judge
    checks: list[Check]
    tests: list[StepTest]  # on the plant, that would show what the log does not
    conditions: list[Condition]


def retune(settings: LoopSettings, seed: int, runner: Runner) -> Outcome:
    runner.progress.plan("Finding the response", "Searching", "Trying gentler and firmer")
    examined = _examine(settings, settings.policy.bounds, runner)
    outcome, is_settled = _search(examined._replace(checks=[*examined.checks]), seed, runner)  # it adds its own
    add_tryout(outcome, examined.judge, examined.checks)
    return _diagnosed(outcome, examined.conditions, outcome.judgement, is_settled)


def _search(examined: _Examined, seed: int, runner: Runner) -> tuple[Outcome, bool]:
    """Also gives whether the log shows the plant, and the best tuning on it saves next to nothing."""
    (judge, checks, tests, _), settings = examined, examined.judge.settings
    if has_fault(checks):
        return _keep_running(judge, checks, tests, seed), False
    *rngs, last_rng = stream(seed, SEARCH_STREAM).spawn(settings.recipe.restarts + 1)
    with runner.progress.phase("Searching"):
        tuner = Tuner(settings, judge.move_penalty, judge.limit, judge.overshoot)
        if not (candidates := tuner.tune(rngs, runner)):
            cause = _always_overshoots(judge) if judge.overshoot and tuner.has_safe_start else _no_safe_tuning(settings)
            return _keep_running(judge, *_with_tests_if_rough(judge, [*checks, cause]), seed), False
        judged = list(zip(candidates, judge.try_tunings([tuned.gains for tuned in candidates]), strict=True))
        tuned, trial = next((pair for pair in judged if pair[1].is_supported), judged[0])
        gains = tuned.gains
        if not (trial.is_supported or has_fault(trial.checks)) and all(one.grade == Grade.MERIT for one in checks):
            gains, trial = smaller_change(gains, judge, tuner) or (gains, trial)
    if has_fault(trial.checks):
        rejections = " ".join(check.reason for check in trial.checks if check.grade == Grade.FAULT)
        is_settled = trial.comparison.improvement < LEAST_SAVING and all(one.grade == Grade.MERIT for one in checks)
        within = " within recipe.max_overshoot" if judge.overshoot else ""
        checks.append(fault(f"The best tuning that was found{within} will not do. {rejections}"))
        if judge.running_overshoot:
            checks.append(fault(judge.running_overshoot))
        checks, tests = _with_tests_if_rough(judge, checks)
        return _keep_running(judge, checks, tests, seed), is_settled and not (tests or judge.running_overshoot)
    with runner.progress.phase("Trying gentler and firmer"):
        chooser = Chooser(Alternative(gains, trial), judge, last_rng, runner)
        others, (gains, trial) = chooser.alternatives(), chooser.best
        policy, own = policy_with(settings, gains), trial.checks + check_outer_loops(judge, gains)
        outcome = report(judge, policy, trial, _with_advice(judge, own + checks), tests, tuned.found, seed)
        add_alternatives(outcome, judge, others, checks)
        add_replay(outcome, judge, policy)
    return outcome, False


def _diagnosed(
    outcome: Outcome, conditions: list[Condition], judgement: Judgement | None = None, is_settled: bool = False
) -> Outcome:
    assert outcome.retuning is not None
    pairs = zip(conditions, outcome.retuning.loops, strict=True)
    loops = [condition.added_to(figures, judgement, is_settled) for condition, figures in pairs]
    outcome.set_retuning(replace(outcome.retuning, loops=loops))
    return outcome


def score_tuning(settings: LoopSettings, seed: int, runner: Runner) -> Outcome:
    """`task=evaluate`, for the PID in the settings."""
    policy = settings.policy
    judge, checks, tests, conditions = _examine(settings, policy.bounds, runner)
    trial = judge.try_tuning(policy.gains(period=settings.estimator.period_for(policy)))
    outcome = report(judge, policy, trial, trial.checks + checks, tests, None, seed)
    add_replay(outcome, judge, policy)
    add_tryout(outcome, judge, checks)
    return _diagnosed(outcome, conditions)


def score_loop_controller(
    settings: LoopSettings, controller: PIDPolicy | Starter, bounds: Any, runner: Runner
) -> Score:
    judge, checks, _, _ = _examine(settings, bounds, runner)
    with runner.progress.phase("Replaying"):
        if isinstance(controller, PIDPolicy):
            trial = judge.try_tuning(controller.gains(period=settings.estimator.period_for(controller)))
        else:
            trial = judge.try_controller(controller)
    return trial.score(trial.checks + checks)


def _examine(settings: LoopSettings, bounds: Any, runner: Runner) -> _Examined:
    """Find the response and check the log."""
    estimator, schema = settings.estimator, settings.estimator.batch.schema
    assert schema is not None
    with runner.progress.phase("Finding the response"):
        judge, checks, advice, tests = Judge(settings, bounds), [], [], []
    conditions = [Condition(judge, schema, loop) for loop in range(estimator.log.count)]
    for loop, limits in enumerate(judge.baseline.limits.T):
        causes = _causes(judge, schema, loop, limits, conditions[loop])
        if has_fault(causes):
            checks += causes
            continue
        checks += [*check_loop(estimator, schema, loop), *causes, *check_activity(estimator, schema, loop)]
        if is_unknown(estimator, loop):
            test = advised_test(estimator, schema, loop, judge.bounds[:, loop])
            tests += [test] if test else []
            advice.append(fault(in_words(test, schema, loop, estimator.clock.unit)))
    if not has_fault(checks):
        checks += check_replay(judge.baseline)
    return _Examined(judge, checks + advice, tests, conditions)


def _causes(judge: Judge, schema: Schema, loop: int, limits: Array, condition: Condition) -> list[Check]:
    """From the columns to the block, up to the first fault. That is the cause of whatever else is wrong."""
    estimator, checks = judge.estimator, condition.check_columns(limits)
    if not has_fault(checks):
        checks += check_service(estimator, schema, loop) + condition.check_valve()
    if not has_fault(checks):
        checks += check_plant_kind(estimator, schema, loop)
    if not has_fault(checks):
        checks += check_historian(estimator, schema, loop)
    return checks if has_fault(checks) else checks + check_block(judge.baseline, schema, loop)


def _with_tests_if_rough(judge: Judge, checks: list[Check]) -> tuple[list[Check], list[StepTest]]:
    """Where the plausible responses lie far apart, it is they that hold the tuning back, and not the plant."""
    estimator, schema, tests = judge.estimator, judge.estimator.batch.schema, []
    assert schema is not None
    for loop, evidence in enumerate(estimator.scenario.evidence):
        is_rough = evidence.excitation < AMPLE_EXCITATION or judge.are_responses_far_apart
        if is_rough and (test := advised_test(estimator, schema, loop, judge.bounds[:, loop])):
            rough = (
                f"The log's steps show how {schema.state[loop]} responds too roughly for any firmer tuning to be safe."
            )
            checks = [fault(rough), *checks, fault(in_words(test, schema, loop, estimator.clock.unit))]
            tests.append(test)
    return checks, tests


def _with_advice(judge: Judge, checks: list[Check]) -> list[Check]:
    estimator, schema = judge.estimator, judge.estimator.batch.schema
    assert schema is not None
    if all(check.grade == Grade.MERIT for check in checks):
        return checks
    return checks + [
        one for loop in range(estimator.log.count) for one in advise_faster_export(estimator, schema, loop)
    ]


def _no_safe_tuning(settings: LoopSettings) -> Check:
    mend = (
        "Check that each action is paired with the right state"
        if settings.estimator.log.count > 1
        else "Log larger steps"
    )
    most = settings.recipe.max_sensitivity
    return fault(
        f"No tuning keeps Ms within {most:g} under every plausible response. {mend}, or raise recipe.max_sensitivity."
    )


def _always_overshoots(judge: Judge) -> Check:
    assert judge.overshoot is not None
    return fault(
        f"No tuning was found that keeps the overshoot within {100 * judge.overshoot.most:g}% under every plausible "
        "response. Raise recipe.max_overshoot, or give a lower block.setpoint_weight if the block has one."
    )


def _keep_running(judge: Judge, checks: list[Check], tests: list[StepTest], seed: int) -> Outcome:
    if all(is_running_known(judge.baseline, loop) for loop in range(judge.estimator.log.count)):
        kept = "Keep the running tuning. The policy is that tuning, as recovered from the log."
    else:
        kept = "Leave the loop as it is. The log does not show its running tuning, so do not deploy the policy."
    policy = policy_with(judge.settings, judge.estimator.scenario.running)
    checks = _with_advice(judge, [*checks, fault(kept)])
    return report(judge, policy, judge.as_logged(), checks, tests, None, seed, is_clone=True)
