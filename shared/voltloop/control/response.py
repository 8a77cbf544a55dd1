"""How a feeder responds to its inverters: exactly by power flow, and to first order."""

from dataclasses import dataclass, replace

import numpy as np

from voltloop.arrays import BoolArray, ComplexArray, FloatArray, SparseMatrix
from voltloop.errors import SolveError
from voltloop.grid import (
    BASE_KVA,
    Feeder,
    FeederState,
    Linearisation,
    Positions,
    PowerFlow,
    power_flow,
)

__all__: list[str] = []

FLOW_TOLERANCE_PU = 1e-6
REFRESH_AFTER_PU = 0.01


def inverter_output_kva(feeder: Feeder, state: FeederState) -> ComplexArray:
    """What each inverter produces."""
    return -feeder.ports.total(state.port_kva)[feeder.inverter_devices]


def after_switching(feeder: Feeder, state: FeederState, positions: Positions) -> FeederState:
    """The state to expect once taps and capacitors have moved."""
    rated_kva = Response(feeder, state).rated_kva
    before, after = (
        power_flow(feeder.network(at), rated_kva, source_emf_pu=state.source_emf_pu)
        for at in (state.positions, positions)
    )
    if not after.converged:
        raise SolveError("The feeder has no power flow at the commanded positions.")
    voltage_pu = state.voltage_pu + after.voltage_pu - before.voltage_pu
    return replace(state, positions=positions, voltage_pu=voltage_pu, port_kva=after.port_kva)


class Response:
    """The feeder of one state, with the inverters' output free. Loads follow their models."""

    def __init__(self, feeder: Feeder, state: FeederState) -> None:
        self.feeder, self.state = feeder, state
        self.network = feeder.network(state.positions)
        self.output_kva = inverter_output_kva(feeder, state)
        across_pu = self.network.across @ state.voltage_pu
        self.rated_kva = feeder.ports.rated_kva(state.port_kva, across_pu)
        as_estimated = self.flow(self.output_kva.real, self.output_kva.imag)
        if not as_estimated.converged:
            raise SolveError("The estimated state has no power flow.")
        # The estimator allows for wrong impedances, so it knows the voltages better than the model.
        modelled_pu = feeder.judged.magnitude_pu(as_estimated.voltage_pu)
        self._offset_pu = feeder.judged.magnitude_pu(state.voltage_pu) - modelled_pu

    def judged_pu(self, flow: PowerFlow) -> FloatArray:
        """The judged voltages to expect, with a row for each case of a batch."""
        return self.feeder.judged.magnitude_pu(flow.voltage_pu).T + self._offset_pu

    def flow(self, p_kw: FloatArray, q_kvar: FloatArray) -> PowerFlow:
        """The power flow with another output of the inverters. `q_kvar` may have a row a case."""
        output_kva = (p_kw + 1j * q_kvar).T
        device_kva = np.zeros((len(self.feeder.devices), *output_kva.shape[1:]), dtype=complex)
        device_kva[self.feeder.inverter_devices] = (self.output_kva - output_kva.T).T
        return power_flow(
            self.network,
            (self.rated_kva + self.feeder.ports.spread(device_kva).T).T,
            source_emf_pu=self.state.source_emf_pu,
            start_pu=self.state.voltage_pu,
            tolerance_pu=FLOW_TOLERANCE_PU,
        )


@dataclass(frozen=True, eq=False)
class Sensitivities:
    """Changes for an output of one kVA rating more, with a column for each inverter."""

    around: FeederState
    live: BoolArray  # which of `Feeder.judged` have rows here
    to_kw_pu: FloatArray
    to_kvar_pu: FloatArray
    deviation_hessian: FloatArray  # of the mean squared deviation, in the Vars
    loss_hessian_kw: FloatArray
    _loss_rows_kw: ComplexArray

    @classmethod
    def of(cls, response: Response, rating_kva: FloatArray) -> "Sensitivities":
        feeder, state = response.feeder, response.state
        tangent = Linearisation(response.network, state.voltage_pu, response.rated_kva)
        device_kva = np.zeros((len(feeder.devices), len(rating_kva)), dtype=complex)
        device_kva[feeder.inverter_devices] = -np.diag(rating_kva)
        port_kva = feeder.ports.spread(device_kva)
        by_kw_pu, by_kvar_pu = tangent.to_power(port_kva), tangent.to_power(1j * port_kva)
        live = feeder.judged_energised(state.positions)
        to_kvar_pu = tangent.judged_change_pu(feeder.judged, by_kvar_pu)[live]
        conductance: SparseMatrix = response.network.branch_admittance_pu.real
        return cls(
            around=state,
            live=live,
            to_kw_pu=tangent.judged_change_pu(feeder.judged, by_kw_pu)[live],
            to_kvar_pu=to_kvar_pu,
            deviation_hessian=2 * to_kvar_pu.T @ to_kvar_pu / len(to_kvar_pu),
            loss_hessian_kw=tangent.loss_terms_kw(by_kvar_pu)[1],
            _loss_rows_kw=2 * BASE_KVA * (conductance @ by_kvar_pu).conj(),
        )

    def hold_at(self, state: FeederState) -> bool:
        """Whether a state is near enough to use them again."""
        return state.positions == self.around.positions and bool(
            np.abs(state.voltage_pu - self.around.voltage_pu).max() < REFRESH_AFTER_PU
        )

    def loss_gradient_kw(self, voltage_pu: ComplexArray) -> FloatArray:
        return (voltage_pu @ self._loss_rows_kw).real
