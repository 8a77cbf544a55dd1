"""What the page is given to draw."""

from datetime import UTC, timedelta
from itertools import combinations

import numpy as np
import pytest

from tests.simulation.feeders import NOON, minute, minutes_of, small_site
from voltloop.site import find_site, load_site
from voltloop_schemas import Alarm, Estimate, InverterSetpoints
from voltloop_services.closed_loop import Simulation
from voltloop_services.web.drawing import describe
from voltloop_services.web.history import MOST_ROWS, History
from voltloop_services.web.view import FeederView


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return small_site(tmp_path_factory.mktemp("small"))


@pytest.fixture(scope="module")
def published(small):
    """The estimates and the inverter setpoints of six minutes."""
    services = ["aligner", "refiner", "var-controller"]
    steps = Simulation(small, minutes_of([0.5] * 6, 0.9), runs=["voltloop"], services=services)
    messages = [message for step in steps for message in step.messages]
    return [[m for m in messages if isinstance(m, kind)] for kind in (Estimate, InverterSetpoints)]


def test_a_long_history_stays_small_and_keeps_its_extremes():
    history, values = History(), np.random.default_rng(0).normal(size=20_000).tolist()
    for second, value in enumerate(values):
        history.add(NOON + timedelta(seconds=second), {"v_min": value, "v_max": value, "n": second})
    columns = history.columns(UTC)
    assert MOST_ROWS / 3 < len(columns["time"]) <= MOST_ROWS
    assert (min(columns["v_min"]), max(columns["v_max"])) == (min(values), max(values))
    assert (columns["time"][0], columns["n"][-1]) == ("2025-05-15 19:00:00", 19_999)


def test_a_history_forgets_what_is_older_than_its_span():
    history = History(span_s=120)
    for k in range(10):
        history.add(minute(k), {"n": k})
    assert history.columns(UTC)["n"] == [7, 8, 9]


def test_a_setpoint_that_has_run_out_is_not_shown(small, published):
    (estimates, setpoints), view = published, FeederView(small)
    view.take(setpoints[0])
    view.take(estimates[0])
    assert view.moment()["inverters"][0][-1] == round(setpoints[0].setpoints[0].q_kvar, 1) < 0
    view.take(estimates[-1])
    view.take(estimates[0])  # comes again after a crash
    assert view.moment()["inverters"][0][-1] is None


def test_an_estimate_of_another_model_shows_no_voltages(small, published):
    view = FeederView(small)
    view.take(published[0][0].model_copy(update={"fingerprint": "other"}))
    assert (view.moment()["status"], view.moment()["v"]) == ("other-model", None)


def test_standing_alarms_are_listed_worst_first(small):
    view = FeederView(small)
    for code, severity, state in [
        ("a", "info", "raised"),
        ("b", "critical", "raised"),
        ("c", "warning", "raised"),
        ("c", "warning", "cleared"),
        ("d", "warning", "cleared"),
    ]:
        alarm = {"code": code, "severity": severity, "state": state, "service": "s", "text": ""}
        view.take(Alarm(feeder="small", time=NOON, **alarm))
    assert [subject for _, _, subject, _ in view.moment()["alarms"]] == ["b", "a"]


def test_distances_and_phases_are_those_of_the_published_feeders():
    drawing = describe(load_site("ieee13"))
    km = dict(zip(drawing["buses"]["name"], drawing["buses"]["km"], strict=True))
    phase = dict(zip(drawing["nodes"]["name"], drawing["nodes"]["phase"], strict=True))
    assert km["652"] == pytest.approx((2000 + 2000 + 300 + 800) * 0.3048e-3, abs=1e-3)
    assert (phase["652.1"], phase["611.3"]) == ("A", "C")
    assert set(describe(load_site("ieee37"))["nodes"]["phase"]) == {"AB", "BC", "CA"}


def test_without_coordinates_no_lines_of_a_radial_feeder_cross(tmp_path):
    model = (find_site("ieee123").parent / "feeder.dss").read_text()
    (tmp_path / "plain.dss").write_text(model.replace("buscoords", "! buscoords"))
    drawing = describe(load_site("ieee123", model=str(tmp_path / "plain.dss")))
    buses = drawing["buses"]
    place = [complex(x, y) for x, y in zip(buses["x"], buses["y"], strict=True)]
    assert not drawing["has_coordinates"]
    assert len(set(place)) == len(place)

    def separates(a, b, c, d):
        return ((c - a) / (b - a)).imag * ((d - a) / (b - a)).imag < -1e-9

    lines = [(place[bus], place[up]) for bus, up in enumerate(buses["parent"]) if up >= 0]
    assert not any(separates(*p, *q) and separates(*q, *p) for p, q in combinations(lines, 2))
