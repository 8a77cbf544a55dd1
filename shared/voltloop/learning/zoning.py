"""Dividing a feeder into zones: by vertex cut at PMUs, or by mutual information with meters."""

from __future__ import annotations

import heapq
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import networkx as nx
import numpy as np

from voltloop.arrays import FloatArray
from voltloop.errors import InputError
from voltloop.learning.information import mutual_information
from voltloop.learning.places import Places
from voltloop.learning.scenarios import Cases
from voltloop.site import Site

__all__: list[str] = []

MOST_METERS = 48  # that zones grow from
MOST_POINTS_OF_A_METER = 9
PLACES_AT_ONCE = 256
SMALLEST_SHARE = 0.5  # of the loads that each of `max_zones` equal zones would have


@dataclass(eq=False)
class Area:
    """The places of one zone, and the PMUs' places on its border, whose points it shares."""

    places: set[str]
    border: set[str] = field(default_factory=set)


def zoning_method(site: Site, places: Places) -> str:
    """`pmus`, `information`, or `central` for one zone."""
    settings = site.settings.learning
    cutting = set(places.with_pmus(site.points)) & set(places.beyond_sources())
    if settings.estimator == "central":
        return "central"
    if settings.zoning == "auto":
        return "pmus" if len(cutting) >= 2 else "information"
    if settings.zoning == "pmus" and not cutting:
        fix = "Add `v_angle` points (see `voltloop plan pmus`), or zone by `information`."
        raise InputError("learning.zoning", "is `pmus`, but no PMU stands beyond the source.", fix)
    return settings.zoning


def divide(site: Site, places: Places, columns: Sequence[int], cases: Cases) -> list[Area]:
    """Connected areas that cover the energised feeder once, in order from the source.

    `columns` are the points that networks may read.
    """
    graph = places.energised()
    method = zoning_method(site, places)
    if method == "pmus":
        areas = _cut_at(graph, [p for p in places.with_pmus(site.points) if p in graph])
    elif method == "information":
        areas = _grown_from_meters(site, places, columns, cases)
    else:
        areas = [Area(set(graph))]
    loads = Counter(places.of_bus[load.bus] for load in site.feeder.loads)
    areas = _joined(areas, graph, loads, site.settings.learning.max_zones)
    order = {place: k for k, place in enumerate(places.graph)}
    return sorted(areas, key=lambda area: min(order[place] for place in area.places))


def neighbours(area: Area, areas: Sequence[Area], graph: nx.Graph[str]) -> list[Area]:
    """The other areas that a line or a shared PMU joins to this one."""
    reach = nx.node_boundary(graph, area.places) | area.border
    return [a for a in areas if a is not area and (reach & a.places or area.border & a.border)]


def _cut_at(graph: nx.Graph[str], pmus: Sequence[str]) -> list[Area]:
    """The pieces between PMUs. A PMU's own place goes to the first piece that touches it."""
    between = graph.subgraph(set(graph) - set(pmus))
    pieces = sorted(nx.connected_components(between), key=min)
    areas = [Area(set(piece), set(nx.node_boundary(graph, piece))) for piece in pieces]
    for pmu in pmus:
        if (area := next((a for a in areas if pmu in a.border), None)) is None:
            areas.append(Area({pmu}))
        else:
            area.places.add(pmu)
    return areas


def _grown_from_meters(
    site: Site, places: Places, columns: Sequence[int], cases: Cases
) -> list[Area]:
    """A place goes to the meter that tells most of it, among those that reach it first."""
    graph = places.energised()
    at_place: dict[str, list[int]] = defaultdict(list)
    for column in columns:
        if not site.points[column].is_position:
            at_place[places.of_point(site.points[column])].append(column)
    meters = sorted(set(at_place) & set(graph), key=lambda p: (-len(at_place[p]), p))[:MOST_METERS]
    if not meters:
        return [Area(set(graph))]
    of_meters = [at_place[meter][:MOST_POINTS_OF_A_METER] for meter in meters]
    told = dict(zip(graph, _information(site, places, of_meters, cases), strict=True))

    areas = [Area(set()) for _ in meters]
    taken: set[str] = set()
    frontier = [(-np.inf, meter, k) for k, meter in enumerate(meters)]
    heapq.heapify(frontier)
    while frontier:
        _, place, k = heapq.heappop(frontier)
        if place not in taken:
            taken.add(place)
            areas[k].places.add(place)
            for beside in set(graph[place]) - taken:
                heapq.heappush(frontier, (-told[beside][k], beside, k))
    areas[0].places |= set(graph) - taken  # behind another source, and without a meter
    return areas


def _information(
    site: Site, places: Places, of_meters: list[list[int]], cases: Cases
) -> FloatArray:
    """Places by meters: what the meter's best point tells, over what the best meter's does.

    A place's state is its load or, without one, its voltage.
    """
    feeder = site.feeder
    load_ports = defaultdict(list)
    for port in np.flatnonzero(feeder.ports.is_load):
        load_ports[places.of_bus[feeder.devices[feeder.ports.device[port]].bus]].append(port)
    node_at = {places.of_bus[bus]: node for node, bus in enumerate(feeder.node_bus)}
    cases = cases[:: -(-len(cases) // 2000)]

    def state(place: str) -> FloatArray:
        if place in load_ports:
            return np.asarray(cases.port_kva[:, load_ports[place]].real.sum(axis=1))
        return np.asarray(np.abs(cases.voltage_pu[:, node_at[place]]))

    states = np.column_stack([state(place) for place in places.energised()])
    readings = cases.readings[:, np.concatenate(of_meters)].astype(np.float64)
    parts = np.split(states, range(PLACES_AT_ONCE, states.shape[1], PLACES_AT_ONCE), axis=1)
    nats = np.vstack([mutual_information(part, readings) for part in parts])
    firsts = np.cumsum([0, *map(len, of_meters[:-1])])
    best = np.maximum.reduceat(nats, firsts, axis=1)
    return np.asarray(best / (best.max(axis=1, keepdims=True) + 1e-12))


def _joined(areas: list[Area], graph: nx.Graph[str], loads: Counter[str], most: int) -> list[Area]:
    """Join the smallest area to its smallest neighbour, until they are few and none is tiny."""
    size = {area: (sum(loads[p] for p in area.places), len(area.places)) for area in areas}
    fewest_loads = max(SMALLEST_SHARE * loads.total() / most, 1)
    while len(size) > 1:
        smallest = min(size, key=size.__getitem__)
        if len(size) <= most and size[smallest][0] >= fewest_loads:
            break
        gained = size.pop(smallest)
        touching = nx.node_boundary(graph, smallest.places)
        into = min([a for a in size if a.places & touching] or size, key=size.__getitem__)
        into.places |= smallest.places
        into.border |= smallest.border
        size[into] = (size[into][0] + gained[0], size[into][1] + gained[1])
    return list(size)
