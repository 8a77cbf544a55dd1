"""Assembly of the admittance matrix, on one sparsity pattern for all positions."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from voltloop.arrays import BoolArray, ComplexArray, FloatArray, IntArray, SparseMatrix
from voltloop.grid.elements import BASE_KVA, GROUND, Branch, Positions, Regulator, Source
from voltloop.grid.judged import incidence
from voltloop.grid.ports import Ports

__all__: list[str] = []

BASE_VA = 1e3 * BASE_KVA
STAR_POINT_LEAK_PU = 1e-9  # keeps Y regular at a node that only ports touch


class AdmittancePattern:
    """Everything about a feeder's matrices that does not depend on positions, in per unit."""

    def __init__(
        self,
        base_volts: FloatArray,
        branches: Sequence[Branch],
        regulators: Sequence[Regulator],
        sources: Sequence[Source],
        ports: Ports,
    ) -> None:
        self.base_volts, self.branches, self.regulators = base_volts, branches, regulators
        self.ports = ports
        self.size = size = len(base_volts)
        self.branch_index = {branch.name: k for k, branch in enumerate(branches)}
        self.incidence = sparse.csr_array(
            incidence(ports.from_node, ports.to_node, size), dtype=np.complex128
        )
        self.across = sparse.csr_array(self.incidence.T)
        self.energised = lru_cache(maxsize=8)(self._find_energised)

        # Every entry of every primitive matrix, in order.
        nodes = [branch.nodes.ravel() for branch in branches]
        none = [np.empty(0, dtype=np.int64)]
        self._rows = np.concatenate(none + [np.repeat(n, len(n)) for n in nodes])
        self._columns = np.concatenate(none + [np.tile(n, len(n)) for n in nodes])
        self._starts = np.cumsum([0] + [len(n) ** 2 for n in nodes])
        self._entries_s = np.concatenate(
            [np.empty(0, dtype=complex)] + [branch.admittance_s.ravel() for branch in branches]
        )
        self._set_sources(sources)
        self._set_pattern()

    def admittance_pu(self, positions: Positions) -> tuple[SparseMatrix, SparseMatrix]:
        """Y of the branches alone, and Y with the sources and an identity row at dead nodes."""
        energised = self.energised(positions.opened)
        live = energised[self._indices] & energised[self._pattern_columns]
        passive = (self._assemble @ self._entries(positions)) * live
        whole = passive + self._fixed * live
        whole[self._diagonal[~energised]] = 1.0
        shape = (self.size, self.size)
        return (
            sparse.csc_array((passive, self._indices, self._indptr), shape=shape),
            sparse.csc_array((whole, self._indices, self._indptr), shape=shape),
        )

    def branch_admittance_s(self, index: int, positions: Positions) -> ComplexArray:
        branch = self.branches[index]
        if branch.name in positions.opened:
            left = branch.open_admittance_s
            return np.zeros_like(branch.admittance_s) if left is None else left
        for regulator, tap in zip(self.regulators, positions.taps, strict=False):
            if regulator.branch == index:
                return regulator.admittance_s(tap)
        return branch.admittance_s

    def _entries(self, positions: Positions) -> ComplexArray:
        entries = self._entries_s.copy()
        changed = [regulator.branch for regulator in self.regulators]
        for index in changed + [self.branch_index[name] for name in positions.opened]:
            span = slice(self._starts[index], self._starts[index + 1])
            entries[span] = self.branch_admittance_s(index, positions).ravel()
        return entries

    def _set_sources(self, sources: Sequence[Source]) -> None:
        self._source_nodes = np.concatenate([source.nodes for source in sources])
        return_nodes = np.concatenate([source.return_nodes for source in sources])
        legs = incidence(self._source_nodes, return_nodes, self.size)
        base_volts = self.base_volts[self._source_nodes]
        thevenin_s = linalg.block_diag(*(source.admittance_s for source in sources))
        thevenin_pu = sparse.csc_array(thevenin_s * np.outer(base_volts, base_volts) / BASE_VA)
        self.source_coupling = sparse.csr_array(legs @ thevenin_pu)
        self.source_emf_pu = np.concatenate([s.emf_volts for s in sources]) / base_volts
        self._source_admittance = sparse.coo_array(self.source_coupling @ legs.T)

    def _set_pattern(self) -> None:
        size, source = self.size, self._source_admittance
        real = np.flatnonzero((self._rows != GROUND) & (self._columns != GROUND))
        rows, columns = self._rows[real], self._columns[real]
        groups = (
            columns * size + rows,
            source.col.astype(np.int64) * size + source.row,
            np.arange(size) * (size + 1),
        )
        keys = np.unique(np.concatenate(groups))
        of_entry, of_source, self._diagonal = (np.searchsorted(keys, group) for group in groups)
        self._pattern_columns, self._indices = (p.astype(np.int32) for p in np.divmod(keys, size))
        self._indptr = np.searchsorted(self._pattern_columns, np.arange(size + 1)).astype(np.int32)

        to_pu = self.base_volts[rows] * self.base_volts[columns] / BASE_VA
        shape = (len(keys), len(self._rows))
        self._assemble = sparse.csr_array((to_pu.astype(complex), (of_entry, real)), shape=shape)
        self._fixed = np.zeros(len(keys), dtype=np.complex128)
        np.add.at(self._fixed, of_source, source.data)
        self._star_points = np.setdiff1d(np.arange(size), np.append(rows, self._source_nodes))
        self._fixed[self._diagonal[self._star_points]] = STAR_POINT_LEAK_PU

    def _find_energised(self, opened: frozenset[str]) -> BoolArray:
        entries = self._entries(Positions((), opened))
        linked = (entries != 0) & (self._rows != GROUND) & (self._columns != GROUND)
        area = connected_areas(self._rows[linked], self._columns[linked], self.size)
        energised = np.isin(area, area[self._source_nodes])
        to_star = np.isin(self.ports.to_node, self._star_points) & energised[self.ports.from_node]
        energised[self.ports.to_node[to_star]] = True
        return energised


def connected_areas(first: IntArray, second: IntArray, size: int) -> IntArray:
    """A label for each of `size` vertices, equal where the pairs join them."""
    links = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(size, size))
    labels: IntArray = connected_components(links, directed=False)[1]
    return labels
