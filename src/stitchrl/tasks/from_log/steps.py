"""The recipe, step by step: `from_log` finds a policy, and `score_controller` judges a given one."""

import copy
from collections.abc import Callable
from typing import Any

from numpy.random import Generator

from stitchrl.core.arrays import Array
from stitchrl.policies import Policy
from stitchrl.search import RiskLimit
from stitchrl.tasks.from_log.checks import DOUBTFUL_FAR, Gain, check_coverage, check_gain
from stitchrl.tasks.from_log.choosing import Candidate, Chooser
from stitchrl.tasks.from_log.cloning import on_logged_levels
from stitchrl.tasks.from_log.fallback import fall_back
from stitchrl.tasks.from_log.groundwork import Baseline, Groundwork, lay_groundwork
from stitchrl.tasks.from_log.hidden_causes import check_hidden_causes
from stitchrl.tasks.from_log.judging import check_risk, gain_of, gain_of_candidate, report, score_of
from stitchrl.tasks.from_log.restarts import Race, Restart
from stitchrl.tasks.from_log.scoring import Leash, Rollouts
from stitchrl.tasks.from_log.settings import Settings
from stitchrl.tasks.from_log.starts import starts_of
from stitchrl.tasks.outcome import Outcome
from stitchrl.tasks.searching import SEARCH_STREAM, Runner, stream
from stitchrl.tasks.verdict import Check, Grade, Score, fault, has_fault

AIMING_ERRORS = 2.5  # standard errors: those that the verdict asks for, and as many for the two parts' disagreement
MOST_TIGHTENING = 0.5  # in units of the risk, since a variance cannot be asked to vanish


def from_log(settings: Settings, seed: int, runner: Runner) -> Outcome:
    rngs = stream(seed, SEARCH_STREAM).spawn(settings.recipe.restarts)
    is_cloned = not isinstance(settings.policies, Policy)
    runner.progress.plan("Checking the log", "Searching", "Choosing")
    with runner.progress.phase("Checking the log"):
        groundwork = lay_groundwork(settings, seed)
    best, checks, limit = groundwork.baseline.clone, groundwork.checks, _calibrated_limit(settings, groundwork)
    leash = Leash(groundwork.held_out.coverage, settings.recipe.far_limit, best.rollouts.far)

    if not has_fault(checks):
        with runner.progress.phase("Searching"):
            restarts = _search(settings, groundwork, leash, limit, rngs, runner)
        with runner.progress.phase("Choosing"):
            best, faults = Chooser(groundwork.held_out, limit, leash).choose(
                restarts, best, groundwork.baseline.behaviour
            )
        checks = checks + faults

    if not has_fault(checks):
        gain = gain_of_candidate(groundwork, best)
        checks = _check_answer(settings, groundwork, best, gain, leash) + checks
    if has_fault(checks):
        faults = [check for check in checks if check not in groundwork.checks and check.grade == Grade.FAULT]
        best, checks = fall_back(settings, groundwork, best, faults, leash, rngs[0])
        gain = gain_of_candidate(groundwork, best)
    score = score_of(groundwork, best.rollouts, gain, check_risk(best.rollouts, limit) + checks)
    outcome = report(settings.estimator.batch, groundwork, best, gain, score, limit, seed)
    outcome.result["is_clone"] = is_cloned and best.restart is None
    return outcome


def score_controller(
    settings: Settings, controller: Policy | Callable[[], Callable[[Array], Any]], seed: int, runner: Runner
) -> Score:
    """On the rows that `from_log` holds out for this seed. Any but a `Policy` makes fresh functions of the state."""
    runner.progress.plan("Checking the log", "Scoring")
    with runner.progress.phase("Checking the log"):
        groundwork = lay_groundwork(settings, seed)
    search_set, held_out = groundwork.search_set, groundwork.held_out
    with runner.progress.phase("Scoring"):
        if isinstance(controller, Policy):
            controller = on_logged_levels(controller, settings.estimator.batch)
            rollouts = held_out.try_out(controller)
            elsewhere = search_set.follow(controller, held_out.starts, held_out.group)
        else:
            rollouts = held_out.try_controller(controller)
            elsewhere = search_set.stitcher.follow_controllers(controller, held_out.starts, held_out.group)
    gain, policy = (
        gain_of(groundwork, rollouts, elsewhere.returns[0]),
        controller if isinstance(controller, Policy) else None,
    )
    checks = [check_gain(gain), check_coverage(rollouts.far, settings.recipe.far_limit)]
    if gain.size <= 0:
        checks[0] = fault(checks[0].reason)
    elif not has_fault(groundwork.checks):
        checks += check_hidden_causes(settings.estimator.batch, policy, gain.backtest_error, gain.saving)
    checks = check_risk(rollouts, _calibrated_limit(settings, groundwork)) + checks + groundwork.checks
    return score_of(groundwork, rollouts, gain, checks)


def _check_answer(settings: Settings, groundwork: Groundwork, best: Candidate, gain: Gain, leash: Leash) -> list[Check]:
    # Under a risk limit an answer may rightly cost more than the log.
    if gain.is_explained_away and not settings.optimiser.limit:
        return [fault("The best policy that was found saves nothing once the estimate's own error is allowed for.")]
    if not settings.optimiser.limit and _may_be_drift(groundwork.baseline, best, gain):
        return [fault("No policy that the search found is clearly better than a clone of the logged behaviour.")]
    checks = [check_gain(gain), check_coverage(best.rollouts.far, leash.far_limit, best.is_held)]
    return checks + check_hidden_causes(settings.estimator.batch, best.policy, gain.backtest_error, gain.saving)


def _may_be_drift(baseline: Baseline, best: Candidate, gain: Gain) -> bool:
    """Where stitched runs drift off the data, a search finds the estimator's errors before any saving."""
    clone = baseline.clone.rollouts
    if not baseline.habit.is_feedback or (drift := max(clone.far, best.rollouts.far)) <= DOUBTFUL_FAR:
        return False
    if baseline.is_true_copy and clone.far > DOUBTFUL_FAR and not best.is_held:
        return True  # stitching cannot follow even the logged controller, so it says nothing of an unlike one
    lead = min(float(clone.returns.mean() - best.rollouts.returns.mean()), gain.size)
    return lead <= gain.half_width + drift * gain.leftover


def _calibrated_limit(settings: Settings, groundwork: Groundwork) -> RiskLimit | None:
    limit = settings.optimiser.limit
    return limit and limit.calibrated(groundwork.baseline.clone.rollouts.returns)


def _tightened(limit: RiskLimit, clone: Rollouts) -> RiskLimit:
    """Where the search aims, so that its answer keeps the limit on other rows, with their error allowed for."""
    at_clone = copy.copy(limit)
    at_clone.alpha = float(limit.measure(clone.returns))
    share = limit.standard_error(clone.returns, clone.independent) / at_clone.calibrated(clone.returns).unit
    aim = copy.copy(limit)
    aim.alpha -= limit.unit * min(AIMING_ERRORS * share, MOST_TIGHTENING)
    return aim


def _search(
    settings: Settings,
    groundwork: Groundwork,
    leash: Leash,
    limit: RiskLimit | None,
    rngs: list[Generator],
    runner: Runner,
) -> list[Restart]:
    aim = _tightened(limit, groundwork.baseline.clone.rollouts) if limit else settings.optimiser.criterion
    optimiser = settings.optimiser._replace(criterion=aim)
    starts = starts_of(groundwork, settings, rngs)
    return Race(groundwork.search_set, leash, optimiser, settings.recipe.steps, runner).run(starts, rngs)
