"""Exact nearest-neighbour search that skips used rows.

Boxes are in single precision, which is quicker. They and the query are rounded outwards, and a box is passed over
only if it is too far by more than rounding. Points are in double precision, so the search picks a linear scan's row.
"""

import sys
from typing import Any, NamedTuple

import numpy as np

from stitchrl.core import lanes
from stitchrl.core.arrays import Array
from stitchrl.core.jit import compiled, inlined
from stitchrl.core.lanes import (
    WIDTH,
    absolute,
    at_most,
    first_bit,
    first_key_from,
    highest_key,
    larger,
    least,
    load,
    prefetch,
    root,
    splat,
    store,
    store_keys,
)
from stitchrl.estimators.index.tree import BOX_LIMIT, Tree

_ALL = (1 << WIDTH) - 1
_LANE_BITS = WIDTH.bit_length() - 1
ROUNDING, TINY = (
    2.0**-22,
    1e-18,
)  # over twice a float's relative error; and what may be lost where its square underflows
_CACHE_LINE, _MOST_PREFETCHED = 8, 48  # in doubles
_FARTHEST = sys.float_info.max


class Usage(NamedTuple):
    """Which rows one evaluation has used. It serves one thread, and `release` undoes it row by row."""

    closed: Array  # for each node, a bit for each child with no unused row
    current_row: Array  # for each slot, its lowest unused row
    query: Array
    around: Array  # (dim, 2): floats just below and above the query
    keys: Array  # for each level on the search's path, the children's distances as `store_keys` gives them
    unvisited: Array  # and the lowest key that is still to visit


def fresh_usage(tree: Tree) -> Usage:
    return Usage(tree.absent.copy(), tree.first_row.copy(), *_walking_space(tree))


def _walking_space(tree: Tree) -> tuple[Array, Array, Array, Array]:
    levels, dim = len(tree.first_node), tree.points.shape[1]
    return np.empty(dim), np.empty((dim, 2), np.float32), np.empty(levels * WIDTH, np.int32), np.empty(levels, np.int64)


@inlined
def _point_norm(points: Array, leaf: int, query: Array, start: int, stop: int, euclidean: bool) -> Any:
    total = splat(0.0)
    for j in range(start, stop):
        gap = absolute(load(points, leaf * len(query) + j) - splat(query[np.uint64(j)]))
        total = total + (gap * gap if euclidean else gap)
    return root(total) if euclidean else total


@inlined
def _distances(points: Array, leaf: int, query: Array, state_dim: int, euclidean: bool) -> Any:
    """‖x - x'‖ + ‖u - u'‖ from the query to each point of a leaf."""
    states = _point_norm(points, leaf, query, 0, state_dim, euclidean)
    return states + _point_norm(points, leaf, query, state_dim, len(query), euclidean)


@inlined
def _box_norm(boxes: Array, node: int, around: Array, start: int, stop: int, euclidean: bool) -> Any:
    zero = total = splat(np.float32(0))
    for j in range(start, stop):
        block, axis = 2 * (node * len(around) + j), np.uint64(j)
        below, above = load(boxes, block) - splat(around[axis, 1]), splat(around[axis, 0]) - load(boxes, block + 1)
        gap = larger(larger(below, above), zero)
        total = total + (gap * gap if euclidean else gap)
    return root(total) if euclidean else total


@inlined
def _surround(walk: Any) -> None:
    for j in range(len(walk.query)):
        value = min(max(walk.query[j], -BOX_LIMIT), BOX_LIMIT)
        slack = abs(value) * ROUNDING + TINY
        walk.around[j, 0], walk.around[j, 1] = value - slack, value + slack


@inlined
def _next_leaf(tree: Tree, walk: Any, closed: Array, last: int, reach: float, state_dim: int, euclidean: bool) -> int:
    """Goes on from the `last` leaf, or from the root if that is -1, to the next open one within reach; or gives -1.

    The walk is depth first, and takes each node's nearest child first. `walk` is a `Usage` or a `Nearby`.
    """
    top, dim, is_new = len(tree.first_node) - 1, len(walk.query), last < 0
    limit = highest_key(reach * (1 + (dim + 4) * ROUNDING) + TINY)
    level, node = (top, 0) if is_new else (1, last >> _LANE_BITS)
    while True:
        number = tree.first_node[np.uint64(level)] + node
        if is_new:
            box = number - tree.first_node[1]
            gaps = _box_norm(tree.boxes, box, walk.around, 0, state_dim, euclidean)
            store_keys(walk.keys, level, gaps + _box_norm(tree.boxes, box, walk.around, state_dim, dim, euclidean))
        key = first_key_from(walk.keys, level, 0 if is_new else walk.unvisited[np.uint64(level)])
        lane, is_new = key & (WIDTH - 1), False
        if key > limit:
            if level == top:
                return -1
            level, node = level + 1, node >> _LANE_BITS
            continue
        walk.unvisited[np.uint64(level)] = key + 1
        if not np.int64(closed[np.uint64(number)]) >> lane & 1:
            if level == 1:
                return node * WIDTH + lane
            level, node, is_new = level - 1, node * WIDTH + lane, True


@inlined
def nearest(
    tree: Tree, usage: Usage, state_dim: int, euclidean: bool, most_leaves: int, following: Array
) -> tuple[int, float]:
    """The slot of the unused row nearest to `usage.query`, and its distance; -1 if none is finitely far.

    The search is exact unless it is cut short after `most_leaves`. The caller will read `following` at the row.
    """
    best, best_slot, leaf, width = _FARTHEST, -1, -1, following.shape[1]
    _surround(usage)
    while most_leaves > 0 or best_slot < 0:
        leaf = _next_leaf(tree, usage, usage.closed, leaf, best, state_dim, euclidean)
        if leaf < 0:
            break
        prefetch(usage.current_row, leaf * WIDTH)
        distances = _distances(tree.points, leaf, usage.query, state_dim, euclidean)
        rivals = at_most(distances, best) & ~np.int64(usage.closed[leaf])
        if rivals:
            distance = least(distances, rivals)
            rivals &= at_most(distances, distance)
            while rivals:
                slot = leaf * WIDTH + first_bit(rivals)
                rivals &= rivals - 1
                if distance < best or best_slot < 0 or usage.current_row[slot] < usage.current_row[best_slot]:
                    best, best_slot = distance, slot
            # The first find is usually the last, so its row can load while the search makes sure.
            row = np.int64(usage.current_row[best_slot])
            for offset in range(0, min(width, _MOST_PREFETCHED), _CACHE_LINE):
                prefetch(following, row * width + offset)
            prefetch(tree.next_twin, row)
        most_leaves -= 1
    return best_slot, best


@inlined
def take(tree: Tree, usage: Usage, slot: int) -> int:
    """Use up the slot's lowest unused row, and return it."""
    row = usage.current_row[slot]
    usage.current_row[slot] = tree.next_twin[row]
    if tree.next_twin[row] < 0:
        for level in range(len(tree.first_node)):
            number = tree.first_node[level] + slot // WIDTH
            usage.closed[number] |= 1 << (slot % WIDTH)
            if usage.closed[number] != _ALL:
                break
            slot //= WIDTH
    return row


@inlined
def release(tree: Tree, usage: Usage, slot: int) -> None:
    """Undo every `take` of this slot. Call it for all slots taken before the next search."""
    usage.current_row[slot] = tree.first_row[slot]
    for level in range(len(tree.first_node)):
        slot //= WIDTH
        number = tree.first_node[level] + slot
        was_full = usage.closed[number] == _ALL
        usage.closed[number] = tree.absent[number]
        if not was_full:
            break


class Nearby(NamedTuple):
    """The rows that `gather` found, nearest first, and its scratch space."""

    rows: Array
    distances: Array
    leaf_distances: Array
    query: Array
    around: Array
    keys: Array
    unvisited: Array


def fresh_nearby(tree: Tree, count: int) -> Nearby:
    return Nearby(np.zeros(count, np.int64), np.empty(count), np.empty(WIDTH), *_walking_space(tree))


@compiled(lanes)
def gather(tree: Tree, nearby: Nearby, state_dim: int, euclidean: bool, avoid: tuple[int, int]) -> int:
    """Find the rows nearest to `nearby.query` outside range(*avoid), used or not, and say how many there are."""
    wanted, found, reach, leaf = len(nearby.rows), 0, _FARTHEST, -1
    _surround(nearby)
    while True:
        leaf = _next_leaf(tree, nearby, tree.absent, leaf, reach, state_dim, euclidean)
        if leaf < 0:
            return found
        distances = _distances(tree.points, leaf, nearby.query, state_dim, euclidean)
        store(nearby.leaf_distances, 0, distances)
        rivals = at_most(distances, reach) & ~np.int64(tree.absent[leaf])
        while rivals:
            distance, row = nearby.leaf_distances[first_bit(rivals)], tree.first_row[leaf * WIDTH + first_bit(rivals)]
            rivals &= rivals - 1
            while row >= 0 and distance <= reach:
                if not avoid[0] <= row < avoid[1]:
                    place, found = min(found, wanted - 1), min(found + 1, wanted)
                    while place and nearby.distances[place - 1] > distance:
                        nearby.distances[place], nearby.rows[place] = (
                            nearby.distances[place - 1],
                            nearby.rows[place - 1],
                        )
                        place -= 1
                    nearby.distances[place], nearby.rows[place] = distance, row
                    if found == wanted:
                        reach = np.nextafter(nearby.distances[wanted - 1], -1.0)
                row = tree.next_twin[row]


@compiled(lanes)
def gather_each(
    tree: Tree, nearby: Nearby, state_dim: int, euclidean: bool, queries: Array, avoid: Array, rows: Array
) -> None:
    for i in range(len(queries)):
        for j in range(queries.shape[1]):
            nearby.query[j] = queries[i, j]
        gather(tree, nearby, state_dim, euclidean, (avoid[i, 0], avoid[i, 1]))
        for j in range(rows.shape[1]):
            rows[i, j] = nearby.rows[j]
