import csv
import json

import numpy as np
import pytest

from tests.estimation.rig import Rig
from tests.support import voltloop

TIMES = [f"2026-06-21T12:0{minute}:00-07:00" for minute in range(3)]


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    """Three frames as a long table, the last with a reversed meter, and their true voltages."""
    rig, lines, true_pu = Rig("ieee34", sun=0.9), ["time,point,value"], []
    for time in TIMES:
        values = rig.read()
        values["pv840.p"] *= -1 if time == TIMES[-1] else 1
        lines += [f"{time},{point},{value}" for point, value in values.items()]
        true_pu += np.abs(rig.truth.voltage_pu).tolist()
    path = tmp_path_factory.mktemp("recording") / "readings.csv"
    path.write_text("\n".join(lines))
    return path, np.array(true_pu)


def test_every_node_of_every_frame_is_printed_with_its_sigma(recording):
    path, true_pu = recording
    done = voltloop("estimate", "ieee34", path)
    rows = list(csv.DictReader(done.stdout.splitlines()))
    assert list(rows[0]) == ["time", "node", "v_pu", "angle_deg", "sigma_pu"]
    assert list(dict.fromkeys(row["time"] for row in rows)) == TIMES
    v_pu, sigma_pu = (np.array([float(row[k]) for row in rows]) for k in ("v_pu", "sigma_pu"))
    assert np.all(np.abs(v_pu - true_pu) < 4 * sigma_pu)
    assert np.median(sigma_pu) < 0.002
    assert "pv840.p is left out" in done.stderr


def test_json_holds_the_estimates_and_a_forecast_of_another_day_is_named(recording, tmp_path):
    (forecast := tmp_path / "forecast.csv").write_text(
        "time,load,sun\n2020-01-01T00:00,0.5,0\n2020-01-01T01:00,0.5,0\n"
    )
    done = voltloop("estimate", "ieee34", recording[0], "--json", "--forecast", forecast)
    estimates = json.loads(done.stdout)["estimates"]
    assert [estimate["status"] for estimate in estimates] == ["ok", "ok", "degraded"]
    assert "does not cover 3 of 3 frames" in done.stderr


def test_readings_of_another_site_are_refused_before_any_output(tmp_path):
    (path := tmp_path / "other.csv").write_text(f"time,elsewhere\n{TIMES[0]},1\n")
    done = voltloop("estimate", "ieee34", path, expect=2)
    assert done.stdout == ""
    assert "has no point of ieee34" in done.stderr
