"""The rows that stand for what is believed of devices, sources and branches, and their sigmas."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from voltloop.arrays import BoolArray, FloatArray, IntArray
from voltloop.compiled import kernel
from voltloop.estimation.layout import Layout
from voltloop.estimation.model import RowBuilder, Rows, Term
from voltloop.estimation.priors import ALL_LINES, FIXED, GROUP_COUNT, LINE, Beliefs
from voltloop.grid import BASE_KVA, Network
from voltloop.site import Site

__all__: list[str] = []

LEAST_SIGMA_PU = 1e-7
REFERENCE_ANGLE_SIGMA = 1e-6  # radians; the first source defines the angles
OTHER_SOURCE_ANGLE_SIGMA = 0.1
SURE_TAP_SIGMA = 0.01  # steps. Not zero, so that the residual can test the position.
SURE_CAPACITOR_SIGMA = 0.002
COMMON_IMPEDANCE_SHARE = 0.5

MEMORY_FRAMES = 300
DEFAULT_REDUNDANCY = 2.0  # how much evidence the settings' sigmas count as
SCALE_RANGE = (0.1, 10.0)
LOOSENING = 3.0


class PriorRows:
    """A row's variance is `(sigma * scale[group])^2 + allowance`.

    The scales are variance components: each group's squared residuals over its redundancy, with
    fading memory. An allowance lets one device stray far, for as long as it does.
    """

    def __init__(self, site: Site, layout: Layout, builder: RowBuilder) -> None:
        self._layout, self._builder = layout, builder
        self.first = len(builder)
        self._fixed: list[tuple[int, float, float, int]] = []  # row, target, sigma, group
        self._add_devices()
        self._add_sources(site)
        self._add_branches(site)
        for slot in (layout.load_factor, layout.sun_factor):
            for direction in (1.0, 1j):
                self._add_fixed([self._plain(slot)], 1.0, direction=direction)
        self.sigma = np.ones(len(builder))
        self.group = np.full(len(builder), FIXED)
        self.allowance = np.zeros(len(builder))
        self._live = np.ones(len(builder), dtype=bool)
        self.evidence = np.zeros((2, GROUP_COUNT))
        self.scale = np.ones(GROUP_COUNT)
        self.loosened = False

    def attach(self, rows: Rows) -> None:
        """Fill in what never changes."""
        self._rows = rows
        for row, target, sigma, group in self._fixed:
            rows.target[row], self.sigma[row], self.group[row] = target, sigma, group

    def believe(self, beliefs: Beliefs) -> None:
        rows, totals = self._rows, self.totals
        turned_pu = beliefs.mean * beliefs.direction.conj() / BASE_KVA
        rows.direction[totals] = np.outer(beliefs.direction, (1, 1j)).ravel()
        rows.target[totals] = turned_pu.view(np.float64)
        rows.gain[totals] = (beliefs.common * (-1 / BASE_KVA, -1j / BASE_KVA)).ravel()
        self.sigma[totals] = beliefs.sigma[:, :2].ravel() / BASE_KVA
        self.group[totals] = beliefs.group[:, :2].ravel()
        self.sigma[self._contrasts] = beliefs.sigma[self._contrast_device, 2] / BASE_KVA
        self.group[self._contrasts] = beliefs.group[self._contrast_device, 2]
        self.weigh()

    def energise(self, network: Network) -> None:
        """Drop the priors of devices that have no supply."""
        live = np.zeros(len(self._layout.feeder.devices), dtype=bool)
        live[network.ports.device[network.port_energised]] = True
        self._live[self.totals] = np.repeat(live, 2)
        self._live[self._contrasts] = live[self._contrast_device]

    def weigh(self) -> None:
        scale = self.scale
        if self.loosened:
            scale = np.maximum(LOOSENING * scale, 1.0)
            scale[FIXED] = 1.0
        _weigh(
            self.first, self.sigma, self.group, scale, self.allowance, self._live, self._rows.weight
        )

    def learn(self, settled: FloatArray, redundancy: FloatArray) -> bool:
        """Take in one frame's residuals. Returns whether the scales have changed."""
        return _learn(
            self.first,
            self.sigma,
            self.group,
            self.allowance,
            settled,
            redundancy * self._live,
            self.evidence,
            self.scale,
        )

    def withdraw_allowances(self, settled: FloatArray) -> None:
        """End the allowance of each device that is back within its usual spread."""
        self.allowance[np.abs(settled) < 2.0 * self.sigma * self.scale[self.group]] = 0.0

    def _add_devices(self) -> None:
        layout, builder, feeder = self._layout, self._builder, self._layout.feeder
        ports = feeder.ports
        slots = (layout.node[ports.from_node], layout.node[ports.to_node], layout.port)
        products = iter(zip(*(part.tolist() for part in slots), strict=True))
        legs = [[next(products) for _ in device.legs] for device in feeder.devices]
        factors = {"load": layout.load_factor, "pvsystem": layout.sun_factor}
        for device, own in zip(feeder.devices, legs, strict=True):
            for _ in range(2):
                builder.add([(*leg, 1.0) for leg in own], factor=factors.get(device.kind))
        self.totals = slice(self.first, len(builder))
        """Two rows for each device: along its usual direction in the P-Q plane, and across it."""
        owners = []
        for device_index, own in enumerate(legs):
            for terms in _contrasts(own):
                builder.add(terms)
                builder.add(terms, direction=1j)
                owners += [device_index] * 2
        self._contrasts = slice(self.totals.stop, len(builder))
        self._contrast_device = np.array(owners, dtype=np.int64)

    def _add_sources(self, site: Site) -> None:
        settings, slots = site.settings.estimation, iter(self._layout.emf.tolist())
        for k, source in enumerate(site.feeder.sources):
            phases = [self._plain(next(slots))[:3] for _ in source.nodes]
            mean = [(*phase, 1.0 / len(phases)) for phase in phases]
            self._add_fixed(mean, settings.source_sigma_pu, target=1.0)
            angle_sigma = OTHER_SOURCE_ANGLE_SIGMA if k else REFERENCE_ANGLE_SIGMA
            self._add_fixed(mean, angle_sigma, direction=1j)
            for terms in _contrasts(phases):
                for direction in (1.0, 1j):
                    self._add_fixed(terms, settings.source_unbalance_pu, direction=direction)

    def _add_branches(self, site: Site) -> None:
        layout, feeder = self._layout, site.feeder
        slots = layout.parameter.tolist()
        sure = [SURE_TAP_SIGMA] * len(feeder.regulators) + [SURE_CAPACITOR_SIGMA] * len(
            feeder.capacitors
        )
        self.positions = slice(len(self._builder), len(self._builder) + len(sure))
        """A row for each regulator, then for each capacitor."""
        for slot, sigma in zip(slots, sure, strict=False):
            self._add_fixed([self._plain(slot)], sigma)
        sigma = site.settings.estimation.impedance_sigma
        for slot in slots[len(sure) :]:
            row = self._builder.add([self._plain(slot)], factor=layout.line_factor, gain=-1.0)
            self._fixed.append((row, 0.0, sigma, LINE))
        row = self._builder.add([self._plain(layout.line_factor)])
        self._fixed.append(
            (row, 0.0, COMMON_IMPEDANCE_SHARE * sigma or 1.0, ALL_LINES if sigma else FIXED)
        )

    def _add_fixed(
        self, terms: list[Term], sigma: float, *, target: float = 0.0, direction: complex = 1.0
    ) -> None:
        self._fixed.append((self._builder.add(terms, direction=direction), target, sigma, FIXED))

    def _plain(self, slot: int) -> Term:
        return slot, self._layout.zero, self._layout.one, 1.0


def _contrasts(parts: Sequence[tuple[int, int, int]]) -> Iterator[list[Term]]:
    """Helmert's orthonormal differences: with the sum, they span all the parts."""
    for k in range(1, len(parts)):
        unit = 1.0 / math.sqrt(k * (k + 1))
        yield [*((*part, unit) for part in parts[:k]), (*parts[k], -k * unit)]


@kernel
def _weigh(
    first: int,
    sigma: FloatArray,
    group: IntArray,
    scale: FloatArray,
    allowance: FloatArray,
    live: BoolArray,
    weight: FloatArray,
) -> None:
    for r in range(first, len(weight)):
        variance = max(sigma[r] * scale[group[r]], LEAST_SIGMA_PU) ** 2 + allowance[r]
        weight[r] = 1.0 / variance if live[r] else 0.0


@kernel
def _learn(
    first: int,
    sigma: FloatArray,
    group: IntArray,
    allowance: FloatArray,
    settled: FloatArray,
    redundancy: FloatArray,
    evidence: FloatArray,
    scale: FloatArray,
) -> bool:
    for g in range(GROUP_COUNT):
        evidence[0, g] *= 1.0 - 1.0 / MEMORY_FRAMES
        evidence[1, g] *= 1.0 - 1.0 / MEMORY_FRAMES
    for r in range(first, len(sigma)):
        if group[r] != FIXED and redundancy[r] > 0.0:
            share = 1.0 / (1.0 + allowance[r] / (sigma[r] * scale[group[r]]) ** 2)
            evidence[0, group[r]] += (share * settled[r] / sigma[r]) ** 2
            evidence[1, group[r]] += share * redundancy[r]
    changed = False
    for g in range(FIXED + 1, GROUP_COUNT):
        ratio = (evidence[0, g] + DEFAULT_REDUNDANCY) / (evidence[1, g] + DEFAULT_REDUNDANCY)
        wanted = min(max(math.sqrt(ratio), SCALE_RANGE[0]), SCALE_RANGE[1])
        if abs(wanted / scale[g] - 1.0) > 0.05:
            scale[g], changed = wanted, True
    return changed
