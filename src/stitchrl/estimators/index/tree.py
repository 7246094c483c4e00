"""Builds the spatial index: a k-d ordering of the distinct points, under a WIDTH-way tree of boxes."""

from typing import NamedTuple

import numpy as np

from stitchrl.core import lanes
from stitchrl.core.arrays import Array, frozen
from stitchrl.core.jit import compiled, inlined
from stitchrl.core.lanes import WIDTH

BOX_LIMIT = 1e17  # boxes and queries are clipped to it, so that no sum of squares overflows a float


class Tree(NamedTuple):
    """Level 0 holds the leaves. Node i of a level has nodes i·WIDTH onwards of the level below.

    A slot (leaf·WIDTH + lane) stands for all rows at one point, so repeated rows cost a search nothing.
    """

    points: Array  # (leaves, dim, WIDTH)
    boxes: Array  # (inner nodes, dim, 2, WIDTH): the low and high corner of each child
    first_node: Array  # the number of each level's first node; the last level is the root
    absent: Array  # for each node, a bit for each lane with no child
    first_row: Array  # for each slot, its lowest row
    next_twin: Array  # for each row, the next row at the same point, or -1


def build_tree(states: Array, actions: Array, scale: Array) -> Tree:
    """Index the points (x, u) / scale."""
    points = np.hstack([states, actions])
    points /= scale
    next_twin = np.full(len(points), -1, np.int32)
    rows = _merge_twins(points, next_twin)
    _arrange(points, rows)

    dim = points.shape[1]
    counts = [len(rows), -(-len(rows) // WIDTH)]  # points, leaves, then each level up to the root
    while len(counts) < 3 or counts[-1] > 1:
        counts.append(-(-counts[-1] // WIDTH))
    first_node = np.cumsum([0, *counts[1:]])
    leaves = _aligned((counts[1], dim, WIDTH))
    _pack(points[: len(rows)], leaves)
    del points
    boxes = _aligned((first_node[-1] - counts[1], dim, 2, WIDTH), np.float32)
    absent = np.zeros(first_node[-1], np.uint16)
    low = high = leaves
    for level, children in enumerate(counts[:-1]):
        absent[first_node[level + 1] - 1] = (1 << WIDTH) - (1 << ((children - 1) % WIDTH + 1))
        if level:
            nodes = boxes[first_node[level] - counts[1] : first_node[level + 1] - counts[1]]
            corners = low.min(axis=2), high.max(axis=2)
            low, high = nodes[:, :, 0], nodes[:, :, 1]
            _pack(_rounded(corners[0], -np.inf), low)
            _pack(_rounded(corners[1], np.inf), high)
            spare = slice((children - 1) % WIDTH + 1, None)  # empty boxes, so that no search tries them
            low[-1, :, spare], high[-1, :, spare] = np.inf, -np.inf
    return Tree(*map(frozen, (leaves, boxes, first_node[:-1], absent, rows, next_twin)))


def _rounded(corners: Array, towards: float) -> Array:
    return np.nextafter(corners.clip(-BOX_LIMIT, BOX_LIMIT).astype(np.float32), np.float32(towards))


def _aligned(shape: tuple[int, ...], dtype: type = np.float64) -> Array:
    """An empty array that starts on a cache line, so that no vector load straddles two."""
    size = int(np.prod(shape))
    buffer: Array = np.empty(size + 16, dtype)
    start = -buffer.ctypes.data % 64 // buffer.itemsize
    return buffer[start : start + size].reshape(shape)


def _pack(rows: Array, blocks: Array) -> None:
    """Lay rows (m, dim) out as (blocks, dim, WIDTH); the last row fills the spare lanes."""
    whole = len(rows) // WIDTH
    blocks[:whole] = rows[: whole * WIDTH].reshape(whole, WIDTH, rows.shape[1]).transpose(0, 2, 1)
    if whole < len(blocks):
        blocks[whole] = rows[np.minimum(np.arange(whole * WIDTH, (whole + 1) * WIDTH), len(rows) - 1)].T


@compiled(allocates=True)
def _merge_twins(points: Array, next_twin: Array) -> Array:
    """Chain equal rows, move the distinct points to the front, and return the first row of each."""
    count, dim = points.shape
    bits = points.view(np.uint64)
    size = 2
    while size < 2 * count:
        size *= 2
    table = np.full(size, -1, np.int32)
    is_first = np.ones(count, np.bool_)
    for row in range(count - 1, -1, -1):
        key = np.uint64(0)
        for j in range(dim):
            key = (key ^ bits[row, j] ^ (bits[row, j] >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
            key ^= key >> np.uint64(29)
        cell = np.int64(key >> np.uint64(1)) & (size - 1)
        while table[cell] >= 0:
            other, j = table[cell], 0
            while j < dim and bits[other, j] == bits[row, j]:
                j += 1
            if j == dim:
                next_twin[row], is_first[other] = other, False
                break
            cell = (cell + 1) & (size - 1)
        table[cell] = row
    rows, distinct = np.empty(count, np.int32), 0
    for row in range(count):
        if is_first[row]:
            rows[distinct] = row
            for j in range(dim):
                points[distinct, j] = points[row, j]
            distinct += 1
    return rows[:distinct]


@compiled(lanes, allocates=True)
def _arrange(points: Array, rows: Array) -> None:
    """Order points and rows so that every aligned run of WIDTH^k of them is a cell of a k-d tree."""
    pending = [(0, len(rows))]
    while pending:
        start, stop = pending.pop()
        if stop - start <= WIDTH:
            continue
        block = WIDTH
        while block * WIDTH < stop - start:
            block *= WIDTH
        middle = start + (-(-(stop - start) // block) + 1) // 2 * block
        _select(points, rows, _widest(points, start, stop), start, stop - 1, middle)
        pending.append((middle, stop))
        pending.append((start, middle))


@inlined
def _widest(points: Array, start: int, stop: int) -> int:
    """The axis of greatest variance, judged on at most about 256 of the points."""
    axis, greatest, stride = 0, -1.0, (stop - start) // 256 | 1
    for j in range(points.shape[1]):
        total, squares, count = 0.0, 0.0, 0
        for i in range(start, stop, stride):
            offset = points[i, j] - points[start, j]
            total, squares, count = total + offset, squares + offset * offset, count + 1
        if squares - total * total / count > greatest:
            axis, greatest = j, squares - total * total / count
    return axis


@inlined
def _select(points: Array, rows: Array, axis: int, left: int, right: int, rank: int) -> None:
    """Hoare's selection: partition [left, right] around position `rank` along `axis`."""
    draw = left + right
    while left < right:
        draw = (draw * 1103515245 + 12345) & 0x7FFFFFFF  # pseudo-random, so sorted logs are no worst case
        pivot = points[left + draw % (right - left + 1), axis]
        i, k = left, right
        while i <= k:
            while points[i, axis] < pivot:
                i += 1
            while points[k, axis] > pivot:
                k -= 1
            if i <= k:
                rows[i], rows[k] = rows[k], rows[i]
                for j in range(points.shape[1]):
                    points[i, j], points[k, j] = points[k, j], points[i, j]
                i, k = i + 1, k - 1
        if k < rank:
            left = i
        if rank < i:
            right = k
