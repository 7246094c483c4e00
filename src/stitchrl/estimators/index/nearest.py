"""Exact nearest-neighbour search that skips used rows.

A box's distance is summed in the same order as a point's, and rounding is monotone, so it never exceeds
the distance of a point inside: the search picks the very row that a linear scan picks.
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
    larger,
    least,
    load,
    prefetch,
    root,
    splat,
    store,
)
from stitchrl.estimators.index.tree import Tree

_ALL = (1 << WIDTH) - 1
_FARTHEST = sys.float_info.max


class Usage(NamedTuple):
    """Which rows one evaluation has used. It serves one thread, and `release` undoes it row by row."""

    closed: Array  # for each node, a bit for each child with no unused row
    current_row: Array  # for each slot, its lowest unused row
    query: Array
    gaps: Array  # for each level on the search's path, the distances of the children
    waiting: Array  # and a bit for each child that is still to visit


def fresh_usage(tree: Tree) -> Usage:
    levels = len(tree.first_node)
    return Usage(
        tree.absent.copy(),
        tree.first_row.copy(),
        np.empty(tree.points.shape[1]),
        np.empty(levels * WIDTH),
        np.empty(levels, np.int64),
    )


@inlined
def _norm(values: Array, node: int, query: Array, start: int, stop: int, is_box: bool, euclidean: bool) -> Any:
    total = splat(0.0)
    for j in range(start, stop):
        block, target = node * len(query) + j, splat(query[j])
        if is_box:
            outside = larger(load(values, 2 * block) - target, target - load(values, 2 * block + 1))
            gap = larger(outside, splat(0.0))
        else:
            gap = absolute(load(values, block) - target)
        total = total + (gap * gap if euclidean else gap)
    return root(total) if euclidean else total


@inlined
def _distances(values: Array, node: int, query: Array, state_dim: int, is_box: bool, euclidean: bool) -> Any:
    """‖x - x'‖ + ‖u - u'‖ from the query to each child of a node."""
    states = _norm(values, node, query, 0, state_dim, is_box, euclidean)
    return states + _norm(values, node, query, state_dim, len(query), is_box, euclidean)


@inlined
def nearest(
    tree: Tree, usage: Usage, state_dim: int, euclidean: bool, most_leaves: int, following: Array
) -> tuple[int, float]:
    """The slot of the unused row nearest to `usage.query`, and its distance; -1 if none is finitely far.

    The search is exact unless it is cut short after `most_leaves`. The caller will read `following` at the row.
    """
    best, best_slot = _FARTHEST, -1
    top, leaves = len(tree.first_node) - 1, tree.first_node[1]
    level, node = top, 0
    while True:
        number = tree.first_node[level] + node
        gaps = _distances(tree.boxes, number - leaves, usage.query, state_dim, True, euclidean)
        store(usage.gaps, level, gaps)
        waiting = _ALL & ~np.int64(usage.closed[number])
        while True:
            waiting &= at_most(gaps, best)
            if waiting == 0:
                if level == top:
                    return best_slot, best
                level, node = level + 1, node // WIDTH
                gaps, waiting = load(usage.gaps, level), usage.waiting[level]
                continue
            lane = first_bit(waiting & at_most(gaps, least(gaps, waiting)))
            waiting &= ~(1 << lane)
            child = node * WIDTH + lane
            if level > 1:
                usage.waiting[level] = waiting
                level, node = level - 1, child
                break
            prefetch(usage.current_row, child * WIDTH)
            distances = _distances(tree.points, child, usage.query, state_dim, False, euclidean)
            rivals = at_most(distances, best) & ~np.int64(usage.closed[child])
            if rivals:
                distance = least(distances, rivals)
                rivals &= at_most(distances, distance)
                while rivals:
                    slot = child * WIDTH + first_bit(rivals)
                    rivals &= rivals - 1
                    if distance < best or best_slot < 0 or usage.current_row[slot] < usage.current_row[best_slot]:
                        best, best_slot = distance, slot
                # The first find is usually the last, so its row can load while the search makes sure.
                row = np.int64(usage.current_row[best_slot])
                prefetch(following, row * state_dim)
                prefetch(tree.next_twin, row)
            most_leaves -= 1
            if most_leaves <= 0 and best_slot >= 0:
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
    query: Array
    gaps: Array
    waiting: Array


def fresh_nearby(tree: Tree, count: int) -> Nearby:
    levels = len(tree.first_node)
    search = np.empty(tree.points.shape[1]), np.empty(levels * WIDTH), np.empty(levels, np.int64)
    return Nearby(np.zeros(count, np.int64), np.empty(count), *search)


@compiled(lanes)
def gather(tree: Tree, nearby: Nearby, state_dim: int, euclidean: bool, avoid: tuple[int, int]) -> int:
    """Find the rows nearest to `nearby.query` outside range(*avoid), used or not, and say how many there are."""
    top, leaves, wanted = len(tree.first_node) - 1, tree.first_node[1], len(nearby.rows)
    level, node, found, reach = top, 0, 0, _FARTHEST
    while True:
        number = tree.first_node[level] + node
        gaps = _distances(tree.boxes, number - leaves, nearby.query, state_dim, True, euclidean)
        store(nearby.gaps, level, gaps)
        waiting = _ALL & ~np.int64(tree.absent[number])
        while True:
            waiting &= at_most(gaps, reach)
            if waiting == 0:
                if level == top:
                    return found
                level, node = level + 1, node // WIDTH
                gaps, waiting = load(nearby.gaps, level), nearby.waiting[level]
                continue
            lane = first_bit(waiting & at_most(gaps, least(gaps, waiting)))
            waiting &= ~(1 << lane)
            child = node * WIDTH + lane
            if level > 1:
                nearby.waiting[level] = waiting
                level, node = level - 1, child
                break
            distances = _distances(tree.points, child, nearby.query, state_dim, False, euclidean)
            store(nearby.gaps, 0, distances)
            rivals = at_most(distances, reach) & ~np.int64(tree.absent[child])
            while rivals:
                distance, row = nearby.gaps[first_bit(rivals)], tree.first_row[child * WIDTH + first_bit(rivals)]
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
