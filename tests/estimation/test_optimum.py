from dataclasses import replace

import numpy as np
import pytest

from tests.estimation.dense import DenseReference
from tests.estimation.rig import Rig, example, points
from tests.support import reference_feeder
from voltloop.errors import InputError
from voltloop.estimation import Estimator, Priors, expected_readings
from voltloop.grid import import_opendss, power_flow
from voltloop.site import Site

PLAIN = {"impedance_sigma": 0, "adapt_sigmas": False}


def with_every_kind():
    site = example("ieee13")
    return site.with_points(
        [
            *site.points,
            *points("v_angle", "bus.671", "abc", 0.05),
            *points("v_mag", "bus.692", ["ab", "bc"], 0.003, relative=True),
            *points("i_mag", "line.632670", "abc", 2.0, terminal=2),
            *points("i_angle", "line.632670", "abc", 0.3, terminal=2),
            *points("i_mag", "transformer.xfm1", "b", 0.01, relative=True),
            *points("p", "transformer.reg1", "a", 10.0),
            *points("p", "bus.675", "ab", 5.0),
            *points("q", "bus.675", [""], 5.0),
            *points("q", "capacitor.cap1", [""], 5.0),
            *points("p", "load.671", [""], 20.0),
        ]
    )


def given_priors(site, level, sigma):
    kva = np.array([d.demand_kva if d.kind == "load" else np.nan for d in site.feeder.devices])
    return Priors(load_kva=level * kva, load_sigma_kva=sigma * level * kva)


@pytest.mark.parametrize("name", ["every kind", "ieee34", "ieee37", "ieee123"])
def test_cold_and_warm_frames_reach_the_dense_optimum_with_its_sigmas(name):
    site = with_every_kind() if name == "every kind" else example(name)
    rig = Rig(site.with_settings(estimation=PLAIN), sun=0.3)
    priors = given_priors(site, 0.6, 0.2)
    for frames in (1, 3):
        for _ in range(frames):
            values = rig.read()
            result = rig.estimator.estimate(values, priors=priors)
        reference = DenseReference(rig.site, values, rig.truth.positions, priors)
        voltage_pu, sigma_pu, cost = reference.solve(result.state.port_kva * 1.05)
        assert result.status == "ok"
        assert np.abs(result.state.voltage_pu - voltage_pu).max() < 1e-5
        assert result.cost == pytest.approx(cost, abs=0.01)
        np.testing.assert_allclose(result.state.judged_sigma_pu, sigma_pu, rtol=0.03)


@pytest.mark.parametrize("name", ["ieee13", "ieee34", "ieee37", "ieee123"])
def test_expected_readings_are_those_of_opendss(name):
    rig = Rig(with_every_kind() if name == "ieee13" else name, spread=0.0)
    values, feeder = rig.read(noise=False), rig.site.feeder
    kva = [0.6 * (d.demand_kva if d.kind == "load" else -d.rated_kw) for d in feeder.devices]
    flow = power_flow(feeder.network(rig.truth.positions), feeder.ports.spread(np.array(kva)))
    expected = expected_readings(rig.site, flow, rig.truth.available_kw)
    np.testing.assert_allclose(expected, list(values.values()), rtol=1e-5, atol=0.02)


def test_a_power_flow_at_the_estimated_powers_gives_the_estimated_voltages():
    rig = Rig(example("ieee34").with_settings(estimation=PLAIN))
    state = rig.run(3)[-1].state
    network = rig.site.feeder.network(state.positions)
    flow = power_flow(
        network, state.port_kva, voltage_dependent=False, source_emf_pu=state.source_emf_pu
    )
    assert np.abs(flow.voltage_pu - state.voltage_pu).max() < 1e-6


@pytest.mark.parametrize("name", ["ieee8500", "european_lv"])
def test_large_feeders_with_metered_loads_are_estimated_closely(name):
    path = reference_feeder(name)
    feeder = import_opendss(path)
    head = feeder.sources[0].bus
    listed = points("v_mag", f"bus.{head}", "abc", 0.0005, relative=True)
    for load in feeder.loads:
        listed += [p for kind in "pq" for p in points(kind, load.name, [""], 0.01, relative=True)]
    for device, kind in ((feeder.regulators, "tap"), (feeder.capacitors, "closed")):
        listed += [p for unit in device for p in points(kind, unit.name, [""], 0.0)]
    rig = Rig(Site.of(feeder, listed, model_path=path), load=0.8)
    result = rig.run(2)[-1]
    assert result.status == "ok"
    assert np.abs(rig.errors_pu(result)).max() < 0.002


def test_the_offset_of_all_angles_does_not_matter():
    rig = Rig(example("ieee123").with_settings(estimation=PLAIN))
    values = rig.read()
    plain = rig.estimator.estimate(values)
    angles = [point.name for point in rig.site.points if point.kind == "v_angle"]
    for offset in (40.0, 179.0, -100.0):
        turned = values | {name: (values[name] + offset + 180) % 360 - 180 for name in angles}
        result = rig.estimator.estimate(turned)
        assert result.status == "ok"
        assert np.abs(result.state.voltage_pu - plain.state.voltage_pu).max() < 1e-4


def test_current_meters_follow_a_flow_that_reverses():
    rig = Rig(with_every_kind(), seed=2)
    for rig.sun in (0.0, 1.0, 0.45, 0.0, 0.6, 0.52, 1.0):
        result = rig.step()
        assert result.status == "ok"
        assert rig.worst_sigmas(result) < 4


def test_the_cheapest_start_is_taken_and_a_wild_one_is_not():
    rig = Rig(example("ieee34").with_settings(estimation=PLAIN), load=0.2, sun=1.0)
    values, estimator = rig.read(), rig.estimator
    cold = estimator.estimate(values)
    wild = np.full(len(rig.site.feeder.nodes), 0.1 + 0j)
    estimator.reset()
    ignored = estimator.estimate(values, starts=[wild, wild * np.nan])
    estimator.reset()
    helped = estimator.estimate(values, starts=[wild, cold.state])
    assert helped.iterations < cold.iterations == ignored.iterations
    assert np.abs(helped.state.voltage_pu - cold.state.voltage_pu).max() < 1e-4


def test_raw_values_are_scaled_and_names_ignore_case():
    site = example("ieee13")
    values = Rig(site).read()
    in_kv = site.with_points(replace(p, scale=1e3) if p.kind == "v_mag" else p for p in site.points)
    raw = {p.name.upper(): values[p.name] / p.scale for p in in_kv.points}
    expected = Estimator(site).estimate(values).v_pu
    np.testing.assert_allclose(Estimator(in_kv).estimate(raw, raw=True).v_pu, expected, atol=1e-8)


def test_wrong_arguments_are_named():
    estimator = Estimator(example("ieee13"))
    with pytest.raises(InputError, match=r"Did you mean sub\.va"):
        estimator.estimate({"sub.vaa": 1.0})
    with pytest.raises(InputError, match="50 points"):
        estimator.estimate(np.zeros(3))
    with pytest.raises(InputError, match="devices"):
        estimator.estimate({}, priors=Priors(forecast_kva=np.zeros(2)))
