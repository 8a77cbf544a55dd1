import numpy as np
import pytest

from tests.estimation.rig import Rig, example
from voltloop.estimation import Priors, observability


def coverage(rig, frames, *, common=0.0, spoil=None, **options):
    inside, level = [], rig.load
    for _ in range(frames):
        rig.load = level * (1 + common * rig.random.normal())
        result = rig.step(spoil, **options)
        assert result.trustworthy
        inside.append(np.abs(rig.errors_pu(result)) < 1.96 * result.state.judged_sigma_pu)
    return np.mean(inside)


def forecast(site):
    kva = [0.6 * (d.demand_kva if d.kind == "load" else -d.rated_kw) for d in site.feeder.devices]
    return Priors(forecast_kva=np.array(kva))


@pytest.mark.parametrize("name", ["ieee34", "ieee123"])
def test_intervals_cover_95_percent_under_independent_errors(name):
    settings = {"load_sigma": 0.15, "common_load_sigma": 0, "impedance_sigma": 0}
    rig = Rig(example(name).with_settings(estimation=settings))
    assert 0.93 < coverage(rig, 400, priors=forecast(rig.site)) < 0.97


def test_a_common_factor_keeps_intervals_honest_when_loads_err_together():
    site = example("ieee123")
    site = site.with_points(
        p
        for p in site.points
        if p.is_position or p.at in ("bus.150", "bus.149") or p.at.startswith("pv")
    )

    def covered(**settings):
        rig = Rig(site.with_settings(estimation={"impedance_sigma": 0, **settings}), spread=0.14)
        return coverage(rig, 300, common=0.14, priors=forecast(site))

    assert 0.92 < covered(load_sigma=0.14, power_factor_sigma_deg=1) < 0.98
    assert covered(load_sigma=0.2, power_factor_sigma_deg=1, common_load_sigma=0) < 0.85


def test_wrong_impedances_cause_no_rejections_and_leave_intervals_honest():
    rigs = [Rig("ieee34", impedance_error=0.05, seed=seed, sun=1.0, load=0.3) for seed in range(4)]
    assert 0.92 < np.mean([coverage(rig, 100) for rig in rigs]) < 0.98
    assert sum(r.status != "ok" for rig in rigs for r in rig.run(50)) <= 2


def test_taps_are_followed_while_half_the_meters_are_silent():
    rig = Rig("ieee34", sun=0.3)
    rig.run(20)
    silent = {p.name: None for p in rig.site.points if p.meter in ("reg1", "c844", "pv840")}
    rig.sun = 0.7
    assert coverage(rig, 60, spoil=silent) > 0.9
    assert rig.step().status == "ok"


def test_the_meter_that_is_proposed_brings_what_was_promised():
    site = example("ieee34")
    seen = observability(site)
    assert [set(area.buses) for area in seen.poor_areas] == [{"888", "890"}]
    assert seen.best_meter.bus == "890"
    rig = Rig(site.with_points([*site.points, *seen.best_meter.points]), load=0.7, sun=0.35)
    errors_pu = np.array([rig.errors_pu(rig.step()) for _ in range(150)])
    assert errors_pu.std(axis=0).max() < seen.best_meter.worst_sigma_pu < seen.worst_sigma_pu / 5
    after = observability(rig.site)
    assert after.mean_sigma_pu == pytest.approx(seen.best_meter.mean_sigma_pu, rel=0.03)
    assert not after.poor_areas


def test_a_site_without_points_is_one_poor_area_and_a_lone_meter_is_unchecked():
    site = example("ieee37")
    (area,) = observability(site.with_points([])).poor_areas
    assert len(area.buses) == len(site.feeder.buses) - 1
    assert observability(site.with_points(site.points[:1])).unchecked_points == ("sub.vab",)
