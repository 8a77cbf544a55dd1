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
from voltloop.estimation.kernels import bare_kernel, helper, span
from voltloop.estimation.model import Indices, indices
from voltloop.estimation.quads import (
    add_product,
    add_scaled,
    aligned,
    lane_sum,
    lane_sums,
    load,
    store,
    zero,
)

__all__: list[str] = []


class Pattern(NamedTuple):
    """Where the blocks of a factor are. Row k has the slots `start[k]` to `start[k + 1]`."""

    start: IntArray
    column: IntArray  # of each slot
    updated: IntArray  # the slot that each pair of a row's slots changes, row after row


class Factor(NamedTuple):
    """The blocks, and row by row those of U that are not zero: a solve reads no others."""

    blocks: FloatArray
    start: Indices
    slot: Indices
    column: Indices

    @classmethod
    def on(cls, pattern: Pattern) -> "Factor":
        count = len(pattern.column)
        start, slot, column = (indices(np.zeros(n)) for n in (len(pattern.start), count, count))
        return cls(aligned(4 * count).reshape(-1, 4, 4), start, slot, column)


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
    updated = np.empty(sum(len(row) * (len(row) + 1) // 2 for row in rows), dtype=np.int64)
    _find_updated(start, column, updated)
    return place, Pattern(start, column, updated)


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


@bare_kernel
def _find_updated(start: IntArray, column: IntArray, updated: IntArray) -> None:
    pair = 0
    for k in range(len(start) - 1):
        for a in range(start[k], start[k + 1]):
            updated[pair] = column[a]
            pair += 1
            slot = start[column[a]]
            for b in range(a + 1, start[k + 1]):
                while column[slot] != column[b]:
                    slot += 1
                updated[pair] = slot
                pair += 1


@kernel
def factorise(pattern: Pattern, factor: Factor) -> None:
    """Overwrite K, in `factor.blocks`, with the inverse of D on the diagonal and U above it."""
    start, column, updated = pattern
    blocks, size = factor.blocks, len(start) - 1
    row, work = np.empty((_longest_row(start), 4, 4)), np.empty((8, 4))
    pair = filled = 0
    for k in range(size):
        _invert(blocks, k, work)
        first, last = start[k], start[k + 1]
        for a in range(first, last):
            squares = zero()
            for i in range(4):
                quad = load(blocks, 4 * a + i)
                store(row, 4 * (a - first) + i, quad)
                squares = add_product(squares, quad, quad)
            if lane_sum(squares) != 0.0:
                factor.slot[filled], factor.column[filled] = a, column[a]
                filled += 1
            for i in range(4):
                total = zero()
                for j in range(4):
                    total = add_scaled(total, blocks[k, i, j], load(row, 4 * (a - first) + j))
                store(blocks, 4 * a + i, total)
        factor.start[k + 1] = filled
        for a in range(first, last):
            for b in range(a, last):
                _subtract_transposed_product(blocks, updated[pair], row, a - first, blocks, b)
                pair += 1


@bare_kernel
def solve(factor: Factor, x: FloatArray) -> None:
    """Overwrite the right-hand side, a row of four for each block, with the solution."""
    blocks, start, slot, column = factor
    size = len(start) - 1
    for k in range(size):
        x0, x1, x2, x3 = x[k, 0], x[k, 1], x[k, 2], x[k, 3]
        for a in span(start[k], start[k + 1]):
            total = _combine(load(x, column[a]), -x0, -x1, -x2, -x3, blocks, slot[a])
            store(x, column[a], total)
        store(x, k, _combine(zero(), x0, x1, x2, x3, blocks, k))
    for back in range(size - 1, -1, -1):
        s0 = s1 = s2 = s3 = zero()
        for a in span(start[back], start[back + 1]):
            known, first = load(x, column[a]), 4 * slot[a]
            s0 = add_product(s0, load(blocks, first), known)
            s1 = add_product(s1, load(blocks, first + 1), known)
            s2 = add_product(s2, load(blocks, first + 2), known)
            s3 = add_product(s3, load(blocks, first + 3), known)
        store(x, back, add_scaled(load(x, back), -1.0, lane_sums(s0, s1, s2, s3)))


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
        for quad in range(4 * first, 4 * last):
            store(inverse, quad, zero())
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
def _longest_row(start: IntArray) -> int:
    longest = 1
    for k in range(len(start) - 1):
        longest = max(longest, start[k + 1] - start[k])
    return longest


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
