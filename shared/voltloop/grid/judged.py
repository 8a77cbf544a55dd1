"""The voltages that limits apply to: line to neutral, or line to line where there is none."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import sqrt

import numpy as np
from scipy import sparse

from voltloop.arrays import ComplexArray, FloatArray, IntArray, SparseMatrix
from voltloop.grid.elements import GROUND, Bus

__all__ = ["JudgedVoltages"]

PHASE_NUMBERS = (1, 2, 3)


@dataclass(frozen=True, eq=False)
class JudgedVoltages:
    """Each is `scale * (v[from_node] - v[to_node])`, which is a row of `matrix`.

    Names are `840.1` to ground, `701.1.2` line to line, and `house.1.4` to a neutral wire.
    """

    names: tuple[str, ...]
    buses: tuple[str, ...]
    from_node: IntArray
    to_node: IntArray
    scale: FloatArray
    matrix: SparseMatrix

    @classmethod
    def of(
        cls, buses: Iterable[Bus], grounded: Sequence[bool], neutrals: set[int]
    ) -> "JudgedVoltages":
        rows = [(bus, *pair) for bus in buses for pair in _pairs(bus, grounded, neutrals)]
        from_node = np.array([bus.nodes[a] for bus, a, _, _ in rows], dtype=np.int64)
        to_node = np.array([bus.nodes.get(b, GROUND) for bus, _, b, _ in rows], dtype=np.int64)
        scale = np.array([scale for *_, scale in rows])
        matrix = sparse.diags_array(scale) @ incidence(from_node, to_node, len(grounded)).T
        return cls(
            names=tuple(f"{bus.name}.{a}" + (f".{b}" if b else "") for bus, a, b, _ in rows),
            buses=tuple(bus.name for bus, *_ in rows),
            from_node=from_node,
            to_node=to_node,
            scale=scale,
            matrix=sparse.csr_array(matrix, dtype=np.complex128),
        )

    def __len__(self) -> int:
        return len(self.names)

    def magnitude_pu(self, voltage_pu: ComplexArray) -> FloatArray:
        """The judged magnitudes, from node voltages. Cases may be columns."""
        magnitude: FloatArray = np.abs(self.matrix @ voltage_pu)
        return magnitude


def incidence(from_node: IntArray, to_node: IntArray, node_count: int) -> SparseMatrix:
    """Nodes by pairs: +1 at the first node of each pair, -1 at the second, nothing at ground."""
    nodes = np.concatenate([from_node, to_node])
    pairs = np.tile(np.arange(len(from_node)), 2)
    signs = np.repeat([1.0, -1.0], len(from_node))
    real = nodes != GROUND
    shape = (node_count, len(from_node))
    return sparse.csc_array((signs[real], (nodes[real], pairs[real])), shape=shape)


def _pairs(bus: Bus, grounded: Sequence[bool], neutrals: set[int]) -> list[tuple[int, int, float]]:
    """Node numbers and scale of each judged voltage at a bus; number 0 is ground."""
    phases = sorted(number for number, node in bus.nodes.items() if node not in neutrals)
    wires = sorted(number for number, node in bus.nodes.items() if node in neutrals)
    if all(grounded[bus.nodes[number]] for number in phases):
        return [(number, wires[0] if wires else 0, 1.0) for number in phases]
    following = zip(PHASE_NUMBERS, (2, 3, 1), strict=True)
    return [(a, b, 1 / sqrt(3)) for a, b in following if a in phases and b in phases]
