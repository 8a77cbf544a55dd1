import json
import shutil
from datetime import timedelta
from importlib.metadata import version

import networkx as nx
import numpy as np
import pytest

from tests.learning.plant_frames import NOON, ieee34, moments
from tests.support import voltloop
from voltloop.errors import InputError, SolveError
from voltloop.learning import find_networks
from voltloop.learning.demand import training_days
from voltloop.learning.places import Places
from voltloop.learning.scenarios import make_cases
from voltloop.learning.selection import readable_points
from voltloop.learning.training import TORCH, train
from voltloop.learning.zoning import divide
from voltloop.site import Point, Profile, load_site

QUICK = {"cases": 1400, "steps": 100}


def history(days=28, peak=0.8):
    hours = np.arange(24 * days)
    times = tuple(NOON + timedelta(hours=hour - 12) for hour in hours.tolist())
    sun = np.maximum(-np.cos(hours * np.pi / 12), 0.0)
    return [Profile(times, peak * (0.6 - 0.4 * np.cos(hours * np.pi / 12 - 1)), sun)]


def with_pmus(site, *buses):
    angles = [Point(f"{b}.angle", "v_angle", f"bus.{b}", "a", sigma=0.05) for b in buses]
    return site.with_points([*site.points, *angles])


@pytest.fixture(scope="module")
def ieee13():
    return load_site("ieee13", learning=QUICK)


@pytest.fixture(scope="module")
def trained(ieee13):
    return train(ieee13, history=history())


@pytest.fixture(scope="module")
def ieee34_cases():
    days = training_days(ieee34(), history(), seed=0)
    return make_cases(ieee34(), days, 1800, np.random.default_rng(0), lambda fraction: None)


def test_the_command_trains_on_a_short_history_and_reports_held_out_days(tmp_path, ieee13):
    folder = shutil.copytree(ieee13.folder, tmp_path / "site")
    with (folder / "site.yaml").open("a") as settings:
        settings.write(f"learning: {json.dumps(QUICK)}\n")
    [day] = history(days=2)
    rows = zip(day.times, day.load, day.sun, strict=True)
    path = tmp_path / "history.csv"
    path.write_text(
        "time,load,sun\n" + "".join(f"{t:%Y-%m-%d %H:%M},{x},{s}\n" for t, x, s in rows)
    )

    done = voltloop("train", folder, "--history", path, "--json")
    report = json.loads(done.stdout)
    assert (report["history_days"], report["synthetic_days"], report["held_out_days"]) == (2, 26, 4)
    assert "26 synthetic days were added" in done.stderr
    assert report["start_error_pu"] < report["no_load_start_error_pu"] / 3
    assert all(zone["v_error_pu"] < 0.004 for zone in report["zones"])
    assert len(find_networks(load_site(folder)).zones) == len(report["zones"])


def test_a_seed_gives_the_same_file_again_and_the_bar_only_rises(ieee13, trained, tmp_path):
    done, files = [], []
    for each in (trained, train(ieee13, history=history(), progress=done.append)):
        each.networks.save(tmp_path / "networks.safetensors")
        files.append((tmp_path / "networks.safetensors").read_bytes())
    assert files[0] == files[1]
    assert np.diff(done).min() > -1e-9
    assert done[-1] == 1.0


def test_saved_networks_give_what_the_trained_ones_gave(ieee13, trained, tmp_path):
    trained.networks.save(path := tmp_path / "networks.safetensors")
    read = find_networks(ieee13.with_settings(learning={"weights": str(path)}))
    values = moments(ieee13, 8)[0].values
    for before, after in zip(trained.networks.zones, read.zones, strict=True):
        for name in ("p_kw", "v_pu", "sigma_pu"):
            pair = (getattr(zone.estimate(values), name) for zone in (before, after))
            np.testing.assert_allclose(*pair, rtol=1e-3)
    starts = (
        networks.initialiser.start(values).voltage_pu for networks in (trained.networks, read)
    )
    np.testing.assert_allclose(*starts, atol=1e-5)


def test_the_shipped_initialiser_starts_near_what_opendss_finds():
    initialiser = find_networks(ieee34()).initialiser
    errors = [initialiser.start(m.values).voltage_pu - m.voltage_pu for m in moments(ieee34())]
    assert np.sqrt(np.mean(np.abs(errors) ** 2)) < 0.006


def test_cases_span_the_taps_capacitors_and_vars_that_control_uses(ieee34_cases):
    def read(point):
        return ieee34_cases.readings[:, ieee34().point_index[point]]

    assert np.ptp(read("reg1.tap_a")) >= 20
    assert 0.3 < read("c844.closed").mean() < 0.9
    assert read("pv840.q").min() < -800 < 800 < read("pv840.q").max()
    assert (read("pv840.p") > 2000).any()
    noise_pu = read("sub.va") / 14376 - np.abs(
        ieee34_cases.voltage_pu[:, ieee34().feeder.node_index["800.1"]]
    )
    assert noise_pu.std() == pytest.approx(0.002, rel=0.15)


def test_zones_by_information_are_connected_and_each_has_a_meter(ieee34_cases):
    site = ieee34()
    places = Places.of(site.feeder)
    areas = divide(site, places, readable_points(site), ieee34_cases)
    assert 2 <= len(areas) <= site.settings.learning.max_zones
    assert sorted(place for area in areas for place in area.places) == sorted(places.graph)
    for area in areas:
        assert nx.is_connected(places.graph.subgraph(area.places))
        assert area.places & {places.of_point(point) for point in site.points}


def test_zones_by_vertex_cut_meet_at_the_pmus(ieee34_cases):
    site = with_pmus(ieee34(), "828", "860").with_settings(learning={"max_zones": 8})
    areas = divide(site, Places.of(site.feeder), [], ieee34_cases)
    assert [area.border for area in areas] == [{"828"}, {"828", "860"}, {"860"}]
    assert [len({"822", "890", "838"} & area.places) for area in areas] == [1, 1, 1]


def test_the_graph_pruned_network_is_as_deep_as_the_pieces_between_pmus(tmp_path):
    learning = {"initialiser": "graph-pruned", "estimator": "local", "cases": 1000, "steps": 20}
    learning["weights"] = str(tmp_path / "networks.safetensors")
    site = with_pmus(load_site("ieee37", learning=learning), "702", "709", "720", "727", "734")
    train(site, history=history()).networks.save(learning["weights"])
    networks = find_networks(site)
    assert networks.initialiser.depth == 4  # Table 4.2
    assert not any(zone.selected_points for zone in networks.zones)


def test_a_central_estimator_abstains_when_the_feeder_is_switched():
    site = load_site("ieee123", learning=QUICK | {"estimator": "central", "steps": 20})
    [zone] = train(site, history=history()).networks.zones
    values = moments(site, 8)[3].values
    assert len(zone.estimate(values).p_kw) == len(site.feeder.loads)
    assert (
        zone.estimate(values | {"sw7.closed": 1.0}).abstained == "sw7.closed is not as in training"
    )
    turned = {point: value + 40.0 * ("angle" in point) for point, value in values.items()}
    assert zone.estimate(turned).p_kw.sum() == pytest.approx(
        zone.estimate(values).p_kw.sum(), rel=0.03
    )


def test_what_cannot_be_trained_is_refused_with_its_fix(ieee13):
    with pytest.raises(InputError, match="no voltage, current or power"):
        train(ieee13.with_points([]))
    with pytest.raises(InputError, match="no PMU stands"):
        train(ieee34().with_settings(learning={"zoning": "pmus"}))
    with pytest.raises(InputError, match=r"would need 1[0-9] layers"):
        train(ieee34().with_settings(learning={"initialiser": "graph-pruned"}))
    with pytest.raises(SolveError, match="multiples of the ratings"):
        train(ieee13, history=history(peak=19.0))


def test_the_torch_that_users_are_told_to_install_is_the_one_tested():
    assert f"torch=={version('torch').partition('+')[0]}" == TORCH
