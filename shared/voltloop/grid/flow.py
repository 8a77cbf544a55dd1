"""Unbalanced power flow, for one case or a batch."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from voltloop.arrays import BoolArray, ComplexArray, FloatArray
from voltloop.errors import SolveError
from voltloop.grid.elements import BASE_KVA
from voltloop.grid.linearisation import Linearisation
from voltloop.grid.network import Network

__all__ = ["PowerFlow", "power_flow"]

MAX_ITERATIONS = 60
MAX_NEWTON_ITERATIONS = 20
MAX_NEWTON_STEP_PU = 0.2
MAX_NEWTON_FAILURES = 2  # a batch of impossible cases must not take seconds to say so
DENSE_UP_TO_PORTS = 300
CASES_AT_ONCE = 256  # keeps the working arrays in the processor's cache


@dataclass(frozen=True, eq=False)
class PowerFlow:
    """A solved power flow. Arrays have a column for each case if the demand had."""

    network: Network
    voltage_pu: ComplexArray
    port_current_pu: ComplexArray
    converged: BoolArray

    @cached_property
    def port_kva(self) -> ComplexArray:
        """What each port really draws."""
        across_pu: ComplexArray = self.network.across @ self.voltage_pu
        return BASE_KVA * across_pu * self.port_current_pu.conj()

    @cached_property
    def losses_kw(self) -> FloatArray:
        return self.network.losses_kw(self.voltage_pu)


def power_flow(
    network: Network,
    port_kva: ComplexArray,
    *,
    voltage_dependent: bool = True,
    source_emf_pu: ComplexArray | None = None,
    start_pu: ComplexArray | None = None,
    tolerance_pu: float = 1e-9,
) -> PowerFlow:
    """Solve `i = conj(s / C'v)`, `v = Y^-1 (B e - C i)` by fixed point, on one factorisation.

    `port_kva` is each port's demand, negative for production, with a column for each case of a
    batch. If `voltage_dependent`, it is the demand at rated voltage and each device follows its
    load model; otherwise it is constant power. `source_emf_pu` and `start_pu` (node voltages)
    may be one for all cases or have a column each. Newton's method takes over a case that the
    fixed point cannot solve. Check `converged`: nothing is raised.
    """
    demand_kva = _columns(port_kva) * network.port_energised[:, None]
    shape = (len(network.energised), demand_kva.shape[1])
    no_load_pu = network.no_load_pu
    if source_emf_pu is not None:
        no_load_pu = network.solve(network.source_coupling @ source_emf_pu)
    start_pu = np.broadcast_to(_columns(no_load_pu if start_pu is None else start_pu), shape)
    no_load_pu = np.broadcast_to(_columns(no_load_pu), shape)

    solver = _Solver(network, voltage_dependent, tolerance_pu, shape[1])
    voltage_pu = np.empty(shape, dtype=np.complex128)
    current_pu = np.empty_like(demand_kva)
    converged = np.empty(shape[1], dtype=bool)
    failures = 0
    with np.errstate(all="ignore"):
        for first in range(0, shape[1], CASES_AT_ONCE):
            some = slice(first, first + CASES_AT_ONCE)
            voltage_pu[:, some], current_pu[:, some], converged[some] = solver.fixed_point(
                demand_kva[:, some], no_load_pu[:, some], start_pu[:, some]
            )
        for case in np.flatnonzero(~converged):
            solved = solver.newton(demand_kva[:, case], no_load_pu[:, case])
            if solved:
                (voltage_pu[:, case], current_pu[:, case]), converged[case] = solved, True
            elif (failures := failures + 1) >= MAX_NEWTON_FAILURES:
                break
    if np.ndim(port_kva) == 1:
        return PowerFlow(network, voltage_pu[:, 0], current_pu[:, 0], converged[0])
    return PowerFlow(network, voltage_pu, current_pu, converged)


class _Solver:
    def __init__(
        self, network: Network, voltage_dependent: bool, tolerance_pu: float, cases: int
    ) -> None:
        self.network, self.voltage_dependent = network, voltage_dependent
        self.tolerance_pu = tolerance_pu
        self.drop: Callable[[ComplexArray], ComplexArray]
        self.port_drop: Callable[[ComplexArray], ComplexArray]
        if len(network.ports) <= min(DENSE_UP_TO_PORTS, 4 * cases):
            self.drop = network.port_impedance_pu.__matmul__
            self.port_drop = (network.across @ network.port_impedance_pu).__matmul__
        else:
            self.drop = lambda current: network.solve(network.incidence @ current)
            self.port_drop = lambda current: network.across @ self.drop(current)

    def fixed_point(
        self, demand_kva: ComplexArray, no_load_pu: ComplexArray, start_pu: ComplexArray
    ) -> tuple[ComplexArray, ComplexArray, BoolArray]:
        open_circuit_pu = self.network.across @ no_load_pu
        across_pu = self.network.across @ start_pu
        across_pu = np.where(across_pu == 0, open_circuit_pu, across_pu)  # dead in the start
        for _ in range(MAX_ITERATIONS):
            current_pu = self.current_pu(demand_kva, across_pu)
            previous_pu, across_pu = across_pu, open_circuit_pu - self.port_drop(current_pu)
            change_pu = np.abs(across_pu - previous_pu).max(axis=0, initial=0.0)
            if not (change_pu >= self.tolerance_pu).any():
                break
        return no_load_pu - self.drop(current_pu), current_pu, change_pu < self.tolerance_pu

    def newton(
        self, demand_kva: ComplexArray, no_load_pu: ComplexArray
    ) -> tuple[ComplexArray, ComplexArray] | None:
        network, voltage_pu = self.network, no_load_pu
        for _ in range(MAX_NEWTON_ITERATIONS):
            try:
                tangent = Linearisation(
                    network, voltage_pu, demand_kva, voltage_dependent=self.voltage_dependent
                )
            except SolveError:
                return None
            mismatch_pu = network.admittance_pu @ (voltage_pu - no_load_pu)
            step_pu = tangent.respond(mismatch_pu + network.incidence @ tangent.port_current_pu)
            size_pu = np.abs(step_pu).max()
            if not np.isfinite(size_pu):
                return None
            voltage_pu = voltage_pu + step_pu * min(1.0, MAX_NEWTON_STEP_PU / size_pu)
            if size_pu**2 < 0.01 * self.tolerance_pu:  # the error left is about the step squared
                return voltage_pu, self.current_pu(demand_kva, network.across @ voltage_pu)
        return None

    def current_pu(self, demand_kva: ComplexArray, across_pu: ComplexArray) -> ComplexArray:
        if self.voltage_dependent:
            demand_kva = self.network.ports.drawn_kva(demand_kva, across_pu)
        current_pu = np.zeros(demand_kva.shape, dtype=np.complex128)
        np.divide(demand_kva, BASE_KVA * across_pu, out=current_pu, where=demand_kva != 0)
        return np.conj(current_pu, out=current_pu)


def _columns(values: ComplexArray) -> ComplexArray:
    values = np.asarray(values, dtype=np.complex128)
    return values[:, None] if values.ndim == 1 else values
