"""How voltages and losses respond to each device and to the inverters, near some solved cases."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from voltloop.arrays import ComplexArray, FloatArray, IntArray, SparseMatrix
from voltloop.control import InverterRatings
from voltloop.grid import BASE_KVA, GROUND, Feeder, Linearisation, Network
from voltloop.scheduling.cases import Cases, Flows

__all__: list[str] = []

MOST_TANGENTS = 12
MOST_INVERTER_GROUPS = 12
MOST_VOLTAGE_GROUPS = 32
SAMPLED_NODES = 100
TYPICAL_MOVE = 3.0  # steps


@dataclass(frozen=True, eq=False)
class Tangent:
    """Columns are the controls: one step of each device, then the Vars of each inverter group."""

    judged_pu: FloatArray
    loss_gradient_kw: ComplexArray  # the real part of `conj(v)` times this is the gradient at `v`
    loss_hessian_kw: FloatArray


@dataclass(frozen=True, eq=False)
class Tangents:
    """A few exact linearisations. Each case borrows that of the case most like it."""

    each: list[Tangent]
    of_case: IntArray

    @classmethod
    def at(cls, cases: Cases, flows: Flows, group_kvar: FloatArray) -> "Tangents":
        sampled_pu = flows.voltage_pu[:, :: 1 + len(cases.feeder.nodes) // SAMPLED_NODES]
        anchors, of_case = cluster(np.hstack([sampled_pu.real, sampled_pu.imag]), MOST_TANGENTS)
        return cls([tangent_at(cases, flows, case, group_kvar) for case in anchors], of_case)


@dataclass(frozen=True, eq=False)
class Groups:
    """Inverters and voltages that behave alike, so that a search does not grow with the feeder."""

    inverter_kvar: FloatArray  # groups by inverters: each member's Vars when its group is at 1
    voltages: list[IntArray]  # each group's places in `Cases.live`

    @classmethod
    def at(cls, cases: Cases, flows: Flows) -> "Groups":
        ratings = InverterRatings.of(cases.site)
        reach_kvar = np.maximum(ratings.max_injection_kvar, ratings.max_absorption_kvar)
        able = reach_kvar > 0
        alone_kvar = np.diag(reach_kvar)[able]
        slopes_pu = tangent_at(cases, flows, 0, alone_kvar).judged_pu
        of_devices, of_inverters = np.hsplit(slopes_pu, [len(cases.devices)])

        labels = np.arange(len(alone_kvar))
        if len(alone_kvar) > MOST_INVERTER_GROUPS:
            _, labels = cluster((of_inverters / reach_kvar[able]).T, MOST_INVERTER_GROUPS)
        members = (np.unique(labels)[:, None] == labels).astype(float)
        group_kvar = members @ alone_kvar

        courses_pu = flows.judged_pu[:: 1 + len(flows.case) // MOST_TANGENTS].T
        traits = np.hstack([courses_pu, TYPICAL_MOVE * of_devices, of_inverters @ members.T])
        centres, labels = cluster(traits, MOST_VOLTAGE_GROUPS)
        return cls(group_kvar, [np.flatnonzero(labels == k) for k in range(len(centres))])


def tangent_at(cases: Cases, flows: Flows, row: int, group_kvar: FloatArray) -> Tangent:
    """The exact linearisation at one of some flows."""
    feeder, devices = cases.feeder, cases.devices
    network, voltage_pu = cases.network(flows.positions[row]), flows.voltage_pu[row]
    port_kva = cases.port_kva(flows.case[[row]], flows.q_kvar[[row]])[:, 0] * flows.converged[row]
    point = Linearisation(network, voltage_pu, port_kva)

    taps = [feeder.regulator_index[regulator.name] for regulator in devices.regulators]
    drawn_pu = [network.tap_currents_pu(voltage_pu)[:, taps]]
    for capacitor in devices.capacitors:
        rows, columns, entries = _stamp_pu(feeder, capacitor.nodes, capacitor.admittance_s)
        drawn_pu.append(np.zeros((len(voltage_pu), 1), dtype=np.complex128))
        np.add.at(drawn_pu[-1][:, 0], rows, entries * voltage_pu[columns])
    change_pu = np.hstack(
        [
            point.respond(np.hstack(drawn_pu)),
            point.to_power(cases.inverter_port_kva(np.asarray(1j * group_kvar))),
        ]
    )
    gradient_kw = 2 * BASE_KVA * (_line_conductance_pu(feeder, network) @ change_pu)
    return Tangent(
        judged_pu=point.judged_change_pu(feeder.judged, change_pu)[cases.live],
        loss_gradient_kw=gradient_kw,
        loss_hessian_kw=(change_pu.conj().T @ gradient_kw).real,
    )


def cluster(points: FloatArray, most: int) -> tuple[list[int], IntArray]:
    """Centres picked farthest first (Gonzalez), and the centre nearest to each row."""
    centres: list[int] = []
    nearest, distance = np.zeros(len(points), dtype=np.int64), np.full(len(points), np.inf)
    while len(centres) < most and distance.max(initial=0.0) > 0:
        centres.append(int(distance.argmax()))
        to_centre = np.square(points - points[centres[-1]]).sum(axis=1)
        nearest[to_centre < distance] = len(centres) - 1
        distance = np.minimum(distance, to_centre)
    return centres, nearest


def _line_conductance_pu(feeder: Feeder, network: Network) -> SparseMatrix:
    """Without the regulators, whose share is small and means nothing at any other tap."""
    conductance = network.branch_admittance_pu.real
    stamps = [
        _stamp_pu(feeder, feeder.branches[r.branch].nodes, network.branch_admittance_s(r.branch))
        for r in feeder.regulators
    ]
    if not stamps:
        return conductance
    rows, columns, entries = map(np.concatenate, zip(*stamps, strict=True))
    live = network.energised[rows]
    return conductance - sparse.csc_array((entries.real * live, (rows, columns)), conductance.shape)


def _stamp_pu(
    feeder: Feeder, terminals: IntArray, admittance_s: ComplexArray
) -> tuple[IntArray, IntArray, ComplexArray]:
    """The rows, columns and entries that one branch adds to Y."""
    nodes = terminals.ravel()
    first, second = np.nonzero(np.outer(nodes != GROUND, nodes != GROUND))
    rows, columns = nodes[first], nodes[second]
    to_pu = feeder.base_volts[rows] * feeder.base_volts[columns] / (1e3 * BASE_KVA)
    return rows, columns, admittance_s[first, second] * to_pu
