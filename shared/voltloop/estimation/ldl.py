"""Sparse `K = U' D U` in 4x4 blocks, for a symmetric indefinite K, and its selected inverse.

Blocks are numbered in the order of elimination, and pivoting stays inside a block. A matrix is
one array of blocks: the diagonal ones first, then those above it, row by row.
"""

from collections.abc import Iterable, Mapping, Sequence
from heapq import heapify, heappop, heappush
from typing import NamedTuple

import numpy as np

from voltloop.arrays import FloatArray, IntArray
from voltloop.compiled import kernel
from voltloop.estimation.kernels import bare_kernel, helper
from voltloop.estimation.quads import add_product, add_scaled, lane_sum, load, store, zero

__all__: list[str] = []


class Pattern(NamedTuple):
    """Where the blocks of a factor are. Row k has the slots `start[k]` to `start[k + 1]`."""

    start: IntArray
    column: IntArray  # of each slot
    updated: IntArray  # the slot that each pair of a row's slots changes, row after row


def plan(
    cliques: Iterable[Sequence[int]], rank: Sequence[int], after: Mapping[int, Sequence[int]]
) -> tuple[IntArray, Pattern]:
    """Each block's place in the elimination, and the pattern of the factor in that numbering.

    The blocks of a clique are all coupled. Lower ranks go first, by minimum degree within a rank;
    a key of `after` also waits for the blocks that it lists.
    """
    neighbours: list[set[int]] = [set() for _ in rank]
    for clique in cliques:
        for block in clique:
            neighbours[block].update(clique)
    for block, around in enumerate(neighbours):
        around.discard(block)
    order = _minimum_degree(neighbours, rank, after)
    place = np.argsort(order)
    places = place.tolist()
    rows = [sorted(places[other] for other in neighbours[block]) for block in order]
    start = len(order) + np.cumsum([0, *map(len, rows)])
    column = np.array([*range(len(order)), *(c for row in rows for c in row)], dtype=np.int64)
    return place, Pattern(start, column, _updated_slots(start, column))


def _minimum_degree(
    neighbours: list[set[int]], rank: Sequence[int], after: Mapping[int, Sequence[int]]
) -> list[int]:
    """The order. Each set of neighbours is left as it was when its block was eliminated."""
    queue = [(rank[block], len(around), block) for block, around in enumerate(neighbours)]
    heapify(queue)
    order: list[int] = []
    done = [False] * len(rank)
    while queue:
        _, degree, block = heappop(queue)
        around = neighbours[block]
        if done[block] or degree != len(around) or not all(done[b] for b in after.get(block, ())):
            continue
        done[block] = True
        order.append(block)
        for other in around:
            theirs = neighbours[other]
            theirs |= around
            theirs -= {block, other}
            heappush(queue, (rank[other], len(theirs), other))
    return order


@kernel
def _updated_slots(start: IntArray, column: IntArray) -> IntArray:
    degree = start[1:] - start[:-1]
    updated = np.empty((degree * (degree + 1) // 2).sum(), dtype=np.int64)
    pair = 0
    for k in range(len(degree)):
        for a in range(start[k], start[k + 1]):
            updated[pair] = column[a]
            pair += 1
            slot = start[column[a]]
            for b in range(a + 1, start[k + 1]):
                while column[slot] != column[b]:
                    slot += 1
                updated[pair] = slot
                pair += 1
    return updated


@kernel
def factorise(pattern: Pattern, blocks: FloatArray) -> None:
    """Overwrite K with the inverse of D, on the diagonal, and with U above it."""
    start, _, updated = pattern
    row = np.empty((max(1, (start[1:] - start[:-1]).max()), 4, 4))
    work = np.empty((8, 4))
    pair = 0
    for k in range(len(start) - 1):
        _invert(blocks, k, work)
        first, last = start[k], start[k + 1]
        for a in range(first, last):
            for i in range(4):
                store(row, 4 * (a - first) + i, load(blocks, 4 * a + i))
            for i in range(4):
                total = zero()
                for j in range(4):
                    total = add_scaled(total, blocks[k, i, j], load(row, 4 * (a - first) + j))
                store(blocks, 4 * a + i, total)
        for a in range(first, last):
            for b in range(a, last):
                _subtract_transposed_product(blocks, updated[pair], row, a - first, blocks, b)
                pair += 1


@bare_kernel
def solve(pattern: Pattern, factor: FloatArray, x: FloatArray) -> None:
    """Overwrite the right-hand side, a row of four for each block, with the solution."""
    start, column, _ = pattern
    size = len(start) - 1
    for k in range(size):
        x0, x1, x2, x3 = x[k, 0], x[k, 1], x[k, 2], x[k, 3]
        for a in range(start[k], start[k + 1]):
            store(x, column[a], _combine(load(x, column[a]), -x0, -x1, -x2, -x3, factor, a))
        store(x, k, _combine(zero(), x0, x1, x2, x3, factor, k))
    for k in range(size - 1, -1, -1):
        s0 = s1 = s2 = s3 = zero()
        for a in range(start[k + 1] - 1, start[k] - 1, -1):
            known = load(x, column[a])
            s0 = add_product(s0, load(factor, 4 * a), known)
            s1 = add_product(s1, load(factor, 4 * a + 1), known)
            s2 = add_product(s2, load(factor, 4 * a + 2), known)
            s3 = add_product(s3, load(factor, 4 * a + 3), known)
        x[k, 0] -= lane_sum(s0)
        x[k, 1] -= lane_sum(s1)
        x[k, 2] -= lane_sum(s2)
        x[k, 3] -= lane_sum(s3)


@kernel
def select_inverse(pattern: Pattern, factor: FloatArray, inverse: FloatArray) -> None:
    """The blocks of `Z = K^-1` on the pattern (Takahashi): `Z = D^-1 U'^-1 + (I - U) Z`."""
    start, _, updated = pattern
    flipped = np.empty((2, 4, 4))
    end = len(updated)
    for k in range(len(start) - 2, -1, -1):
        first, last = start[k], start[k + 1]
        end -= (last - first) * (last - first + 1) // 2
        pair = end
        inverse[first:last] = 0.0
        for a in range(first, last):
            for b in range(a, last):
                _subtract_product(inverse, b, factor, a, inverse, updated[pair])
                if b > a:
                    _transpose(flipped, 0, inverse, updated[pair])
                    _subtract_product(inverse, a, factor, b, flipped, 0)
                pair += 1
        for i in range(4):
            store(inverse, 4 * k + i, load(factor, 4 * k + i))
        for a in range(first, last):
            _transpose(flipped, 0, inverse, a)
            _subtract_product(inverse, k, factor, a, flipped, 0)


@helper
def _combine(
    total: object, c0: float, c1: float, c2: float, c3: float, m: FloatArray, k: int
) -> object:
    """`total` plus a combination of the rows of block k."""
    total = add_scaled(add_scaled(total, c0, load(m, 4 * k)), c1, load(m, 4 * k + 1))
    return add_scaled(add_scaled(total, c2, load(m, 4 * k + 2)), c3, load(m, 4 * k + 3))


@helper
def _subtract_product(c: FloatArray, k: int, a: FloatArray, m: int, b: FloatArray, n: int) -> None:
    """`c[k] -= a[m] b[n]`."""
    for i in range(4):
        total = load(c, 4 * k + i)
        for j in range(4):
            total = add_scaled(total, -a[m, i, j], load(b, 4 * n + j))
        store(c, 4 * k + i, total)


@helper
def _subtract_transposed_product(
    c: FloatArray, k: int, a: FloatArray, m: int, b: FloatArray, n: int
) -> None:
    """`c[k] -= a[m]' b[n]`."""
    for i in range(4):
        total = load(c, 4 * k + i)
        for j in range(4):
            total = add_scaled(total, -a[m, j, i], load(b, 4 * n + j))
        store(c, 4 * k + i, total)


@helper
def _transpose(c: FloatArray, k: int, a: FloatArray, m: int) -> None:
    for i in range(4):
        for j in range(4):
            c[k, i, j] = a[m, j, i]


@helper
def _invert(blocks: FloatArray, k: int, work: FloatArray) -> None:
    """Invert a symmetric block in place by Gauss-Jordan elimination with row pivoting."""
    for i in range(4):
        store(work, i, load(blocks, 4 * k + i))
        store(work, 4 + i, zero())
        work[4 + i, i] = 1.0
    for j in range(4):
        best = j
        for i in range(j + 1, 4):
            if abs(work[i, j]) > abs(work[best, j]):
                best = i
        scale = 1.0 / work[best, j]
        left = add_scaled(zero(), scale, load(work, best))
        right = add_scaled(zero(), scale, load(work, 4 + best))
        store(work, best, load(work, j))
        store(work, 4 + best, load(work, 4 + j))
        for i in range(4):
            multiple = -work[i, j]
            store(work, i, add_scaled(load(work, i), multiple, left))
            store(work, 4 + i, add_scaled(load(work, 4 + i), multiple, right))
        store(work, j, left)
        store(work, 4 + j, right)
    for i in range(4):
        for j in range(4):
            blocks[k, i, j] = 0.5 * (work[4 + i, j] + work[4 + j, i])
