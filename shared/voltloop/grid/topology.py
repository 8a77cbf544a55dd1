"""The feeder as a graph of buses."""

from __future__ import annotations

from itertools import pairwise

import networkx as nx

from voltloop.grid.elements import Positions
from voltloop.grid.feeder import Feeder

__all__ = ["bus_graph", "distances_km"]


def bus_graph(feeder: Feeder, positions: Positions | None = None) -> nx.Graph[str]:
    """Buses joined by closed branches. An edge has `length_km` and the names of its `branches`."""
    opened = (positions or feeder.positions).opened
    graph: nx.Graph[str] = nx.Graph()
    graph.add_nodes_from(feeder.buses)
    for branch in feeder.branches:
        if branch.name in opened:
            continue
        for first, second in pairwise(dict.fromkeys(branch.buses)):
            if not graph.has_edge(first, second):
                graph.add_edge(first, second, length_km=branch.length_km, branches=[])
            graph.edges[first, second]["branches"].append(branch.name)
    return graph


def distances_km(feeder: Feeder, positions: Positions | None = None) -> dict[str, float]:
    """Line length from the nearest source to each bus that one reaches."""
    sources = {source.bus for source in feeder.sources}
    graph = bus_graph(feeder, positions)
    return dict(nx.multi_source_dijkstra_path_length(graph, sources, weight="length_km"))
