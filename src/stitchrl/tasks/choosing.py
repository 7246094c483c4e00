"""Picks one policy from what the restarts put forward."""

from typing import NamedTuple

from stitchrl.search import RiskLimit
from stitchrl.tasks.restarts import Restart
from stitchrl.tasks.trials import Judge, Trial

BISECTIONS = 6


class Candidate(NamedTuple):
    trial: Trial
    restart: Restart | None


class Chooser:
    def __init__(self, judge: Judge, limit: RiskLimit | None, far_limit: float) -> None:
        self.judge, self.limit, self.far_limit = judge, limit, far_limit

    def excess(self, trial: Trial) -> float:
        return max(0.0, float(self.limit.measure(trial.returns)) - self.limit.alpha) if self.limit else 0.0

    def candidates(self, restarts: list[Restart]) -> list[Candidate]:
        """Each answer, and the way to it wherever the answer may go too far."""
        found = []
        for restart in restarts:
            trials = [self.judge.try_out(restart.answer)]
            if self.limit or trials[0].far > self.far_limit:
                trials += map(self.judge.try_out, restart.waypoints(12 if self.limit else 8))
            found += [Candidate(trial, restart) for trial in [*trials, *self._at_the_limit(trials)]]
        return found

    def _at_the_limit(self, trials: list[Trial]) -> list[Trial]:
        """Between the cheapest policy within the risk limit and a cheaper one just past it."""
        inside = min((t for t in trials if not self.excess(t)), key=lambda t: t.guarded.mean(), default=None)
        if inside is None or not (cheaper := [t for t in trials if t.guarded.mean() < inside.guarded.mean()]):
            return []
        outside = min(cheaper, key=self.excess)
        for _ in range(BISECTIONS):
            middle = self.judge.try_out(inside.policy.with_theta((inside.policy.theta + outside.policy.theta) / 2))
            inside, outside = (inside, middle) if self.excess(middle) else (middle, outside)
        return [inside]

    def best(self, candidates: list[Candidate]) -> Candidate | None:
        """Of those that the log covers, the cheapest within the risk limit, or else the safest.

        A smaller family wins what is nearly a tie.
        """
        covered = [candidate for candidate in candidates if candidate.trial.far <= self.far_limit]
        if not (ranked := sorted(covered, key=lambda c: (self.excess(c.trial), c.trial.guarded.mean()))):
            return None
        best, simplest = ranked[0].trial, min(ranked, key=lambda candidate: candidate.trial.policy.theta.size)
        is_close = all(
            gaps.mean() <= max(self.judge.standard_error(gaps), 0.01 * best.returns.std())
            for gaps in (simplest.trial.guarded - best.guarded, simplest.trial.returns - best.returns)
        )
        return simplest if is_close and self.excess(simplest.trial) <= self.excess(best) else ranked[0]
