"""Training the initialiser: the shallow network, or the graph-pruned one."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from voltloop.arrays import FloatArray, IntArray
from voltloop.errors import InputError
from voltloop.learning.descent import Descent
from voltloop.learning.initialiser import Initialiser
from voltloop.learning.layers import GraphPruned, Perceptron, Wiring
from voltloop.learning.places import Places, partition_diameter
from voltloop.learning.regression import principal_axes, ridge, whitening
from voltloop.learning.scenarios import Cases
from voltloop.learning.selection import at_most, readable_points
from voltloop.learning.zone_training import fitted_screen, standardised
from voltloop.site import Site

__all__: list[str] = []

MOST_POINTS = 400
NEURONS = 96
AXES = 96  # orthonormal, so that the loss's ball keeps its size
SLOTS = 16  # neurons of each place in each hidden layer of the graph-pruned network
MOST_LAYERS = 12


def initialiser_points(site: Site) -> list[int]:
    return at_most(site, readable_points(site), MOST_POINTS)


def graph_pruned_depth(site: Site) -> int:
    """The diameter of the vertex cut at the site's PMUs."""
    places = Places.of(site.feeder)
    depth = partition_diameter(places.beyond_sources(), places.with_pmus(site.points))
    if depth > MOST_LAYERS:
        cause = f"`graph-pruned` would need {depth} layers here, and can have {MOST_LAYERS}."
        fix = "Add PMUs (see `voltloop plan pmus`), or use `shallow`."
        raise InputError("learning.initialiser", cause, fix)
    return max(depth, 1)


def train_initialiser(site: Site, cases: Cases, descent: Descent) -> Initialiser:
    columns = initialiser_points(site)
    inputs, values = standardised(site, columns, cases)
    parts = cases.voltage_pu.view(np.float32)
    mean = parts.mean(axis=0, dtype=np.float64)
    centred = parts - mean.astype(np.float32)
    descent = replace(descent, epsilon=site.settings.learning.epsilon_pu)
    network: Perceptron | GraphPruned
    if site.settings.learning.initialiser == "shallow":
        network = _shallow(values, centred, descent)
    else:
        from voltloop.learning.fitting import fit_graph_pruned

        slots = [SLOTS] * (graph_pruned_depth(site) - 1)
        network = fit_graph_pruned(values, centred, wiring(site, columns), slots, descent)
    network = replace(network, output_bias=network.output_bias + mean)
    powers = ridge(values, cases.port_kva.view(np.float32))
    return Initialiser(inputs, fitted_screen(site, inputs, values), network, *powers)


def wiring(site: Site, columns: Sequence[int]) -> Wiring:
    """A vertex for each place, with its points as inputs and its nodes' two parts as outputs."""
    places = Places.of(site.feeder)
    vertex = {place: k for k, place in enumerate(places.graph)}
    blocks = sorted((vertex[p], vertex[q]) for p in places.graph for q in [p, *places.graph[p]])
    block_to, block_from = np.array(blocks, dtype=np.int64).T.copy()
    inputs = [vertex[places.of_point(site.points[k])] for k in columns]
    outputs = [vertex[places.of_bus[bus]] for bus in site.feeder.node_bus for _ in range(2)]
    return Wiring(block_from, block_to, *_slotted(inputs), *_slotted(outputs))


def _shallow(inputs: FloatArray, centred: FloatArray, descent: Descent) -> Perceptron:
    from voltloop.learning.fitting import fit_shallow

    white, axes = whitening(inputs), principal_axes(centred, AXES)
    fitted = fit_shallow(inputs @ white, centred @ axes.astype(centred.dtype), NEURONS, descent)
    return Perceptron(
        white @ fitted.hidden_weights,
        fitted.hidden_bias,
        fitted.output_weights @ axes.T,
        fitted.output_bias @ axes.T,
    )


def _slotted(vertices: list[int]) -> tuple[IntArray, IntArray]:
    used: Counter[int] = Counter()
    slots = []
    for vertex in vertices:
        slots.append(used[vertex])
        used[vertex] += 1
    return np.array(vertices, dtype=np.int64), np.array(slots, dtype=np.int64)
