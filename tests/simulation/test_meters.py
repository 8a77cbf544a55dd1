import numpy as np
import pytest

from tests.simulation.feeders import minute, minutes_of, small_site
from voltloop.errors import InputError
from voltloop.simulation import Conditions, Meters, Outage, Plant, Run
from voltloop.site import Point, load_site


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return small_site(tmp_path_factory.mktemp("small"))


def sent(site, conditions, steps):
    """The messages of each step."""
    run = Run(site, minutes_of([1.0] * steps, 0.5), conditions)
    return [run.read(run.settle()) for _ in run.steps()]


def test_meters_read_the_published_ieee_13_figures():
    """Kersting's report: substation input by phase, and the voltage at bus 675."""
    points = [
        *(Point(f"{kind}{p}", kind, "line.650632", p, 1.0) for kind in "pq" for p in "abc"),
        Point("amps", "i_mag", "line.650632", "a", 1.0),
        Point("volts", "v_mag", "bus.675", "b", 1.0),
        Point("angle", "v_angle", "bus.675", "b", 1.0),
        Point("delta", "p", "load.671", "", 1.0),
    ]
    site = load_site("ieee13").with_points(points)
    plant = Plant(site)
    plant.set_multiples(1.0, 0.0)
    for regulator, tap in zip(site.feeder.regulators, (10, 8, 11), strict=True):
        plant.command_position(regulator.name, tap)
    values = Meters(site, plant).exact(plant.settle())
    assert values[:6] == pytest.approx([1251.4, 977.3, 1348.5, 681.6, 373.4, 669.8], rel=0.01)
    assert values[6:] == pytest.approx([558.4, 1.0553 * 2401.8, -122.52, 1155.0], rel=3e-3)


def test_power_into_a_line_is_what_its_end_takes_and_what_it_loses(small):
    points = [
        Point("in", "p", "line.main", sigma=1),
        Point("out", "p", "line.main", sigma=1, terminal=2),
        Point("net", "p", "bus.end", sigma=1),
        Point("load", "p", "load.town", sigma=1),
        Point("made", "p", "pvsystem.farm", sigma=1),
    ]
    site = small.with_points(points)
    plant = Plant(site)
    plant.set_multiples(0.8, 0.5)
    truth = plant.settle()
    expected = [truth.losses_kw - 1200, 1200, -1200, 800, 2000]
    assert Meters(site, plant).exact(truth) == pytest.approx(expected, abs=0.1)


def test_noise_has_each_points_sigma_and_positions_have_none(small):
    plant = Plant(small)
    truth, meters = plant.settle(), Meters(small, plant)
    exact = meters.exact(truth)
    errors = np.array([meters.noisy(truth) for _ in range(2000)]) - exact
    sigmas = [5, 5, 0.002 * exact[2], 0, 0, 0.002 * exact[5], 10, 10, 10]
    assert errors.std(axis=0) == pytest.approx(sigmas, rel=0.06)
    assert np.all(np.abs(errors.mean(axis=0)) <= 0.1 * np.array(sigmas))


def test_a_meter_sends_what_its_scale_and_calibration_turn_into_the_value(small):
    point = Point("v", "v_mag", "bus.end", "a", 1.0, scale=1e3, calibration=(20.0, 0.98, 1e-6))
    site = small.with_points([point])
    (raw,) = Meters(site, Plant(site)).raw(np.array([7200.0]))
    assert 20 + 0.98 * (1e3 * raw) + 1e-6 * (1e3 * raw) ** 2 == pytest.approx(7200.0)


def test_a_meter_is_silent_or_reversed_for_its_period_only(small):
    conditions = Conditions(
        silent_meters=(Outage(("bank",), minute(1), minute(3)),),
        reversed_meters=(Outage(("farm",), start=minute(2)),),
    )
    steps = [{k: v for m in step for k, v in m.items()} for step in sent(small, conditions, 4)]
    assert ["bank.closed" in values for values in steps] == [True, False, False, True]
    assert [values["farm.p"] for values in steps] == pytest.approx([2, 2, -2, -2], abs=0.05)
    assert all(values["farm.v"] > 0 and values["farm.available"] > 0 for values in steps)


def test_the_given_share_of_messages_is_lost(small):
    arrived = sum(map(len, sent(small, Conditions(lost_readings=0.2), 600)))
    assert arrived / (3 * 600) == pytest.approx(0.8, abs=0.03)


def test_an_outage_of_an_unknown_meter_is_refused(small):
    with pytest.raises(InputError, match="Did you mean farm"):
        sent(small, Conditions(silent_meters=(Outage(("fram",)),)), 1)
