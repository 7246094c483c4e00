"""`experiment=from_log`: search on two thirds of a log, then choose and judge on the rest."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from stitchrl.core.arrays import Array, evenly, spread
from stitchrl.core.errors import InputError
from stitchrl.data import Batch
from stitchrl.estimators import MFMC, backtest
from stitchrl.estimators.backtesting import CHOICE_STEPS, FEWEST_ROWS, best_in_backtest
from stitchrl.estimators.support import action_variation, alternation, confounding
from stitchrl.search import RiskLimit, SearchResult
from stitchrl.tasks.choosing import Candidate, Chooser
from stitchrl.tasks.framing import gamma_of, horizon_of, starts_of
from stitchrl.tasks.optimise import search_of, standing_still
from stitchrl.tasks.outcome import outcome_of
from stitchrl.tasks.problem import Evidence, Outcome, Problem
from stitchrl.tasks.restarts import Restart, misses, run_restarts, starting_policy
from stitchrl.tasks.trials import Ground, Judge, Trial
from stitchrl.tasks.verdict import Verdict

GROUP, LARGEST_GROUP = 8, 1_000
JUDGED_STEPS = 40_000
LIMIT_STEPS = 1_500  # of one point's trajectories, under a risk limit


def framed(problem: Problem, rows: int) -> MFMC:
    """The problem's estimator, with the horizon and discount that the log implies and that `rows` can carry."""
    estimator, given = copy.copy(problem.estimator), problem.given
    assert isinstance(estimator, MFMC)
    if given.get("horizon") is None:
        estimator.horizon = max(1, min(horizon_of(problem.batch, given.get("gamma")), rows // 3))
    elif estimator.horizon > rows:
        raise InputError(f"estimator.horizon is more than the {rows:,} rows that are held out. Lower it")
    if given.get("gamma") is None:
        estimator.gamma = gamma_of(estimator.horizon)
    if given.get("trajectories") is None:
        estimator.trajectories = max(1, min(estimator.trajectories, len(problem.batch) // estimator.horizon // 4))
    elif estimator.trajectories * estimator.horizon > len(problem.batch):
        raise InputError(f"the batch is too small for estimator.trajectories at horizon {estimator.horizon}. Lower it")
    return estimator


def from_log(problem: Problem) -> Outcome:
    return _Run(problem).outcome()


class _Run:
    def __init__(self, problem: Problem) -> None:
        assert problem.recipe is not None
        self.problem, self.recipe, batch = problem, problem.recipe, problem.batch
        if len(batch) < FEWEST_ROWS:
            raise InputError(f"the log has {len(batch)} transitions, and from_log needs {FEWEST_ROWS}. Log more")
        held_out = batch.held_out(problem.seed)
        self.seen, self.unseen = batch.subset(~held_out), batch.subset(held_out)
        whole = framed(problem, len(self.unseen))
        starts = starts_of(batch, held_out, whole.x0 if problem.system or problem.given.get("x0") is not None else None)
        whole.x0 = np.vstack(starts)
        searching = whole.on(self.seen)
        self.verdict = Verdict()
        self.verdict.weigh_size(batch)
        if whole.mode == "auto":  # slopes take long in many dimensions, and cannot save a log that is too sparse
            is_hopeless = self.verdict.faults
            searching = searching.using("replay", None) if is_hopeless else best_in_backtest(searching, self.unseen)
        judging = searching.on(self.unseen)
        self.limit = problem.criterion if isinstance(problem.criterion, RiskLimit) else None
        self._lay_grounds(searching, judging, starts.search, starts.judge)
        self.rngs = problem.rng.spawn(self.recipe.restarts)
        firsts = self.rngs[: max(1, len(problem.families))]
        self.clones = [starting_policy(problem, number, self.seen, rng) for number, rng in enumerate(firsts)]
        # The simplest clone, unless a richer one is clearly truer.
        errors = [misses(clone, self.unseen).mean() * 1.1**number for number, clone in enumerate(self.clones)]
        self.clone = self.clones[int(np.argmin(errors))]
        self.backtest = backtest(searching, self.unseen, min(CHOICE_STEPS, whole.horizon))
        if self.limit:
            self.limit = self.limit.calibrated(self.judge.try_out(self.clone).returns)

    def _lay_grounds(self, searching: MFMC, judging: MFMC, search_starts: Array, judge_starts: Array) -> None:
        horizon, is_varied = searching.horizon, len(np.unique(judge_starts, axis=0)) >= GROUP
        # Only rows that differ between trajectories can show a risk, or tell two runs from one start apart.
        group = GROUP if is_varied and not self.limit else LARGEST_GROUP
        needed = self.limit.least_trajectories if self.limit else GROUP
        self.ground = Ground(searching, search_starts, group, needed)
        wanted = max(needed, LIMIT_STEPS // horizon) if self.limit else max(2, 200 // horizon)
        self.count = self.problem.given.get("trajectories") or max(2, self.ground.room(wanted))
        judged = max(JUDGED_STEPS // horizon, self.limit.wanted_trajectories if self.limit else 0)
        self.judge = Judge(judging, judge_starts, group, needed, judged, searching)

    def outcome(self) -> Outcome:
        problem, batch, judge, verdict = self.problem, self.problem.batch, self.judge, self.verdict
        variation = action_variation(batch)
        if batch.measured_dim == batch.state_dim:  # with lags a clone just repeats the last action
            unexplained = np.quantile(misses(self.clone, self.unseen), 0.75, axis=0) / spread(batch.actions)
            variation = np.minimum(variation, unexplained)
        verdict.weigh_actions(variation, batch, self.clone.schema.action, self.recipe.least_variation)
        verdict.weigh_confounding(confounding(batch), alternation(batch), self.backtest)
        verdict.weigh_backtest(self.backtest)
        cloned, behaviour = judge.try_out(self.clone), judge.behaviour(batch, self.clone)
        trial, restart = (cloned, None) if verdict.faults else self._improve(cloned, behaviour, verdict)
        gains = behaviour - trial.returns
        if verdict.faults:
            kept = "a clone of the logged behaviour" if problem.families else "the one that you started from"
            verdict.faults.append(f"The log cannot support an improvement, so the policy is {kept}.")
        else:
            verdict.weigh_coverage(trial.far)
            verdict.weigh_gain(float(gains.mean()), judge.half_width(gains), self._disagreement(trial))
        outcome = self._reported(trial, restart)
        if outcome.result["feasible"] is False:
            verdict.doubts.insert(0, "The risk limit is not met on held-out rows.")
        outcome.result |= {
            "verdict": verdict.word,
            "reasons": verdict.reasons,
            "standard_error": judge.standard_error(trial.returns),
            "is_clone": restart is None and bool(problem.families),
            "checks": {
                "cost_ci95": judge.half_width(trial.returns),
                "behaviour_cost": behaviour.mean(),
                "behaviour_ci95": judge.half_width(behaviour),
                "gain": gains.mean(),
                "gain_ci95": judge.half_width(gains),
                "clone_cost": cloned.returns.mean(),
                "far_share": trial.far,
                "action_variation": variation,
                "backtest_steps": self.backtest.steps,
                "backtest_error": self.backtest.error,
                "backtest_rmse": self.backtest.rmse,
                "backtest_baseline_rmse": self.backtest.baseline_rmse,
                "held_out_transitions": len(self.unseen),
            },
        }
        outcome.result["warnings"] += verdict.faults + verdict.doubts + _restlessness(batch, trial)
        sample = batch.points(evenly(min(len(batch), 1500), len(batch)))
        outcome.evidence = Evidence(sample, trial.points[evenly(min(6, judge.count), judge.count)], self.backtest)
        return outcome

    def _improve(self, cloned: Trial, behaviour: Array, verdict: Verdict) -> Candidate:
        """The best policy found, or the clone with the fault that rules the others out."""
        judge, criterion = self.judge, self.limit or self.problem.criterion
        restarts = run_restarts(self.problem, self.ground, criterion, self.count, self.clones, self.rngs)
        chooser = Chooser(judge, self.limit, self.recipe.far_limit)
        candidates = chooser.candidates(restarts)
        farthest = min(candidates, key=lambda candidate: candidate.trial.guarded.mean()).trial.far
        if chosen := chooser.best(candidates):
            trial, restart = chosen
            is_safer = chooser.excess(trial) < chooser.excess(cloned)
            is_better = any(judge.is_likely_less(trial.guarded, rival) for rival in (cloned.guarded, behaviour))
            if is_safer or (is_better and trial.returns.mean() < behaviour.mean()):
                return Candidate(trial, restart)
        if farthest > self.recipe.far_limit:
            verdict.faults.append(f"The policy that looked best leaves the data on {farthest:.0%} of its steps.")
        else:
            verdict.faults.append("No policy that the search found looks better on held-out rows.")
        return Candidate(cloned, None)

    def _disagreement(self, trial: Trial) -> float:
        returns = self.judge.on_other_rows(self.ground, trial.policy)
        return abs(float(returns.mean() - trial.returns.mean()))

    def _reported(self, trial: Trial, restart: Restart | None) -> Outcome:
        estimator = copy.copy(self.judge.estimator)
        estimator.trajectories, estimator.x0 = self.judge.count, self.judge.starts
        settings: dict[str, Any] = {"policy.family": trial.policy.family, "search.trajectories": self.count}
        settings |= {f"algorithm.{name}": value for name, value in (restart.settings if restart else {}).items()}
        problem = replace(
            self.problem, estimator=estimator, policy=trial.policy, settings=self.problem.settings | settings
        )
        found = restart.found if restart else _unsearched(problem, trial)
        return outcome_of(problem, replace(found, theta=trial.policy.theta, returns=trial.returns, limit=self.limit))


def _restlessness(batch: Batch, trial: Trial) -> list[str]:
    """A cost with no term for the action rewards a controller that wears its actuator out."""
    moves = np.abs(np.diff(trial.points[..., batch.state_dim :], axis=1)).reshape(-1, batch.action_dim)
    moves, logged = moves[~np.isnan(moves[:, 0])], np.abs(np.diff(batch.actions, axis=0)).mean(axis=0)
    if len(moves) and (moves.mean(axis=0) > np.maximum(3 * logged, 0.1 * np.ptp(batch.actions, axis=0))).any():
        return ["The policy moves its action far more than the log does. For a calmer one, add the action to the cost."]
    return []


def _unsearched(problem: Problem, trial: Trial) -> SearchResult:
    return search_of(standing_still(problem), lambda thetas, t: np.tile(trial.returns, (len(thetas), 1))).run()
