"""The feeder as a graph of places joined by lines, and its pieces when some places are cut."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass

import networkx as nx

from voltloop.grid import Branch, Feeder
from voltloop.grid.topology import bus_graph
from voltloop.site.point import Point

__all__: list[str] = []


@dataclass(frozen=True, eq=False)
class Places:
    """A hop is a line. Buses joined by a transformer or a closed switch are one place.

    A place is named after its bus nearest to a source.
    """

    feeder: Feeder
    graph: nx.Graph[str]
    of_bus: dict[str, str]

    @classmethod
    def of(cls, feeder: Feeder) -> Places:
        buses = bus_graph(feeder)
        joined: nx.Graph[str] = nx.Graph()
        joined.add_nodes_from(buses)
        for first, second in buses.edges:
            names = buses.edges[first, second]["branches"]
            if not all(_is_hop(feeder.branches[feeder.branch_index[name]]) for name in names):
                joined.add_edge(first, second)
        layers = nx.bfs_layers(buses, sorted({source.bus for source in feeder.sources}))
        of_bus: dict[str, str] = {}
        for bus in [*(bus for layer in layers for bus in sorted(layer)), *buses]:
            if bus not in of_bus:
                of_bus |= dict.fromkeys(sorted(nx.node_connected_component(joined, bus)), bus)
        graph: nx.Graph[str] = nx.Graph()
        graph.add_nodes_from(of_bus.values())
        graph.add_edges_from(
            (of_bus[a], of_bus[b]) for a, b in buses.edges if of_bus[a] != of_bus[b]
        )
        return cls(feeder, graph, of_bus)

    def of_point(self, point: Point) -> str:
        """Where a point's meter stands."""
        kind, _, name = point.at.partition(".")
        if kind == "bus":
            return self.of_bus[name]
        if point.at in self.feeder.device_index:
            return self.of_bus[self.feeder.devices[self.feeder.device_index[point.at]].bus]
        branch = self.feeder.branches[self.feeder.branch_index[point.at]]
        return self.of_bus[branch.buses[point.terminal - 1]]

    def with_pmus(self, points: Iterable[Point]) -> list[str]:
        """The places where a voltage angle is measured."""
        return sorted({self.of_point(point) for point in points if point.kind == "v_angle"})

    def energised(self) -> nx.Graph[str]:
        """The part of the graph that a source reaches."""
        live = {p for at in self._sources() for p in nx.node_connected_component(self.graph, at)}
        graph = self.graph.copy()
        graph.remove_nodes_from(set(graph) - live)
        return graph

    def beyond_sources(self) -> nx.Graph[str]:
        """The energised graph without the sources' places, whose voltages are given."""
        graph = self.energised()
        graph.remove_nodes_from(self._sources())
        return graph

    def _sources(self) -> set[str]:
        return {self.of_bus[source.bus] for source in self.feeder.sources}


def cut_pieces(graph: nx.Graph[str], cut: Collection[str]) -> list[nx.Graph[str]]:
    """The vertex-cut partition. Each edge at a cut vertex ends in a copy of it, which is a leaf."""
    is_cut = set(cut)
    opened: nx.Graph[str] = nx.Graph()
    for first, second in graph.edges:
        opened.add_edge(
            f"{first} {second}" if first in is_cut else first,
            f"{second} {first}" if second in is_cut else second,
        )
    return [nx.Graph(opened.edges(sorted(piece))) for piece in nx.connected_components(opened)]


def longest_path(piece: nx.Graph[str]) -> list[str]:
    """A longest of the shortest paths in a connected graph. Names break ties."""
    if piece.number_of_edges() < len(piece):  # in a tree, the farthest from anywhere is an end
        start = _farthest(piece, min(piece))
    else:
        start = min(nx.periphery(piece, usebounds=True))
    return list(nx.shortest_path(piece, start, _farthest(piece, start)))


def partition_diameter(graph: nx.Graph[str], cut: Collection[str]) -> int:
    """The most hops across any piece."""
    return max((len(longest_path(piece)) - 1 for piece in cut_pieces(graph, cut)), default=0)


def _farthest(piece: nx.Graph[str], start: str) -> str:
    hops: dict[str, int] = nx.single_source_shortest_path_length(piece, start)
    return min(hops, key=lambda place: (-hops[place], place))


def _is_hop(branch: Branch) -> bool:
    return branch.kind == "line" and not branch.is_switch
