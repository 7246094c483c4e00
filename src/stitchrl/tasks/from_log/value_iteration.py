"""Value iteration over logged states, with one stitched step as its model. A policy that copies it starts a search.

A local search cannot move the boundary between two ways to a goal, such as swinging left and swinging right.
A table of values weighs both ways from every state.
"""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.sparse import csr_array
from scipy.spatial import cKDTree

from stitchrl.core.arrays import Array, evenly, spread
from stitchrl.data import Batch
from stitchrl.estimators.diagnostics.support import principal_axes
from stitchrl.policies import Policy
from stitchrl.tasks.from_log.cloning import Habit
from stitchrl.tasks.from_log.scoring import SearchSet

MOST_NODES, MOST_STEPS = 30_000, 200_000  # states, and pairs of a state and an action: about a second's work
NODES_AN_AXIS = 6  # a coarser table than this is no better a start than a clone
NEIGHBOURS = 4  # nodes that give a next state its value
# A continuous action's options, in standard deviations of what the log tried around its habit. The coarser set serves
# where the finer would make too many combinations.
FINE, COARSE = (-2.0, -1.0, 0.0, 1.0, 2.0), (-1.5, 0.0, 1.5)
MOST_OPTIONS = 27
DRAWS_A_NODE = 4  # for a copy, which draws the nodes by their weights
COPY_STEPS = 2_500  # of a copy's fit, which need not be close, since a search goes on from it
UNVISITED_WEIGHT = 0.3  # of a state that the table's own runs miss, against a mean of 1 for their visits


class Table(NamedTuple):
    states: Array
    actions: Array  # the best at each state
    weights: Array  # how much each state matters to a copy

    def copied_into(self, fresh: Policy, rng: Generator) -> Policy:
        count = min(fresh.clone_rows, DRAWS_A_NODE * len(self.states))
        rows = rng.choice(len(self.states), count, p=self.weights / self.weights.sum())
        fresh.most_fit_steps = min(fresh.most_fit_steps, COPY_STEPS)
        return fresh.cloned(self.states[rows], self.actions[rows])


def solve(search_set: SearchSet, habit: Habit, rng: Generator) -> Table | None:
    """None where the log is too thin for its dimensions."""
    estimator = search_set.estimator
    batch, choices = estimator.batch, _choices(estimator.batch, rng)
    count = min(len(batch), MOST_NODES, MOST_STEPS // len(choices))
    if count < NODES_AN_AXIS ** principal_axes(batch.states):
        return None
    rows = evenly(count, len(batch))
    states = batch.states[rows]
    is_discrete = np.array([levels is not None for levels in batch.levels])
    tried = habit.clone(states)[:, None] + habit.scatter * choices
    options = habit.clone.limited(np.where(is_discrete, choices, tried).reshape(-1, batch.action_dim))
    options = options.clip(*batch.action_range)

    costs, following, ends = search_set.one_step(np.repeat(rows, len(choices)), options)
    scale = spread(batch.states)
    nodes = cKDTree(states / scale)
    moves = _shares(nodes, following / scale, estimator.gamma * ~ends)

    values = np.zeros(count)
    for _ in range(estimator.horizon):
        totals = (costs + moves @ values).reshape(count, -1)
        values = totals.min(axis=1)
    best = np.arange(count) * len(choices) + totals.argmin(axis=1)

    starts = _shares(nodes, search_set.starts / scale, np.ones(len(search_set.starts))).sum(axis=0)
    visits = _visits(moves[best], starts, estimator.horizon)
    stakes = (totals - values[:, None]).mean(axis=1)  # in this order, so that no rounding makes a tie negative
    weights = stakes * (UNVISITED_WEIGHT + visits / visits.mean())
    return Table(states, options[best], weights) if np.isfinite(weights).all() and weights.any() else None


def _choices(batch: Batch, rng: Generator) -> Array:
    """Combinations (options, dim u) of each discrete action's levels and each continuous one's departures."""
    for departures in (FINE, COARSE):
        each = [departures if levels is None else levels for levels in batch.levels]
        if np.prod([len(values) for values in each], dtype=float) <= MOST_OPTIONS:
            return np.array(list(itertools.product(*each)))
    return np.column_stack([rng.permutation(np.resize(values, MOST_OPTIONS)) for values in each])


def _shares(nodes: cKDTree, points: Array, totals: Array) -> csr_array:
    """Spreads each point's total over its nearest nodes, by inverse distance."""
    distances, nearest = nodes.query(points, NEIGHBOURS)
    shares = 1 / (distances + 1e-9)
    shares *= (totals / shares.sum(axis=1))[:, None]
    firsts = NEIGHBOURS * np.arange(len(points) + 1)
    return csr_array((shares.ravel(), nearest.ravel(), firsts), shape=(len(points), nodes.n))


def _visits(moves: csr_array, starts: Array, horizon: int) -> Array:
    """The root of how often runs pass each node, or else the goal, where they all end up, would be all that counts."""
    visits, present, onward = np.zeros(len(starts)), starts, moves.T.tocsr()
    for _ in range(horizon):
        visits += present
        present = onward @ present
    return np.sqrt(visits)
