"""What a log offers before any policy is searched or scored: rows to score on, a baseline, and its own checks."""

from typing import NamedTuple

from stitchrl.core.arrays import Array
from stitchrl.core.progress import advance
from stitchrl.estimators import Backtest, backtest
from stitchrl.estimators.diagnostics.backtesting import CHOICE_STEPS
from stitchrl.policies import Policy
from stitchrl.tasks.from_log.checks import check_actions, check_size, check_stitching, variation_of
from stitchrl.tasks.from_log.choosing import Candidate
from stitchrl.tasks.from_log.cloning import Habit, clone_behaviour, habit_of
from stitchrl.tasks.from_log.framing import choose_estimator, split
from stitchrl.tasks.from_log.hidden_causes import check_faint_drift, has_memory, refuse_hidden_causes
from stitchrl.tasks.from_log.scoring import HeldOutSet, SearchSet, scoring_sets
from stitchrl.tasks.from_log.settings import Settings
from stitchrl.tasks.searching import POLICY_STREAM, stream
from stitchrl.tasks.verdict import Check, has_fault

HOPELESS_EFFORT = 0.1  # of a backtest, whose figure then decides nothing


class Baseline(NamedTuple):
    behaviour: Array  # the logged behaviour's cost from each held-out start
    clone: Candidate  # the truest of `clones`
    clones: list[Policy]
    habit: Habit
    behaviour_rows: Array  # (starts, T): the rows of the log behind `behaviour`, and -1 after a terminal
    is_true_copy: bool  # whether the logged controller was the habit plus noise, so that the habit tests the stitching

    @property
    def overcharge(self) -> float:
        """How much more the stitched habit costs than the log did. It is the one policy whose true cost is known."""
        return self.is_true_copy * max(0.0, float(self.clone.rollouts.returns.mean() - self.behaviour.mean()))


class Groundwork(NamedTuple):
    search_set: SearchSet
    held_out: HeldOutSet
    baseline: Baseline
    checks: list[Check]
    variation: Array
    backtest: Backtest


def lay_groundwork(settings: Settings, seed: int) -> Groundwork:
    """The cheap checks come first, since a log that fails one needs no fine stitching.

    The shares of progress are rough, and the choice of stitching adds its own.
    """
    batch, given = settings.estimator.batch, settings.given
    parts = split(batch, seed, given.x0)
    checks = check_size(batch)
    clones = clone_behaviour(settings.policies, parts.search, parts.held_out, stream(seed, POLICY_STREAM))
    habit = habit_of(clones, parts.held_out)
    advance(0.2)
    variation = variation_of(batch, habit.clone, parts.held_out)
    checks.append(check_actions(batch, variation, settings.recipe.least_variation))
    is_hopeless = has_fault(checks + refuse_hidden_causes(batch, habit))
    advance(0.02)

    estimator = choose_estimator(settings.estimator, given, parts, is_hopeless)
    search_set, held_out = scoring_sets(estimator, parts, settings.optimiser.limit, given.trajectories, is_hopeless)
    behaviour, clone = held_out.behaviour(batch), Candidate(habit.clone, held_out.try_out(habit.clone))
    # The user's own family or start may be unable to copy the log, and no clone can copy a held or slow action.
    is_true_copy = len(clones) > 1 and habit.is_feedback and not has_memory(batch, habit.clone)
    baseline = Baseline(behaviour.returns[0], clone, clones, habit, behaviour.rows[0], is_true_copy)
    advance(0.1)
    test = backtest(
        estimator, parts.held_out, min(CHOICE_STEPS, estimator.horizon), HOPELESS_EFFORT if is_hopeless else 1
    )
    if not settings.optimiser.limit:  # under a limit, a group is large already
        search_set.allow_for_noise(test)
    # The rough stitching of a hopeless log would only add objections of its own making.
    checks += [] if is_hopeless else check_stitching(batch, test) + check_faint_drift(batch, habit.clone)
    checks += refuse_hidden_causes(batch, habit, test.error)
    return Groundwork(search_set, held_out, baseline, checks, variation, test)
