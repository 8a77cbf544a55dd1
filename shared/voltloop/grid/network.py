"""The linear network at one set of positions: `Y v + C i - B e = 0`, in per unit."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from voltloop.arrays import BoolArray, ComplexArray, FloatArray, SparseMatrix
from voltloop.errors import SolveError
from voltloop.grid.admittance import BASE_VA, AdmittancePattern
from voltloop.grid.elements import BASE_KVA, GROUND, Positions
from voltloop.grid.fixed_point import Factors

__all__ = ["Network"]


class Network:
    """Get one from `Feeder.network`. Arrays are shared: do not write to them.

    `v` are node voltages, `i` the currents that ports draw, and `e` the sources' EMFs.
    `admittance_pu` has the same sparsity pattern at all positions. A de-energised node has an
    identity row, so its voltage is zero as long as its ports draw nothing.
    """

    def __init__(self, pattern: AdmittancePattern, positions: Positions) -> None:
        if len(positions.taps) != len(pattern.regulators):
            raise ValueError(f"{len(positions.taps)} taps for {len(pattern.regulators)} regulators")
        self._pattern = pattern
        self.positions = positions
        self.ports = pattern.ports
        self.regulators = pattern.regulators
        self.energised: BoolArray = pattern.energised(positions.opened)
        self.branch_admittance_pu, self.admittance_pu = pattern.admittance_pu(positions)  # Y
        self.incidence: SparseMatrix = pattern.incidence  # C
        self.across: SparseMatrix = pattern.across  # C', which gives the voltage across ports
        self.source_coupling: SparseMatrix = pattern.source_coupling  # B
        self.source_emf_pu: ComplexArray = pattern.source_emf_pu  # e, as the model gives it

    @cached_property
    def port_energised(self) -> BoolArray:
        energised: BoolArray = np.append(self.energised, True)
        return energised[self.ports.from_node] & energised[self.ports.to_node]

    @cached_property
    def no_load_pu(self) -> ComplexArray:
        """Node voltages when no port draws anything."""
        return self.solve(self.source_coupling @ self.source_emf_pu)

    @cached_property
    def port_impedance_pu(self) -> ComplexArray:
        """Dense `Y^-1 C`: the drop at each node for a unit current at each port."""
        return self.solve(self.incidence.toarray())

    def solve(self, current_pu: ComplexArray) -> ComplexArray:
        """`Y^-1` times injected currents. Cases may be columns."""
        voltage_pu: ComplexArray = self._factor.solve(np.asarray(current_pu, dtype=np.complex128))
        return voltage_pu

    def losses_kw(self, voltage_pu: ComplexArray) -> FloatArray:
        """Real power lost in all branches; one figure for each column."""
        absorbed_pu = voltage_pu.conj() * (self.branch_admittance_pu @ voltage_pu)
        return np.asarray(BASE_KVA * absorbed_pu.real.sum(axis=0))

    def branch_admittance_s(self, branch: int) -> ComplexArray:
        """A branch's primitive admittance at these positions."""
        return self._pattern.branch_admittance_s(branch, self.positions)

    def terminal_currents(self, branch: int, terminal: int = 1) -> SparseMatrix:
        """Rows that turn `v` into amperes into a branch, one for each conductor of a terminal."""
        nodes = self._pattern.branches[branch].nodes
        conductors = nodes.shape[1]
        rows = slice((terminal - 1) * conductors, terminal * conductors)
        real = nodes.ravel() != GROUND
        columns = nodes.ravel()[real]
        amps = self.branch_admittance_s(branch)[rows, real] * self._pattern.base_volts[columns]
        at = (np.repeat(np.arange(conductors), len(columns)), np.tile(columns, conductors))
        return sparse.csr_array((amps.ravel(), at), shape=(conductors, self._pattern.size))

    def tap_currents_pu(self, voltage_pu: ComplexArray) -> ComplexArray:
        """The change of `Y v` for one step up of each regulator, as nodes by regulators."""
        base_volts = np.append(self._pattern.base_volts, 0.0)
        volts = np.append(voltage_pu, 0.0) * base_volts
        change = np.zeros((len(base_volts), len(self.regulators)), dtype=np.complex128)
        for k, (regulator, tap) in enumerate(
            zip(self.regulators, self.positions.taps, strict=True)
        ):
            nodes = self._pattern.branches[regulator.branch].nodes.ravel()
            amps = regulator.admittance_slope_s(tap) @ volts[nodes]
            np.add.at(change[:, k], nodes, amps * base_volts[nodes] / BASE_VA)
        return change[:-1]

    @cached_property
    def factors(self) -> Factors:
        """The LU factors of `Y`, as compiled code reads them."""
        return Factors.of(self._factor)

    @cached_property
    def _factor(self) -> Any:
        return factorise(self.admittance_pu)


def factorise(matrix: SparseMatrix) -> Any:
    """Sparse LU, set up for a feeder's nearly tree-shaped, structurally symmetric matrices."""
    try:
        return splu(
            matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01, relax=1, panel_size=1
        )
    except RuntimeError as error:
        raise SolveError(f"The network's equations have no single solution ({error}).") from None
