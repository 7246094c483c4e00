"""Copies the best run from each start, whichever policy made it, into one fresh policy.

A network that has been searched for long is stiff, and is often good from some starts and stuck from others.
"""

import numpy as np
from numpy.random import Generator

from stitchrl.core.arrays import some
from stitchrl.policies import Policy
from stitchrl.policies.runtime import program_of
from stitchrl.tasks.from_log.scoring import SearchSet

VARIANTS = 24  # of the parents, which all run from each start
REACH = 0.2  # their distance from a parent, which is about that of a search's probes
COPIED_ROWS, FIT_STEPS = 2_500, 300  # a rough copy serves, since a search goes on from it
SAMPLING_SHARE = 0.12  # of a restart's steps, for one generation's variants


class Elite:
    """The cheapest run so far from each of some starts."""

    def __init__(self, search_set: SearchSet, steps: int) -> None:
        self._search_set, horizon = search_set, search_set.estimator.horizon
        self.starts = some(np.unique(search_set.starts, axis=0), int(SAMPLING_SHARE * steps / VARIANTS / horizon))
        self._costs = np.full(len(self.starts), np.inf)
        self._points = np.full((len(self.starts), horizon, len(search_set.stitcher.index.scale)), np.nan)

    def add_variants_of(self, parents: list[Policy], rng: Generator) -> None:
        for number in range(VARIANTS):
            parent = parents[number % len(parents)]
            theta = parent.theta + REACH * rng.standard_normal((1, parent.theta.size))
            paths = self._search_set.stitcher.follow(program_of(parent), theta, self.starts[None], 1)
            (costs,) = self._search_set.guarded(paths)
            is_better = costs < self._costs
            self._costs[is_better], self._points[is_better] = costs[is_better], paths.points[0, is_better]

    def copied_into(self, fresh: Policy, rng: Generator) -> Policy:
        """Early steps are drawn most, since later ones mostly sit at the goal."""
        runs, uniform = rng.integers(len(self.starts), size=COPIED_ROWS), rng.random(COPIED_ROWS)
        lengths = np.isfinite(self._points[..., 0]).sum(axis=1)[runs]
        points = self._points[runs, (lengths * uniform**2).astype(int)][lengths > 0]
        fresh.most_fit_steps = FIT_STEPS
        return fresh.cloned(*np.hsplit(points, [fresh.state_dim])) if len(points) else fresh
