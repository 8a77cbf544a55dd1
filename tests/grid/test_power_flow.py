import numpy as np
import pytest

from tests.grid import circuits
from tests.grid.plain_opendss import error_pu, solved
from voltloop.errors import InputError
from voltloop.grid import import_opendss, power_flow

TOLERANCE_PU = 1e-7


def flow_of(feeder, settings=None):
    return power_flow(feeder.network(feeder.moved(settings or {})), feeder.demand_kva)


@pytest.mark.parametrize("circuit", circuits.EXTRAS)
def test_voltages_and_losses_are_those_of_opendss(tmp_path, circuit):
    master = circuits.write(tmp_path, circuit)
    feeder, engine = import_opendss(master), solved(master)
    flow = flow_of(feeder)
    assert error_pu(feeder, flow, engine) < TOLERANCE_PU
    assert flow.losses_kw == pytest.approx(engine.Circuit.Losses()[0] / 1e3, rel=1e-5)


def test_a_50_hz_model_has_its_own_charging_current(tmp_path):
    master = circuits.write(tmp_path, before="set defaultbasefrequency=50")
    feeder = import_opendss(master)
    assert feeder.frequency_hz == 50
    assert error_pu(feeder, flow_of(feeder), solved(master)) < TOLERANCE_PU


@pytest.mark.parametrize("rated_kv", [11.0, 12.47, 13.8, 26.0], ids=["high", "in", "low", "lowest"])
@pytest.mark.parametrize("model", range(1, 9))
def test_each_load_model_is_followed_inside_and_outside_its_band(tmp_path, model, rated_kv):
    master = circuits.write(
        tmp_path,
        f"new load.x bus1=b kv={rated_kv} kw=600 kvar=250 model={model} cvrwatts=0.8 cvrvars=3 "
        "zipv=[0.2 0.3 0.5 0.6 0.1 0.3 0.3]",
    )
    feeder = import_opendss(master)
    assert error_pu(feeder, flow_of(feeder), solved(master)) < TOLERANCE_PU


@pytest.mark.parametrize(
    ("circuit", "settings", "commands"),
    [
        ("regulator", {"Transformer.Reg": -7}, ["edit transformer.reg wdg=2 tap=0.95625"]),
        ("capacitors", {"capacitor.wye": 0}, ["edit capacitor.wye states=[0]"]),
        ("capacitors", {"capacitor.off": 1}, ["edit capacitor.off states=[1]"]),
        ("ties", {"line.disabled": 1}, ["enable line.disabled"]),
        (
            "ties",
            {"line.opened": 1, "line.right": 0},
            ["close line.opened 2", "disable line.right"],
        ),
    ],
)
def test_positions_change_without_importing_again(tmp_path, circuit, settings, commands):
    master = circuits.write(tmp_path, circuit)
    feeder, engine = import_opendss(master), solved(master, *commands)
    assert error_pu(feeder, flow_of(feeder), engine) > 1e-4
    assert error_pu(feeder, flow_of(feeder, settings), engine) < TOLERANCE_PU


def test_taps_are_imported_as_solved(tmp_path):
    master = circuits.write(tmp_path, "regulator")
    control = solved(master).RegControls
    control.First()
    assert control.TapNumber() != 0
    assert import_opendss(master).positions.taps == (control.TapNumber(),)


def test_nodes_behind_an_open_switch_are_dead_and_the_rest_goes_on(tmp_path):
    master = circuits.write(tmp_path)
    feeder = import_opendss(master)
    flow = flow_of(feeder, {"line.left": 0})
    dead = [node for node, v in zip(feeder.nodes, flow.voltage_pu, strict=True) if v == 0]
    assert dead == ["b.1", "b.2", "b.3"]
    engine = solved(master, "open line.left 1", "open line.left 2")
    assert error_pu(feeder, flow, engine) < TOLERANCE_PU


def test_each_column_of_a_batch_is_its_own_case(tmp_path):
    master = circuits.write(tmp_path, "delta loads")
    feeder, multiples = import_opendss(master), [0.0, 0.4, 1.7]
    batch = power_flow(feeder.network(), np.outer(feeder.demand_kva, multiples))
    for case, multiple in enumerate(multiples):
        losses_kw = solved(master, f"set loadmult={multiple}").Circuit.Losses()[0] / 1e3
        assert batch.losses_kw[case] == pytest.approx(losses_kw, rel=1e-6, abs=1e-6)


def test_a_line_is_solved_up_to_its_nose_and_not_beyond(tmp_path):
    master = tmp_path / "nose.dss"
    master.write_text(
        "new circuit.nose basekv=10 r1=0 x1=10 r0=0 x0=10\n"
        "new line.short bus1=sourcebus bus2=end r1=0 x1=1e-3 r0=0 x0=1e-3 c1=0 c0=0\n"
        "new load.end bus1=end kv=10 kw=1000 kvar=0\nset voltagebases=[10]\ncalcvoltagebases\n"
    )
    feeder = import_opendss(master)
    nose_kw = 1e3 * 10**2 / (2 * 10.001)
    demand_kva = np.outer(feeder.demand_kva, [0.999, 1.01]) * nose_kw / 1000
    flow = power_flow(feeder.network(), demand_kva, voltage_dependent=False)
    assert flow.converged.tolist() == [True, False]
    upper_root_pu = np.sqrt((1 + np.sqrt(1 - 0.999**2)) / 2)
    assert abs(flow.voltage_pu[-1, 0]) == pytest.approx(upper_root_pu, abs=1e-6)


@pytest.mark.parametrize(
    ("circuit", "bus", "names"),
    [
        ("plain", "source", []),
        ("plain", "b", ["b.1", "b.2", "b.3"]),
        ("three-wire secondary", "low", ["low.1.2", "low.2.3", "low.3.1"]),
        ("four-wire", "street", ["street.1.4", "street.2.4", "street.3.4"]),
        ("centre tap", "house", ["house.1", "house.2"]),
    ],
)
def test_limits_apply_to_neutral_or_line_to_line(tmp_path, circuit, bus, names):
    judged = import_opendss(circuits.write(tmp_path, circuit)).judged
    assert [name for name in judged.names if name.startswith(f"{bus}.")] == names


def test_an_element_without_a_model_is_named_in_a_warning(tmp_path):
    feeder = import_opendss(circuits.write(tmp_path, "current source"))
    assert any("isource.odd" in warning for warning in feeder.warnings)


def test_a_misspelt_device_gets_a_suggestion(tmp_path):
    feeder = import_opendss(circuits.write(tmp_path, "regulator"))
    with pytest.raises(InputError, match=r"Did you mean transformer\.reg\?"):
        feeder.moved({"transformer.regg": 1})
