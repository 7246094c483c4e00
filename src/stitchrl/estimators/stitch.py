"""Algorithm 2 of the paper, compiled."""

from typing import NamedTuple

import numpy as np

from stitchrl.core.arrays import Array
from stitchrl.core.jit import compiled
from stitchrl.estimators import lanes, neighbours
from stitchrl.estimators.neighbours import Usage, nearest, release, take
from stitchrl.estimators.tree import Tree
from stitchrl.policies import runtime
from stitchrl.policies.runtime import Program, act_once


class Model(NamedTuple):
    """What a row says happens next, and how distance is measured."""

    costs: Array
    next_states: Array
    terminals: Array
    scale: Array
    euclidean: bool


class Paths(NamedTuple):
    """The stitched trajectories of k policies. Every array starts with the axes (k, p, T)."""

    rows: Array  # -1 after a terminal
    distances: Array
    costs: Array
    points: Array  # the query (x, u) of each step


def empty_paths(policies: int, trajectories: int, horizon: int, dim: int) -> Paths:
    shape = (policies, trajectories, horizon)
    return Paths(np.empty(shape, np.int64), np.empty(shape), np.empty(shape), np.empty((*shape, dim)))


@compiled(lanes, neighbours, runtime, allocates=False)
def stitch(
    tree: Tree,
    usage: Usage,
    model: Model,
    program: Program,
    thetas: Array,
    starts: Array,
    gamma: float,
    slots: Array,
    paths: Paths,
    returns: Array,
) -> None:
    """For each θ, rebuild one trajectory from each start, using no row twice. `slots` is scratch space."""
    state_dim, horizon = starts.shape[1], paths.rows.shape[2]
    for k in range(len(thetas)):
        taken, failed = 0, False
        for i in range(len(starts)):
            total, weight, t = 0.0, 1.0, 0
            for j in range(state_dim):
                paths.points[k, i, 0, j] = starts[i, j]
            while t < horizon and not failed:
                point = paths.points[k, i, t]
                act_once(program, thetas[k], point[:state_dim], point[state_dim:])
                for j in range(len(point)):
                    usage.query[j] = point[j] / model.scale[j]
                    failed |= not np.isfinite(usage.query[j])
                slot, distance = (-1, 0.0) if failed else nearest(tree, usage, state_dim, model.euclidean)
                if slot < 0:
                    failed = True
                    break
                row = take(tree, usage, slot)
                slots[taken] = slot
                taken += 1
                cost = model.costs[row]
                paths.rows[k, i, t], paths.distances[k, i, t], paths.costs[k, i, t] = row, distance, cost
                total += weight * cost
                weight *= gamma
                t += 1
                if t == horizon or model.terminals[row]:
                    break
                for j in range(state_dim):
                    paths.points[k, i, t, j] = model.next_states[row, j]
            for rest in range(t, horizon):
                paths.rows[k, i, rest], paths.distances[k, i, rest], paths.costs[k, i, rest] = -1, 0.0, 0.0
                for j in range(paths.points.shape[3]):
                    paths.points[k, i, rest, j] = np.nan
            returns[k, i] = np.nan if failed else total
        for step in range(taken):
            release(tree, usage, slots[step])
