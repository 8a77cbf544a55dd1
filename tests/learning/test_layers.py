import networkx as nx
import numpy as np
import pytest
import torch

from voltloop.learning.descent import Descent
from voltloop.learning.fitting import (
    GraphPrunedModule,
    ShallowModule,
    epsilon_insensitive,
    fit_shallow,
)
from voltloop.learning.initialiser_training import initialiser_points, wiring
from voltloop.learning.layers import Perceptron
from voltloop.learning.places import Places
from voltloop.site import load_site

RANDOM = np.random.default_rng(0)


@pytest.fixture(scope="module")
def ieee37():
    return load_site("ieee37")


def randomised(module):
    torch.manual_seed(0)
    for parameter in module.parameters():
        torch.nn.init.normal_(parameter, std=0.3)
    return module


def graph_pruned(site, depth):
    scale = RANDOM.uniform(0.5, 2.0, 2 * len(site.feeder.nodes))
    wired = wiring(site, initialiser_points(site))
    return randomised(GraphPrunedModule(wired, [5] * (depth - 1), scale))


def assert_equal_in_numpy(module, width):
    inputs = RANDOM.standard_normal((7, width))
    in_torch = module(torch.as_tensor(inputs, dtype=torch.float32)).detach().numpy()
    np.testing.assert_allclose(module.export()(inputs), in_torch, atol=1e-5)
    np.testing.assert_allclose(module.export()(inputs[0]), in_torch[0], atol=1e-5)


def test_the_shallow_network_gives_in_numpy_what_it_gives_in_torch():
    assert_equal_in_numpy(randomised(ShallowModule(6, 9, np.array([1.0, 2.0, 0.1]))), 6)


def test_the_graph_pruned_network_gives_in_numpy_what_it_gives_in_torch(ieee37):
    assert_equal_in_numpy(graph_pruned(ieee37, 3), len(initialiser_points(ieee37)))


def test_the_graph_pruned_network_stores_blocks_for_places_and_lines_only(ieee37):
    places, lines = 36, 35
    network = graph_pruned(ieee37, 3).export()
    assert [len(layer) for layer in network.blocks] == [places + 2 * lines] * 3


@pytest.mark.parametrize("depth", [1, 2, 4])
def test_a_reading_moves_voltages_exactly_as_many_hops_away_as_there_are_layers(ieee37, depth):
    network, columns = graph_pruned(ieee37, depth).export(), initialiser_points(ieee37)
    inputs = RANDOM.standard_normal(len(columns))
    corrupted = inputs + 10.0 * (np.array(columns) == ieee37.point_index["r709.vab"])
    moved = (network(corrupted) != network(inputs)).reshape(-1, 2).any(axis=1)
    places = Places.of(ieee37.feeder)
    hops = nx.single_source_shortest_path_length(places.graph, "709")
    assert moved.tolist() == [hops[places.of_bus[bus]] <= depth for bus in ieee37.feeder.node_bus]


def test_the_loss_ignores_cases_inside_the_ball():
    errors = torch.tensor([[0.3, 0.3], [3.0, 4.0]])
    assert epsilon_insensitive(errors, 0.5).item() == pytest.approx((0 + 25 - 0.25) / 2)


def test_training_stops_at_the_ball_and_without_one_goes_on():
    inputs = RANDOM.standard_normal((2000, 2))
    targets = np.column_stack([np.tanh(inputs[:, 0]), 0.5 * inputs[:, 1]])

    def errors(epsilon):
        network = fit_shallow(inputs, targets, 16, Descent(400, rate=0.02, epsilon=epsilon))
        return np.linalg.norm(network(inputs) - targets, axis=1)

    lazy, exact = errors(0.5), errors(0.0)
    assert np.quantile(lazy, 0.99) < 0.52
    assert exact.mean() < 0.05 < lazy.mean()


def test_first_order_changes_equal_finite_differences():
    shapes = [(4, 6), (6,), (6, 3), (3,), (4, 3)]
    network = Perceptron(*(RANDOM.standard_normal(shape) for shape in shapes))
    inputs, nudges = RANDOM.standard_normal(4), 1e-7 * RANDOM.standard_normal((2, 4))
    differences = network(inputs + nudges) - network(inputs)
    np.testing.assert_allclose(network.changes(inputs, nudges), differences, rtol=1e-4)
