"""A feeder: its elements, and the network that they make at any positions."""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from voltloop.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from voltloop.errors import InputError, did_you_mean
from voltloop.grid.admittance import AdmittancePattern
from voltloop.grid.elements import Branch, Bus, Device, Positions, Regulator, Source
from voltloop.grid.judged import PHASE_NUMBERS, JudgedVoltages
from voltloop.grid.network import Network
from voltloop.grid.ports import Ports

__all__ = ["Feeder"]

CACHED_NETWORKS = 8
NEUTRAL_BELOW_PU = 0.3


@dataclass(frozen=True, eq=False)
class Feeder:
    """A multi-phase feeder. It never changes: `network(positions)` moves taps and switches."""

    name: str
    frequency_hz: float
    nodes: tuple[str, ...]  # such as "840.1"
    grounded: BoolArray  # false at nodes of a three-wire area, whose voltage to ground floats
    buses: dict[str, Bus]
    branches: tuple[Branch, ...]
    regulators: tuple[Regulator, ...]
    devices: tuple[Device, ...]
    sources: tuple[Source, ...]
    positions: Positions  # as the model's own controls settle them
    warnings: tuple[str, ...] = ()  # what is modelled only roughly
    _networks: OrderedDict[Positions, Network] = field(
        default_factory=OrderedDict, init=False, repr=False
    )
    _lock: threading.Lock = field(default_factory=threading.Lock, init=False, repr=False)

    def network(self, positions: Positions | None = None) -> Network:
        """The network at these positions (by default the model's). Recent ones are kept."""
        positions = positions or self.positions
        with self._lock:
            network = self._networks.pop(positions, None)
            self._networks[positions] = network = network or Network(self._pattern, positions)
            if len(self._networks) > CACHED_NETWORKS:
                self._networks.popitem(last=False)
        return network

    def moved(self, settings: Mapping[str, float], start: Positions | None = None) -> Positions:
        """Positions with some changed by name: a regulator's tap, or 1 closed and 0 open."""
        start = start or self.positions
        taps, opened = list(start.taps), set(start.opened)
        for name, value in settings.items():
            key = name.lower()
            if key in self.regulator_index:
                taps[self.regulator_index[key]] = float(value)
            elif key in self.branch_index and key.startswith(("line.", "capacitor.")):
                (opened.discard if value else opened.add)(key)
            else:
                fix = did_you_mean(key, self.branch_index)
                raise InputError(name, "is not a regulator, line or capacitor of the feeder.", fix)
        return Positions(tuple(taps), frozenset(opened))

    @cached_property
    def node_index(self) -> dict[str, int]:
        return {name: k for k, name in enumerate(self.nodes)}

    @cached_property
    def branch_index(self) -> dict[str, int]:
        return {branch.name: k for k, branch in enumerate(self.branches)}

    @cached_property
    def regulator_index(self) -> dict[str, int]:
        return {regulator.name: k for k, regulator in enumerate(self.regulators)}

    @cached_property
    def device_index(self) -> dict[str, int]:
        return {device.name: k for k, device in enumerate(self.devices)}

    @cached_property
    def node_bus(self) -> tuple[str, ...]:
        """The name of each node's bus."""
        return tuple(name.rpartition(".")[0] for name in self.nodes)

    @cached_property
    def base_volts(self) -> FloatArray:
        """Line-to-neutral base of each node."""
        return np.array([self.buses[bus].base_volts for bus in self.node_bus])

    @cached_property
    def capacitors(self) -> tuple[Branch, ...]:
        """The shunt capacitors. Opening a series capacitor would cut the feeder."""
        return tuple(b for b in self.branches if b.kind == "capacitor" and len(set(b.buses)) == 1)

    @cached_property
    def loads(self) -> tuple[Device, ...]:
        return tuple(device for device in self.devices if device.kind == "load")

    @cached_property
    def inverters(self) -> tuple[Device, ...]:
        """The PV systems: the devices that take setpoints."""
        return tuple(device for device in self.devices if device.kind == "pvsystem")

    @cached_property
    def inverter_devices(self) -> IntArray:
        """Where each of `inverters` stands in `devices`."""
        return np.array([self.device_index[d.name] for d in self.inverters], dtype=np.int64)

    @cached_property
    def ports(self) -> Ports:
        return Ports.of(self.devices, self.base_volts)

    @cached_property
    def demand_kva(self) -> ComplexArray:
        """What each port draws at rated voltage, as the model stands."""
        return self.ports.spread(np.array([d.demand_kva for d in self.devices], dtype=complex))

    @cached_property
    def neutrals(self) -> frozenset[int]:
        """Nodes of neutral wires and star points: numbered above 3, and near ground at no load."""
        no_load_pu = np.abs(self.network().no_load_pu)
        return frozenset(
            node
            for bus in self.buses.values()
            for number, node in bus.nodes.items()
            if number not in PHASE_NUMBERS and no_load_pu[node] < NEUTRAL_BELOW_PU
        )

    @cached_property
    def judged(self) -> JudgedVoltages:
        """The voltages that limits apply to. Source buses and neutrals have none."""
        source_buses = {source.bus for source in self.sources}
        buses = (bus for bus in self.buses.values() if bus.name not in source_buses)
        return JudgedVoltages.of(buses, self.grounded.tolist(), set(self.neutrals))

    def judged_energised(self, positions: Positions | None = None) -> BoolArray:
        """Which of `judged` are connected to a source."""
        return self.network(positions).energised[self.judged.from_node]

    @cached_property
    def fingerprint(self) -> str:
        """Changes when the circuit does, but not with positions or a machine's rounding."""
        at_neutral = {r.name: r.admittance_s(0) for r in self.regulators}
        parts = [*self.nodes]
        for branch in self.branches:
            size_s = np.linalg.norm(at_neutral.get(branch.name, branch.admittance_s))
            parts.append(f"{branch.name} {branch.nodes.tolist()} {size_s:.4g}")
        parts += [f"{d.name} {d.legs} {d.rated_kw:.6g}" for d in self.devices]
        return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:16]

    @cached_property
    def _pattern(self) -> AdmittancePattern:
        return AdmittancePattern(
            self.base_volts, self.branches, self.regulators, self.sources, self.ports
        )
