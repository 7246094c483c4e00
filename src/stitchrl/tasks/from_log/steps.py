"""The recipe, step by step: `from_log` finds a policy, and `score_controller` judges a given one."""

import copy
from collections.abc import Callable
from typing import Any

from numpy.random import Generator

from stitchrl.core.arrays import Array
from stitchrl.policies import Policy
from stitchrl.search import RiskLimit
from stitchrl.tasks.from_log.checks import Gain, check_coverage, check_gain
from stitchrl.tasks.from_log.choosing import Candidate, Chooser
from stitchrl.tasks.from_log.cloning import final_clone, on_logged_levels, starting_policy
from stitchrl.tasks.from_log.hidden_causes import check_hidden_causes
from stitchrl.tasks.from_log.judging import check_risk, gain_of, report, score_of
from stitchrl.tasks.from_log.restarts import Race, Restart
from stitchrl.tasks.from_log.scoring import Trial
from stitchrl.tasks.from_log.settings import Settings
from stitchrl.tasks.from_log.survey import Survey, survey_log
from stitchrl.tasks.outcome import Outcome
from stitchrl.tasks.searching import SEARCH_STREAM, Runner, stream
from stitchrl.tasks.verdict import Check, Grade, Score, fault, has_fault

AIMING_ERRORS = 2.5  # standard errors: those that the verdict asks for, and as many for the two parts' disagreement
MOST_TIGHTENING = 0.5  # in units of the risk, since a variance cannot be asked to vanish


def from_log(settings: Settings, seed: int, runner: Runner) -> Outcome:
    rngs, far_limit = stream(seed, SEARCH_STREAM).spawn(settings.recipe.restarts), settings.recipe.far_limit
    is_cloned = not isinstance(settings.policies, Policy)
    runner.progress.plan("Checking the log", "Searching", "Choosing")
    with runner.progress.phase("Checking the log"):
        survey = survey_log(settings, seed, rngs)
    best, checks, limit = survey.baseline.clone, survey.checks, _calibrated_limit(settings, survey)

    if not has_fault(checks):
        with runner.progress.phase("Searching"):
            restarts = _search(settings, survey, limit, rngs, runner)
        with runner.progress.phase("Choosing"):
            best, faults = Chooser(survey.held_out, limit, far_limit).choose(restarts, best, survey.baseline.behaviour)
        checks = checks + faults

    if not has_fault(checks):
        gain = _gain(survey, best)
        checks = _check_answer(settings, best, gain) + checks
    if has_fault(checks):
        kept = "a clone of the logged behaviour" if is_cloned else "the one that you started from"
        best = _final_clone(survey) if is_cloned else survey.baseline.clone
        checks = [check for check in checks if check in survey.checks or check.grade == Grade.FAULT]
        checks.append(fault(f"The log cannot support an improvement, so the policy is {kept}."))
        gain = _gain(survey, best)
    score = score_of(survey, best.trial, gain, check_risk(best.trial, limit) + checks)
    outcome = report(settings.estimator.batch, survey, best, gain, score, limit, seed)
    outcome.result["is_clone"] = is_cloned and best.restart is None
    return outcome


def score_controller(
    settings: Settings, controller: Policy | Callable[[], Callable[[Array], Any]], seed: int, runner: Runner
) -> Score:
    """On the rows that `from_log` holds out for this seed. Any but a `Policy` makes fresh functions of the state."""
    runner.progress.plan("Checking the log", "Scoring")
    with runner.progress.phase("Checking the log"):
        survey = survey_log(settings, seed, stream(seed, SEARCH_STREAM).spawn(settings.recipe.restarts))
    search_set, held_out = survey.search_set, survey.held_out
    with runner.progress.phase("Scoring"):
        if isinstance(controller, Policy):
            controller = on_logged_levels(controller, settings.estimator.batch)
            trial = held_out.try_out(controller)
            elsewhere = search_set.follow(controller, held_out.starts, held_out.group)
        else:
            trial = held_out.try_controller(controller)
            elsewhere = search_set.stitcher.follow_controllers(controller, held_out.starts, held_out.group)
    gain, policy = gain_of(survey, trial, elsewhere.returns[0]), controller if isinstance(controller, Policy) else None
    checks = [check_gain(gain), check_coverage(trial.far, settings.recipe.far_limit)]
    if gain.size <= 0:
        checks[0] = fault(checks[0].reason)
    else:
        checks += check_hidden_causes(settings.estimator.batch, policy, gain.backtest_error, gain.saving)
    checks = check_risk(trial, _calibrated_limit(settings, survey)) + checks + survey.checks
    return score_of(survey, trial, gain, checks)


def _final_clone(survey: Survey) -> Candidate:
    clone = final_clone(survey.baseline.clones, survey.search_set.estimator.batch, survey.held_out.estimator.batch)
    return Candidate(clone, survey.held_out.try_out(clone))


def _gain(survey: Survey, candidate: Candidate) -> Gain:
    elsewhere = survey.search_set.follow(candidate.policy, survey.held_out.starts, survey.held_out.group)
    return gain_of(survey, candidate.trial, elsewhere.returns[0])


def _check_answer(settings: Settings, best: Candidate, gain: Gain) -> list[Check]:
    # Under a risk limit an answer may rightly cost more than the log.
    if gain.is_explained_away and not settings.optimiser.limit:
        return [fault("The best policy that was found gains nothing once the estimate's own error is allowed for.")]
    checks = [check_gain(gain), check_coverage(best.trial.far, settings.recipe.far_limit)]
    return checks + check_hidden_causes(settings.estimator.batch, best.policy, gain.backtest_error, gain.saving)


def _calibrated_limit(settings: Settings, survey: Survey) -> RiskLimit | None:
    limit = settings.optimiser.limit
    return limit and limit.calibrated(survey.baseline.clone.trial.returns)


def _tightened(limit: RiskLimit, clone: Trial) -> RiskLimit:
    """Where the search aims, so that its answer keeps the limit on other rows, with their error allowed for."""
    at_clone = copy.copy(limit)
    at_clone.alpha = float(limit.measure(clone.returns))
    share = limit.standard_error(clone.returns, clone.independent) / at_clone.calibrated(clone.returns).unit
    aim = copy.copy(limit)
    aim.alpha -= limit.unit * min(AIMING_ERRORS * share, MOST_TIGHTENING)
    return aim


def _search(
    settings: Settings, survey: Survey, limit: RiskLimit | None, rngs: list[Generator], runner: Runner
) -> list[Restart]:
    clones, rows = survey.baseline.clones, survey.search_set.estimator.batch

    def start_of(number: int) -> Policy:
        return (
            clones[number] if number < len(clones) else starting_policy(settings.policies, number, rows, rngs[number])
        )

    aim = _tightened(limit, survey.baseline.clone.trial) if limit else settings.optimiser.criterion
    optimiser = settings.optimiser._replace(criterion=aim)
    richest = None if isinstance(settings.policies, Policy) else settings.policies[-1]
    return Race(survey.search_set, optimiser, settings.recipe.steps, runner).run(start_of, richest, rngs)
