import json
from itertools import combinations

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import reference_feeder, voltloop
from voltloop.grid import import_opendss
from voltloop.learning.places import Places, partition_diameter
from voltloop.planning.pmu_placement import exact_cut, greedy_cut, place_pmus


def longest_uncut_path(tree, cut):
    """The definition, spelt out: the longest path with no PMU inside it."""
    paths = (path for _, to in nx.all_pairs_shortest_path(tree) for path in to.values())
    return max(len(path) - 1 for path in paths if not set(path[1:-1]) & set(cut))


def random_tree(size, seed):
    return nx.relabel_nodes(nx.random_labeled_tree(size, seed=seed), str)


@pytest.fixture(scope="module")
def ieee37():
    return import_opendss(reference_feeder("ieee37"))


@given(st.integers(2, 11), st.integers(0, 10_000), st.integers(1, 3), st.booleans())
def test_exact_placement_equals_brute_force_on_random_trees(size, seed, count, keep_one):
    tree = random_tree(size, seed)
    kept = ["0"] if keep_one else []
    every = combinations(tree, min(count, size))
    best = min(longest_uncut_path(tree, [*cut, *kept]) for cut in every)
    cut = exact_cut(tree, count, kept)
    assert len(set(cut)) == len(cut) <= count
    assert not set(cut) & set(kept)
    assert longest_uncut_path(tree, [*cut, *kept]) == best
    assert partition_diameter(tree, [*cut, *kept]) == best


def test_greedy_placement_on_ieee37_matches_the_published_table(ieee37):
    greedy = [place_pmus(ieee37, count)[0] for count in range(1, 7)]
    assert [placement.diameter for placement in greedy] == [9, 7, 5, 5, 4, 4]
    assert set(greedy[2].buses) == {"702", "709", "734"}


def test_exact_placement_on_ieee37_matches_the_published_table_and_betters_it_for_four(ieee37):
    exact = [place_pmus(ieee37, count)[1] for count in range(1, 7)]
    assert [placement.diameter for placement in exact] == [9, 6, 5, 4, 4, 3]
    assert longest_uncut_path(Places.of(ieee37).beyond_sources(), exact[3].buses) == 4


def test_greedy_placement_opens_a_loop():
    ring = nx.relabel_nodes(nx.cycle_graph(16), str)
    assert partition_diameter(ring, greedy_cut(ring, 4)) == 4


def test_the_command_adds_to_existing_pmus():
    done = voltloop("plan", "pmus", "ieee123", "--count", 2, "--keep-existing", "--json")
    result = json.loads(done.stdout)
    assert result["kept"] == ["160"] or result["kept"] == ["60"]
    assert len(result["buses"]) == 2
    assert result["diameter"] == result["exact"]["diameter"] <= result["greedy"]["diameter"]
