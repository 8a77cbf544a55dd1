"""Faults that users of other estimators have reported, and their like."""

import gc
import math
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.estimation.rig import Rig, example, fits, hints, points
from voltloop.estimation import Estimator, observability
from voltloop.site import Point

ROOT_3 = math.sqrt(3)


@pytest.mark.parametrize(
    ("point", "factor", "hint"),
    [
        ("pv840.p", -1, "reversed"),
        ("reg1.pb", -1, "reversed"),
        ("pv840.p", 1e3, "x1000"),
        ("reg2.pa", 1e3, "x1000"),
        ("reg1.pc", 1e-3, "/1000"),
        ("c844.vb", 1e-3, "/1000"),
        ("c848.va", ROOT_3, "xsqrt3"),
        ("sub.vc", 1 / ROOT_3, "/sqrt3"),
    ],
)
def test_a_wrong_sign_or_unit_is_named_with_its_hint_until_it_is_mended(point, factor, hint):
    rig = Rig("ieee34", sun=0.9, load=0.4)
    for result in rig.run(5, {point: lambda value: factor * value}):
        assert (result.status, hints(result)) == ("degraded", {point: hint})
    assert rig.worst_sigmas(result) < 4
    assert [result.status for result in rig.run(4)][-2:] == ["ok", "ok"]


def test_a_reversed_pv_meter_stays_out_through_the_night():
    rig = Rig("ieee34", sun=0.8)
    rig.plant.command_inverter("pvsystem.pv840", q_kvar=-700)
    reverse = dict.fromkeys(("pv840.p", "pv840.q"), np.negative)
    result = rig.run(3, reverse)[-1]
    assert hints(result) == {"pv840.p": "reversed", "pv840.q": "reversed"}
    assert not result.mismatches
    assert rig.worst_sigmas(result) < 4
    rig.sun = 0.0
    assert all("pv840.p" in hints(result) for result in rig.run(10, reverse))


def test_a_stuck_meter_is_named_once_the_truth_moves_away():
    rig = Rig("ieee34", sun=0.3)
    stuck = {"pv840.p": rig.read()["pv840.p"]}
    assert all(result.status == "ok" for result in rig.run(8, stuck))
    rig.sun = 0.8
    assert hints(rig.step(stuck)) == {"pv840.p": "stuck"}
    rig.sun = 0.3
    assert hints(rig.run(5, stuck)[-1]) == {"pv840.p": "stuck"}
    assert rig.run(4)[-1].status == "ok"


def test_one_wild_value_costs_one_frame():
    rig = Rig("ieee123")
    rig.run(3)
    (rejection,) = rig.step({"pv66.vb": lambda volts: 1.02 * volts}).rejected
    assert rejection.point == "pv66.vb"
    assert rejection.value / rejection.expected == pytest.approx(1.02, abs=0.006)
    assert rig.step().status == "ok"


def test_points_that_cannot_be_told_apart_are_named_together():
    site = example("ieee13")
    twins = [Point(name, "v_mag", "bus.650", "a", 5.0) for name in ("first", "twin")]
    rig = Rig(site.with_points(twins).with_settings(estimation={"source_sigma_pu": 0.5}))
    (rejection,) = rig.step({"twin": lambda volts: volts + 80}).rejected
    assert {rejection.point, *rejection.or_else} == {point.name for point in twins}


def test_line_to_line_points_and_delta_loads_have_their_own_base():
    site = example("ieee37")
    metered = [p for kind in "pq" for p in points(kind, "load.s701a", ["ab"], 0.5)]
    rig = Rig(site.with_points([*site.points, *metered]))
    values = rig.read()
    result = rig.estimator.estimate(values)
    assert values["sub.vab"] == pytest.approx(4800, rel=0.06)
    assert result.status == "ok"
    assert np.abs(rig.errors_pu(result)).max() < 0.004
    port = site.feeder.ports.of_device(site.feeder.device_index["load.s701a"])
    assert result.state.port_kva[port].real == pytest.approx(values[metered[0].name], abs=0.5)


def test_the_shift_behind_a_delta_wye_transformer_is_found_without_angle_meters():
    rig = Rig("ieee34")
    result = rig.step()
    angle_deg = dict(zip(result.nodes, result.angle_deg, strict=True))
    assert angle_deg["sourcebus.1"] - angle_deg["800.1"] == pytest.approx(30, abs=0.5)
    assert np.abs(np.angle(result.state.voltage_pu / rig.truth.voltage_pu, deg=True)).max() < 1


def test_one_meter_still_gives_an_estimate_with_wide_sigmas():
    full = example("ieee34")
    rig = Rig(full.with_points(point for point in full.points if point.meter == "sub"), sun=0.2)
    result = rig.step()
    assert result.status == "ok"
    assert rig.worst_sigmas(result) < 3
    assert np.median(result.sigma_pu) > 10 * np.median(Rig(full).step().sigma_pu)
    assert "840" in observability(rig.site).poor_areas[0].buses


def test_a_frame_without_readings_is_estimated_but_not_trusted():
    result = Estimator(example("ieee13")).estimate({})
    assert (result.status, result.trustworthy, result.points_missing) == ("no-readings", False, 50)
    assert result.state.judged_sigma_pu.min() > 0.02


def test_a_section_behind_an_open_switch_is_dead_and_returns_in_the_next_frame():
    rig = Rig("ieee123")
    rig.step()
    rig.plant.switch_line("line.sw5", closed=False)
    result = rig.step()
    dead = np.abs(rig.truth.voltage_pu) < 0.01
    assert dead.sum() > 20
    assert result.status == "ok"
    assert np.array_equal(result.v_pu == 0, dead)
    assert rig.worst_sigmas(result) < 4
    rig.plant.switch_line("line.sw5", closed=True)
    result = rig.step()
    assert result.status == "ok"
    assert np.abs(rig.errors_pu(result)).max() < 0.004


def test_a_closed_tie_makes_a_loop_that_is_estimated():
    rig = Rig("ieee123")
    rig.step()
    rig.plant.switch_line("line.sw7", closed=True)
    result = rig.step()
    assert result.status == "ok"
    assert "line.sw7" not in result.state.positions.opened
    assert rig.worst_sigmas(result) < 4


@pytest.mark.parametrize(("switch", "closed"), [("sw5", False), ("sw3", False), ("sw7", True)])
def test_a_switch_that_is_not_as_recorded_is_named(switch, closed):
    rig = Rig("ieee123", sun=0.1)
    rig.run(2)
    rig.plant.switch_line(f"line.{switch}", closed=closed)
    for result in rig.run(2, {f"{switch}.closed": float(not closed)}):
        assert fits(result) == {f"line.{switch}": (not closed, closed)}
        assert (result.status, result.rejected) == ("degraded", ())
    rig.plant.switch_line(f"line.{switch}", closed=not closed)
    assert rig.step().status == "ok"


def test_missing_values_are_absent_and_counted():
    rig = Rig("ieee34")
    full = rig.step()
    result = rig.step({"sub.pa": math.nan, "reg2.vb": None, "pv840.q": math.inf})
    assert (result.status, result.points_missing) == ("ok", 3)
    assert result.points_used == full.points_used - 3
    assert rig.worst_sigmas(result) < 4


def test_rejecting_all_of_an_inverters_points_leaves_the_problem_solvable():
    rig = Rig("ieee34")
    spoilt = dict.fromkeys(("pv840.va", "pv840.vb", "pv840.vc", "pv840.p", "pv840.q"), 1e6)
    result = rig.step(spoilt | {"pv840.p_available": -1e6})
    assert hints(result).keys() == {*spoilt, "pv840.p_available"}
    assert result.trustworthy
    assert rig.worst_sigmas(result) < 4


def test_readings_that_fit_nothing_are_not_trusted_and_leave_no_trace():
    rig = Rig("ieee34")
    in_kv = {p.name: lambda volts: volts / 1e3 for p in rig.site.points if p.kind == "v_mag"}
    assert not rig.step(in_kv).trustworthy
    assert rig.step().status == "ok"


@pytest.fixture(scope="module")
def shared_rig():
    return Rig("ieee37")


@given(data=st.data())
def test_no_values_break_the_estimator(shared_rig, data):
    names = st.sampled_from(list(shared_rig.site.point_index))
    spoil = data.draw(st.dictionaries(names, st.floats() | st.floats(-1e4, 1e4), max_size=5))
    result = shared_rig.step(spoil)
    if result.converged:
        assert np.isfinite([*result.state.voltage_pu, *result.sigma_pu, result.cost]).all()


@pytest.mark.parametrize(
    ("name", "point", "error"),
    [("ieee34", "reg2.tap_b", 3), ("ieee34", "reg1.tap_a", -5), ("ieee123", "reg4.tap_c", 2),
     ("ieee123", "reg1.tap", -9), ("ieee37", "reg1.tap_a", 4), ("ieee13", "reg1.tap_c", -3)],
)  # fmt: skip
def test_a_wrong_tap_is_named_with_the_one_that_fits_and_no_meter_is_blamed(name, point, error):
    rig = Rig(name)
    regulator = rig.site.points[rig.site.point_index[point]].at
    rig.plant.command_position(regulator, 4)
    for result in rig.run(4, {point: 4 + error}):
        assert (result.status, result.rejected) == ("degraded", ())
    assert fits(result) == {regulator: (4 + error, 4)}
    assert rig.worst_sigmas(result) < 4
    assert rig.step().status == "ok"


def test_a_tap_that_goes_back_to_its_record_clears_the_mismatch():
    rig = Rig("ieee34")
    rig.plant.command_position("transformer.reg2b", 4)
    assert rig.run(2, {"reg2.tap_b": 1})[-1].mismatches
    rig.plant.command_position("transformer.reg2b", 1)
    assert rig.run(2)[-1].status == "ok"


def test_taps_without_points_are_estimated():
    site = example("ieee34")
    rig = Rig(site.with_points(point for point in site.points if point.kind != "tap"))
    for rig.sun in (0.0, 0.9, 0.4):
        result = rig.step()
        assert result.status == "ok"
        assert np.abs(np.subtract(result.state.positions.taps, rig.truth.positions.taps)).max() <= 1
        assert rig.worst_sigmas(result) < 4


def test_a_tap_beyond_its_range_is_rejected_and_estimated():
    rig = Rig("ieee34")
    result = rig.step({"reg1.tap_a": 255})
    assert list(hints(result)) == ["reg1.tap_a"]
    assert rig.worst_sigmas(result) < 4


def test_a_capacitor_that_is_not_as_recorded_is_named():
    rig = Rig("ieee34")
    rig.plant.command_position("capacitor.c848", 0)
    result = rig.step({"c848.closed": 1})
    assert (fits(result), result.rejected) == ({"capacitor.c848": (1, 0)}, ())


def test_a_load_far_from_its_rating_is_believed_and_the_meters_are_not_blamed():
    rig = Rig("ieee123", load=0.3)
    rig.run(20)
    rig.load = np.array([4.0 if load.name == "load.s48" else 0.3 for load in rig.site.feeder.loads])
    assert [result.status for result in rig.run(3)] == ["ok"] * 3


def test_a_questionable_value_counts_for_less_and_an_old_one_raises_no_alarm():
    rig = Rig("ieee34")
    values = rig.read()
    usual = Estimator(rig.site).estimate(values)
    widened = Estimator(rig.site).estimate(values, sigma_factor={"sub.va": 10})
    node = usual.nodes.index("800.1")
    assert widened.sigma_pu[node] > 1.1 * usual.sigma_pu[node]
    result = rig.step({"pv840.p": 0.0}, sigma_factor={"pv840.p": 7})
    assert (result.status, result.points_used) == ("ok", usual.points_used - 1)
    assert rig.worst_sigmas(result) < 4


def live_blocks():
    gc.collect()
    sys._clear_type_cache()  # it keeps up to 4,096 of the names that compiled code looks up
    return sys.getallocatedblocks()


def test_nothing_drifts_or_grows_over_100_000_frames():
    rig = Rig(
        example("ieee13").with_settings(estimation={"adapt_sigmas": False, "impedance_sigma": 0}),
        spread=0.02,
    )
    frames = [np.array(list(rig.read().values())) for _ in range(50)]
    fresh = [rig.estimator.estimate(values) for values in frames][-1]
    blocks = live_blocks()
    for _ in range(2000):
        for values in frames:
            result = rig.estimator.estimate(values)
    assert live_blocks() - blocks < 1000
    assert np.abs(result.state.voltage_pu - fresh.state.voltage_pu).max() < 1e-5
