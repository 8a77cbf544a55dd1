import csv
import json

import pytest

from tests.scheduling.loop import smooth_day
from tests.scheduling.sites import small_site
from tests.support import voltloop
from tests.web.browser import browser, page  # noqa: F401


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    day = smooth_day(small_site(folder), minutes=60)
    rows = [f"{time:%Y-%m-%d %H:%M},{day.load[k]},{day.sun[k]}" for k, time in enumerate(day.times)]
    for name, kept in {"day": rows, "gap": rows[:8] + rows[15:]}.items():
        (folder / f"{name}.csv").write_text("\n".join(["time,load,sun", *kept]))
    (folder / "heavy.csv").write_text("time,load,sun\n2026-06-21 00:00,0,0\n2026-06-21 01:00,1.9,0")
    return folder


def charts(page, report):  # noqa: F811
    page.goto(report.as_uri())
    page.wait_for_selector(".js-plotly-plot .main-svg")
    return page.inner_text("body")


def test_schedule_prints_a_row_for_every_device_in_every_slot(folder, page):  # noqa: F811
    report = folder / "schedule.html"
    done = voltloop(
        "schedule",
        folder,
        folder / "day.csv",
        "--max-tap-steps",
        2,
        "--report",
        report,
        "--draws",
        20,
    )

    rows = list(csv.DictReader(done.stdout.splitlines()))
    assert list(rows[0]) == ["time", "device", "setting", "value"]
    assert [row["setting"] for row in rows] == ["tap", "closed", "q_kvar"] * 48
    assert rows[3]["time"] == "2026-06-21T00:30:00+00:00"
    text = charts(page, report)
    for title in (
        "Voltage envelope",
        "Taps",
        "Inverter Vars",
        "Cost against budget",
        "Monte Carlo",
    ):
        assert title in text


def test_a_budget_that_cannot_hold_the_limits_exits_with_3_and_still_gives_the_plan(folder):
    options = [
        "--max-tap-steps",
        0,
        "--max-capacitor-switchings",
        0,
        "--start",
        "transformer.reg=-2",
    ]
    done = voltloop("schedule", folder, folder / "heavy.csv", *options, "--json", expect=3)

    result = json.loads(done.stdout)
    assert "budget of 0 tap steps" in done.stderr
    assert result["status"] == "infeasible"
    assert {row["value"] for row in result["schedule"] if row["setting"] == "tap"} == {-2}


def test_a_forecast_with_a_long_gap_is_refused(folder):
    done = voltloop("schedule", folder, folder / "gap.csv", expect=2)
    assert "gap.csv: has a gap" in done.stderr


def test_plan_pv_ranks_the_buses(folder, page):  # noqa: F811
    report = folder / "pv.html"
    options = ["--kw", 500, "--history", folder / "day.csv", "--draws", 100, "--report", report]
    result = json.loads(voltloop("plan", "pv", folder, *options, "--json").stdout)

    scores = [row["score"] for row in result["ranking"]]
    assert {row["bus"] for row in result["ranking"]} == set("abcde")
    assert scores == sorted(scores)
    assert "Chance of a violation" in charts(page, report)
