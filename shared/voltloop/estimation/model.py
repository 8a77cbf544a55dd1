"""The least-squares problem as arrays: minimise `sum w (z - h(x))^2` subject to `A x = 0`.

Every reading and prior is a *row*, and a function of one complex *sum* of products:

    S = sum over its terms of  coefficient * (x[node] - x[reference]) * conj(x[current])
    h = (direction . S,  |S|  or  arg S)  +  gain . x[factor]

where `a . b = Re(conj(a) b)`. A voltage or current is a product with the constant one.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from voltloop.arrays import ComplexArray, FloatArray

__all__: list[str] = []

Indices: TypeAlias = NDArray[np.uint32]  # unsigned, so that kernels skip the test for negatives
Term: TypeAlias = tuple[int, int, int, float]

PART, MAGNITUDE, ANGLE, IDLE = range(4)  # an idle row has no weight and is not even evaluated


def indices(values: ArrayLike) -> Indices:
    return np.array(values, dtype=np.uint32)


class Terms(NamedTuple):
    """Sum k has the terms `start[k]` to `start[k + 1]`; `row_start` and `row` list its rows."""

    start: Indices
    row_start: Indices
    row: Indices
    node: Indices
    reference: Indices
    current: Indices
    coefficient: FloatArray


class Rows(NamedTuple):
    """The last four change from frame to frame. A row of weight zero is absent."""

    sum: Indices
    kind: Indices
    factor: Indices
    direction: ComplexArray
    gain: ComplexArray
    target: FloatArray
    weight: FloatArray


class Constraints(NamedTuple):
    """The entries of A, each in the row of its multiplier's slot."""

    row: Indices
    column: Indices
    value: ComplexArray
    diagonal: FloatArray


class RowBuilder:
    """Collects rows. Those with the same terms share one sum."""

    def __init__(self, no_factor: int) -> None:
        self._no_factor = no_factor
        self._sums: dict[tuple[Term, ...], int] = {}
        self._rows: list[tuple[int, int, int, complex, complex]] = []

    def __len__(self) -> int:
        return len(self._rows)

    def add(
        self,
        terms: list[Term],
        *,
        kind: int = PART,
        direction: complex = 1.0,
        factor: int | None = None,
        gain: complex = 0.0,
    ) -> int:
        total = self._sums.setdefault(tuple(terms), len(self._sums))
        self._rows.append(
            (total, kind, self._no_factor if factor is None else factor, direction, gain)
        )
        return len(self._rows) - 1

    def build(self) -> tuple[Terms, Rows]:
        counts = [len(terms) for terms in self._sums]
        node, reference, current, coefficient = zip(
            *(t for s in self._sums for t in s), strict=True
        )
        total, kind, factor, direction, gain = zip(*self._rows, strict=True)
        terms = Terms(
            indices(np.cumsum([0, *counts])),
            indices(np.cumsum([0, *np.bincount(total)])),
            indices(np.argsort(total, kind="stable")),
            indices(node),
            indices(reference),
            indices(current),
            np.array(coefficient, dtype=float),
        )
        rows = Rows(
            indices(total),
            indices(kind),
            indices(factor),
            np.array(direction, dtype=complex),
            np.array(gain, dtype=complex),
            np.zeros(len(total)),
            np.zeros(len(total)),
        )
        return terms, rows
