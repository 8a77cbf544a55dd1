from dataclasses import replace
from datetime import UTC, datetime, time, timedelta

import numpy as np
import pytest
from scipy import stats

from tests.scheduling.sites import best_first, example, opendss_siting, small_site
from voltloop.errors import InputError, SolveError
from voltloop.planning import rank_pv_buses, siting_flows
from voltloop.planning.siting_draws import Density, densities
from voltloop.site import Profile


def history(days=40, minutes=360):
    random, count = np.random.default_rng(0), days * 1440 // minutes
    start = datetime(2025, 1, 1, tzinfo=UTC)
    times = tuple(start + timedelta(minutes=k * minutes) for k in range(count))
    daylight = np.array([6 <= moment.hour < 18 for moment in times])
    return Profile(times, random.uniform(0.3, 1.0, count), daylight * random.uniform(0.2, 1, count))


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return small_site(tmp_path_factory.mktemp("small"), ["regulator", "capacitor"], v_max_pu=1.035)


@pytest.fixture
def coarse_grid(monkeypatch):
    monkeypatch.setattr(siting_flows, "GRID_VOLTAGES", 0)


@pytest.mark.parametrize("hold_taps", [False, True])
def test_the_ranking_agrees_with_every_row_solved_in_opendss(site, hold_taps):
    past, buses = history(), ["a", "b", "c", "d", "e"]
    siting = rank_pv_buses(site, past, 2500, draws=4000, hold_taps=hold_taps)

    direct = opendss_siting(
        site, buses, 2500, list(zip(past.load, past.sun, strict=True)), hold_taps=hold_taps
    )
    outside = (direct[:, :, 2] < 0.95) | (direct[:, :, 3] > 1.035)
    assert [score.bus for score in siting.ranking][:3] == best_first(buses, direct)[:3]
    assert outside.any()
    for score in siting.ranking:
        k = buses.index(score.bus)
        assert score.losses_kw == pytest.approx(direct[:, k, 1].mean(), rel=0.04)
        assert score.deviation_pu == pytest.approx(direct[:, k, 0].mean() ** 0.5, rel=0.06)
        assert score.violation_probability == pytest.approx(outside[:, k].mean(), abs=0.05)
    assert 0 < siting.voltage_error_pu < (1e-4 if hold_taps else 5e-3)


def test_draws_follow_scipys_kernel_density_estimate():
    random = np.random.default_rng(1)
    load = np.append(random.normal(0.4, 0.03, 200), random.normal(0.8, 0.05, 165))
    density = Density(time(12), np.column_stack([load, 1.2 - load]))
    drawn = density.draw(20_000, random)

    expected = stats.gaussian_kde(load, 365 ** (-1 / 6)).resample(200_000, seed=2)[0]
    inner = [0.25, 0.45, 0.65, 0.75]
    assert np.quantile(drawn[:, 0], inner) == pytest.approx(np.quantile(expected, inner), abs=0.01)
    assert load.min() <= drawn[:, 0].min() < drawn[:, 0].max() <= load.max()
    assert np.corrcoef(drawn.T)[0, 1] < -0.8


@pytest.mark.parametrize(("minutes", "times"), [(5, 96), (15, 96), (60, 24)])
def test_there_is_a_density_for_each_time_of_day_and_no_sun_at_night(minutes, times):
    kernels = densities(history(5, minutes), UTC)
    assert len(kernels) == times
    assert not kernels[0].draw(100, np.random.default_rng(0))[:, 1].any()


@pytest.mark.usefixtures("coarse_grid")
def test_candidates_have_three_phases_unless_asked_otherwise():
    site, past = example("ieee13"), history(4)
    usual = {s.bus for s in rank_pv_buses(site, past, 100, draws=10, hold_taps=True).ranking}
    every = rank_pv_buses(site, past, 100, draws=10, hold_taps=True, any_phases=True)

    assert {s.bus for s in every.ranking} - usual == {"611", "645", "646", "652", "684"}
    assert "sourcebus" not in usual
    assert "4.0 days" in every.warnings[0]


@pytest.mark.usefixtures("coarse_grid")
def test_a_plant_on_a_three_wire_feeder_is_connected_in_delta():
    siting = rank_pv_buses(example("ieee37"), history(4), 200, buses=["Bus.712"], draws=10)
    (score,) = siting.ranking
    assert score.losses_kw == pytest.approx(siting.without_plant.losses_kw, rel=0.1)


@pytest.mark.usefixtures("coarse_grid")
def test_a_bus_that_cannot_carry_the_plant_is_named(site):
    siting = rank_pv_buses(site, history(4), 60_000, buses=["a", "d"], draws=10, hold_taps=True)
    assert ([s.bus for s in siting.ranking], siting.overloaded) == (["a"], ("d",))


@pytest.mark.usefixtures("coarse_grid")
def test_bad_requests_are_refused(site):
    past = history(4)
    with pytest.raises(InputError, match="size"):
        rank_pv_buses(site, past, float("nan"))
    with pytest.raises(InputError, match=r"bus\.source"):
        rank_pv_buses(site, past, 100, buses=["source"])
    with pytest.raises(InputError, match="no sun"):
        rank_pv_buses(site, replace(past, sun=0 * past.sun), 100)
    with pytest.raises(SolveError, match="more than the feeder can carry"):
        rank_pv_buses(site, past, 1e6, buses=["d"], draws=10)
