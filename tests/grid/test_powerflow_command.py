import csv
import json

import numpy as np
import pytest

from tests.grid import circuits
from tests.grid.plain_opendss import CONSTANT_POWER, error_pu, node_volts, solved
from tests.support import REFERENCE_FEEDERS, reference_feeder, voltloop
from voltloop.grid import import_opendss, power_flow


@pytest.mark.parametrize("name", REFERENCE_FEEDERS)
def test_each_reference_feeder_is_within_1e_4_pu_of_opendss(name):
    master = reference_feeder(name)
    rows = list(csv.DictReader(voltloop("powerflow", master).stdout.splitlines()))
    engine = solved(master)
    assert list(rows[0]) == ["node", "v_volts", "v_pu", "angle_deg"]
    assert sorted(row["node"] for row in rows) == sorted(engine.Circuit.AllNodeNames())
    volts, v_pu, angle_deg = np.array([list(row.values())[1:] for row in rows], dtype=float).T
    expected = node_volts(engine, [row["node"] for row in rows])
    error_volts = np.abs(volts * np.exp(1j * np.radians(angle_deg)) - expected)
    assert (error_volts * v_pu / volts).max() < 1e-4
    assert np.sort(v_pu) == pytest.approx(np.sort(engine.Circuit.AllBusMagPu()), abs=1e-4)


@pytest.mark.parametrize("name", REFERENCE_FEEDERS)
def test_with_constant_power_loads_it_is_within_1e_7_pu(name):
    master = reference_feeder(name)
    feeder = import_opendss(master)
    flow = power_flow(feeder.network(), feeder.demand_kva, voltage_dependent=False)
    assert error_pu(feeder, flow, solved(master, CONSTANT_POWER)) < 1e-7


def test_json_also_gives_losses_and_positions(tmp_path):
    master = circuits.write(tmp_path, "capacitors")
    result = json.loads(voltloop("powerflow", master, "--json").stdout)
    assert result["losses_kw"] == pytest.approx(solved(master).Circuit.Losses()[0] / 1e3)
    assert result["opened"] == ["capacitor.off"]
    assert len(result["nodes"]) == 12


def test_a_site_stands_for_its_model():
    assert "\n671.1," in voltloop("powerflow", "ieee13").stdout


def test_a_missing_model_is_named(tmp_path):
    assert "absent.dss" in voltloop("powerflow", tmp_path / "absent.dss", expect=2).stderr
