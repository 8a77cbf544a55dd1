"""Training the zones' estimators."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from voltloop.arrays import FloatArray, IntArray
from voltloop.grid import Feeder
from voltloop.learning.descent import Descent
from voltloop.learning.inputs import Inputs
from voltloop.learning.layers import Perceptron
from voltloop.learning.places import Places
from voltloop.learning.regression import principal_axes, ridge, unexplained, whitening
from voltloop.learning.scenarios import Cases
from voltloop.learning.screen import Screen
from voltloop.learning.selection import at_most, is_line_switch, needed, readable_points
from voltloop.learning.variances import Variances
from voltloop.learning.zone import Zone
from voltloop.learning.zoning import Area, divide, neighbours
from voltloop.site import Site

__all__: list[str] = []

NEURONS = 32
AXES = 24  # of the loads' errors, and of the voltages', that the hidden layer is trained on
MOST_OWN_POINTS = 200
MOST_CANDIDATES = 100
# Squared errors of loads and of voltages that will do, as multiples of the least that there can be.
NEAR_NEIGHBOURS = (1.03, 1.3)  # with all the neighbours' points
NEAR_CENTRAL = (1.1, 2.0)  # with all points: past this, a zone reads from further away too
WELL_MEASURED = 0.1  # a load whose P is read with a sigma below this part of its rating


@dataclass(frozen=True, eq=False)
class Targets:
    """A zone's loads and nodes, by their places in the feeder."""

    feeder: Feeder
    devices: IntArray
    nodes: IntArray

    @classmethod
    def named(cls, feeder: Feeder, loads: Sequence[str], nodes: Sequence[str]) -> "Targets":
        devices = np.array([feeder.device_index[name] for name in loads], dtype=np.int64)
        return cls(feeder, devices, np.array([feeder.node_index[n] for n in nodes], dtype=np.int64))

    def loads(self, cases: Cases) -> FloatArray:
        """Each load's P, and then each one's Q."""
        kva = self.feeder.ports.total(cases.port_kva.T)[self.devices].T  # type: ignore[arg-type]
        return np.hstack([kva.real, kva.imag])

    def magnitudes(self, cases: Cases) -> FloatArray:
        return np.asarray(np.abs(cases.voltage_pu[:, self.nodes]))

    def angles_deg(self, cases: Cases) -> FloatArray:
        """Without a jump at 180 degrees, where half of a split phase can lie."""
        typical = np.angle(cases.voltage_pu[:, self.nodes].mean(axis=0))
        turned = np.angle(cases.voltage_pu[:, self.nodes] * np.exp(-1j * typical))
        return np.asarray(np.degrees(typical + turned))


def train_zones(site: Site, training: Cases, checking: Cases, descent: Descent) -> tuple[Zone, ...]:
    """Networks learn from `training`, and their sigmas from their errors on `checking`."""
    places, readable = Places.of(site.feeder), readable_points(site)
    areas = divide(site, places, readable, training)

    def points_in(some: Sequence[Area]) -> list[int]:
        within = {place for area in some for place in area.places | area.border}
        return [k for k in readable if places.of_point(site.points[k]) in within]

    zones = []
    for k, area in enumerate(areas):
        own = at_most(site, points_in([area]) or readable, MOST_OWN_POINTS)
        targets = _targets(site, places, area)
        selected: list[int] = []
        if site.settings.learning.estimator == "decentralised":
            beside = points_in(neighbours(area, areas, places.graph))
            for offered, near_enough in ((beside, NEAR_NEIGHBOURS), (readable, NEAR_CENTRAL)):
                known = [*own, *selected]
                candidates = at_most(site, sorted(set(offered) - set(known)), MOST_CANDIDATES)
                selected += _selected(site, known, candidates, targets, training, near_enough)
        part = descent.part(k / len(areas), (k + 1) / len(areas))
        part = replace(part, seed=descent.seed + k)
        zones.append(_zone(site, k + 1, (own, selected), targets, (training, checking), part))
    return tuple(zones)


def standardised(site: Site, columns: Sequence[int], cases: Cases) -> tuple[Inputs, FloatArray]:
    """The inputs that these points make, and their values in the cases."""
    readings = cases.readings[:, columns].astype(np.float64)
    inputs = Inputs.fit([site.points[k] for k in columns], readings)
    return inputs, inputs.of_cases(readings)


def fitted_screen(site: Site, inputs: Inputs, values: FloatArray) -> Screen:
    """The points at one terminal share their transformers and wiring, and so their faults."""
    points = (site.points[site.point_index[name]] for name in inputs.points)
    places = [f"{p.at} {p.terminal} {p.kind[0] == 'v'} {p.is_position}" for p in points]
    return Screen.fit(values, np.unique(places, return_inverse=True)[1].astype(np.int64))


def _targets(site: Site, places: Places, area: Area) -> Targets:
    feeder, network = site.feeder, site.feeder.network()
    measured = _well_measured(site)
    live = set(feeder.ports.device[network.port_energised].tolist())
    loads = [
        device.name
        for k, device in enumerate(feeder.devices)
        if device.kind == "load" and device.demand_kva and k in live and k not in measured
        if places.of_bus[device.bus] in area.places
    ]
    nodes = [
        name
        for name, bus, is_live in zip(feeder.nodes, feeder.node_bus, network.energised, strict=True)
        if is_live and places.of_bus[bus] in area.places
    ]
    return Targets.named(feeder, loads, nodes)


def _well_measured(site: Site) -> set[int]:
    """Loads for which a zone could only repeat a meter, and hide its faults from the refiner."""
    feeder, found = site.feeder, set()
    for point, location in zip(site.points, site.locations, strict=True):
        if point.kind == "p" and location.branch is None:
            devices = {int(feeder.ports.device[term.current]) for term in location.terms}
            if len(devices) == 1:
                rated_kw = abs(feeder.devices[min(devices)].rated_kw)
                found |= devices if point.sigma_at(rated_kw) < WELL_MEASURED * rated_kw else set()
    return found


def _selected(
    site: Site,
    own: list[int],
    candidates: list[int],
    targets: Targets,
    cases: Cases,
    near_enough: tuple[float, float],
) -> list[int]:
    if not candidates:
        return []
    values = standardised(site, [*own, *candidates], cases)[1]
    known, offered = np.split(values, [len(own)], axis=1)
    found = needed(known, offered, targets.loads(cases), targets.magnitudes(cases), near_enough)
    chosen = [site.points[candidates[k]] for k in found]
    # A current phasor's two inputs are each made of both its points.
    currents = {(p.at, p.terminal, p.phase) for p in chosen if p.kind in ("i_mag", "i_angle")}
    return [
        column
        for column in candidates
        if (p := site.points[column]) in chosen
        or (p.kind in ("i_mag", "i_angle") and (p.at, p.terminal, p.phase) in currents)
    ]


def _zone(
    site: Site,
    number: int,
    points: tuple[list[int], list[int]],
    targets: Targets,
    cases: tuple[Cases, Cases],
    descent: Descent,
) -> Zone:
    feeder, (own, selected), (training, checking) = site.feeder, points, cases
    inputs, values = standardised(site, [*own, *selected], training)
    parts = [targets.loads(training), targets.magnitudes(training), targets.angles_deg(training)]
    network, screen = _network(values, parts, descent), fitted_screen(site, inputs, values)

    loads = [feeder.devices[k] for k in targets.devices]
    values = inputs.of_cases(checking.readings[:, [*own, *selected]].astype(np.float64))
    truth = np.hstack([targets.loads(checking), targets.magnitudes(checking)])
    outputs = network(values)[:, : truth.shape[1]]
    total_kw = truth[:, : len(loads)].sum(axis=1)
    return Zone(
        number,
        tuple(load.name for load in loads),
        tuple(feeder.nodes[k] for k in targets.nodes),
        tuple(site.points[k].name for k in own),
        tuple(site.points[k].name for k in selected),
        {
            p.name: float(p.at not in feeder.positions.opened)
            for p in filter(is_line_switch, site.points)
        },
        inputs,
        screen,
        network,
        Variances.fit(values, total_kw, outputs - truth, 2 * len(loads)),
    )


def _network(inputs: FloatArray, parts: list[FloatArray], descent: Descent) -> Perceptron:
    """The hidden layer learns what a straight line misses; least squares then gives the outputs."""
    from voltloop.learning.fitting import fit_shallow

    importance = _importance(inputs, parts[0] if parts[0].size else parts[1])
    random = np.random.default_rng(descent.seed)
    drawn = random.choice(len(inputs), len(inputs), p=importance / importance.sum())
    missed = []
    for part in parts[:2]:
        if part.size:
            left = unexplained(inputs, part, importance)[drawn]
            scale = np.sqrt((left**2).sum(axis=1).mean()) + 1e-12
            missed.append(left @ principal_axes(left, AXES) / scale)
    white = whitening(inputs)
    fitted = fit_shallow(inputs[drawn] @ white, np.hstack(missed), NEURONS, descent)
    fitted = replace(fitted, hidden_weights=white @ fitted.hidden_weights)
    weights, bias = ridge(np.hstack([fitted.hidden(inputs), inputs]), np.hstack(parts), importance)
    return replace(
        fitted, output_weights=weights[:NEURONS], output_bias=bias, bypass=weights[NEURONS:]
    )


def _importance(inputs: FloatArray, targets: FloatArray) -> FloatArray:
    """The inverse of each case's error level, or heavy and erratic loads would decide the fit."""
    squares = unexplained(inputs, targets) ** 2 + 1e-12
    return np.asarray(1.0 / ((squares / squares.mean(axis=0)).mean(axis=1) + 0.05))
