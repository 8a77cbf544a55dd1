"""One synthetic feeder with its sensors, as Voltloop and power-grid-model each describe it."""

import tempfile
from pathlib import Path

import numpy as np
from power_grid_model import PowerGridModel, initialize_array

from voltloop.grid import import_opendss
from voltloop.site import Point, Site

LINE_VOLTS = 12_470.0
PHASE_VOLTS = LINE_VOLTS / np.sqrt(3)
OHMS_PER_KM = {"r1": 0.3, "x1": 0.4, "r0": 0.7, "x0": 1.2}
TOTAL_KW = 5000.0
WORST_DROP_KM = 3.0  # lines are scaled so that the load lies this far out, on average
VOLTAGE_SIGMA_V = 0.002 * PHASE_VOLTS
ANGLE_SIGMA_DEG = np.degrees(0.002)
LOAD_SIGMA = 0.05  # of a phase's rated power
FLOW_SIGMA_KW = 10.0
PHASES = "abc"


class TwinFeeder:
    """A random three-phase tree. Two buses in three have an unbalanced, metered load.

    One bus in ten has a voltage meter and one line in forty a flow meter. All voltage meters are
    PMUs with `phasors`, which suits the peer best; otherwise only the first is.
    """

    def __init__(self, buses, *, phasors, seed=0):
        self._random = random = np.random.default_rng(seed)
        self.buses = buses
        reach = buses // 12
        self.parents = np.array([random.integers(max(0, k - reach), k) for k in range(1, buses)])
        depth = np.zeros(buses)
        for child, parent in enumerate(self.parents, start=1):
            depth[child] = depth[parent] + 1
        self.km = random.uniform(0.5, 1.5, buses - 1) * WORST_DROP_KM / depth.mean()
        self.loaded = np.flatnonzero(np.arange(buses) % 3 > 0)
        self.phase_kw = TOTAL_KW / 3 / len(self.loaded)
        shares = random.uniform(0.5, 1.5, (len(self.loaded), 3))
        self.rated_kva = self.phase_kw * shares * (1 + 0.4j)
        self.voltage_buses = np.arange(0, buses, 10)
        self.pmus = len(self.voltage_buses) if phasors else 1
        self.flow_lines = np.arange(0, buses - 1, 40)
        self.peer = PowerGridModel(self._peer_input(), system_frequency=60.0)

    def site(self, **estimation):
        with tempfile.TemporaryDirectory() as folder:
            (model := Path(folder) / "feeder.dss").write_text(self._opendss())
            feeder = import_opendss(model)
        places = [
            ("v_mag", "bus.b{}", self.voltage_buses, VOLTAGE_SIGMA_V),
            ("v_angle", "bus.b{}", self.voltage_buses[: self.pmus], ANGLE_SIGMA_DEG),
            *((k, "load.b{}{}", self.loaded, LOAD_SIGMA * self.phase_kw) for k in "pq"),
            *((k, "line.l{}", self.flow_lines, FLOW_SIGMA_KW) for k in "pq"),
        ]
        points = [
            Point(f"{kind}.{at.format(k, phase)}.{phase}", kind, at.format(k, phase), phase, sigma)
            for kind, at, numbers, sigma in places
            for k in numbers
            for phase in PHASES
        ]
        return Site.of(feeder, points, estimation=estimation)

    def stream(self, frames):
        """True voltages, Voltloop's readings and the peer's, as loads wander by 1% a frame."""
        random, count = self._random, len(self.loaded)
        own = np.cumsum(random.normal(0, 0.01, (frames, count, 3)), axis=0)
        shared = np.cumsum(random.normal(0, 0.003, (frames, 1, 1)), axis=0)
        kva = self.rated_kva * 0.8 * np.exp(own + shared)
        loads = {"p_specified": 1e3 * kva.real, "q_specified": 1e3 * kva.imag}
        truth = self.peer.calculate_power_flow(
            symmetric=False,
            update_data={"asym_load": loads},
            output_component_types={"node": ["u", "u_angle"], "line": ["p_from", "q_from"]},
        )
        node, line = truth["node"], truth["line"]
        volts = random.normal(node["u"][:, self.voltage_buses], VOLTAGE_SIGMA_V)
        angles = np.full(volts.shape, np.nan)
        true_angles = node["u_angle"][:, self.voltage_buses[: self.pmus]]
        angles[:, : self.pmus] = random.normal(true_angles, np.radians(ANGLE_SIGMA_DEG))
        load_kw = [random.normal(p, LOAD_SIGMA * self.phase_kw) for p in (kva.real, kva.imag)]
        flow_kw = [random.normal(line[k][:, self.flow_lines] / 1e3, FLOW_SIGMA_KW) for k in line]
        columns = (volts, np.degrees(angles[:, : self.pmus]), *load_kw, *flow_kw)
        ours = np.hstack([column.reshape(frames, -1) for column in columns])
        p_w, q_var = (1e3 * np.hstack(pair) for pair in zip(load_kw, flow_kw, strict=True))
        theirs = {
            "asym_voltage_sensor": {"u_measured": volts, "u_angle_measured": angles},
            "asym_power_sensor": {"p_measured": p_w, "q_measured": q_var},
        }
        return node["u"].reshape(frames, -1) / PHASE_VOLTS, ours, theirs

    def node_order(self, site):
        """Where each of the peer's nodes stands among the site's."""
        index = site.feeder.node_index
        return [index[f"b{bus}.{phase}"] for bus in range(self.buses) for phase in (1, 2, 3)]

    def _opendss(self):
        ohms = " ".join(f"{name}={value}" for name, value in OHMS_PER_KM.items())
        lines = [f"new circuit.twin bus1=b0 basekv={LINE_VOLTS / 1e3} mvasc3=1e4 mvasc1=1e4"]
        for k, (parent, km) in enumerate(zip(self.parents, self.km, strict=True)):
            lines.append(f"new line.l{k} bus1=b{parent} bus2=b{k + 1} {ohms} c1=0 c0=0 length={km}")
        for bus, powers in zip(self.loaded, self.rated_kva, strict=True):
            lines += [
                f"new load.b{bus}{phase} bus1=b{bus}.{node} phases=1 kv={PHASE_VOLTS / 1e3} "
                f"kw={kva.real} kvar={kva.imag}"
                for node, (phase, kva) in enumerate(zip(PHASES, powers, strict=True), start=1)
            ]
        return "\n".join([*lines, f"set voltagebases=[{LINE_VOLTS / 1e3}]", "calcv", ""])

    def _peer_input(self):
        data, next_id = {}, 0

        def add(component, count, **columns):
            nonlocal next_id
            data[component] = array = initialize_array("input", component, count)
            array["id"] = next_id + np.arange(count)
            next_id += count
            for name, values in columns.items():
                array[name] = values
            return array["id"]

        add("node", self.buses, u_rated=LINE_VOLTS)
        add("source", 1, node=0, status=1, u_ref=1.0, sk=1e10)
        ohms = {name: value * self.km for name, value in OHMS_PER_KM.items()}
        ends = {"from_node": self.parents, "to_node": np.arange(1, self.buses)}
        rest = dict.fromkeys(("c1", "c0", "tan1", "tan0"), 0) | {"from_status": 1, "to_status": 1}
        lines = add("line", self.buses - 1, **ends, **ohms, **rest)
        loads = add("asym_load", len(self.loaded), node=self.loaded, status=1, type=0)
        add(
            "asym_voltage_sensor",
            len(self.voltage_buses),
            measured_object=self.voltage_buses,
            u_sigma=VOLTAGE_SIGMA_V,
        )
        counts = [len(loads), len(self.flow_lines)]
        sigma_w = 1e3 * np.repeat([LOAD_SIGMA * self.phase_kw, FLOW_SIGMA_KW], counts)[:, None]
        load_terminal, from_terminal = 4, 0
        add(
            "asym_power_sensor",
            sum(counts),
            measured_object=np.append(loads, lines[self.flow_lines]),
            measured_terminal_type=np.repeat([load_terminal, from_terminal], counts),
            p_sigma=sigma_w,
            q_sigma=sigma_w,
        )
        return data
