"""Profiles and forecasts."""

from datetime import UTC, datetime

import numpy as np
import pytest

from tests.site.saving import TIMED_FORMS, saved, small_site, workbook_of
from tests.support import reference_data
from voltloop.errors import InputError
from voltloop.site import read_profile

CLEAN = """\
time,load,sun,load.town
2026-06-21T11:00:00,0.5,0.125,700
2026-06-21T12:00:00,0.75,1,1050.5
2026-06-21T13:00:00,1,0.25,1400
"""


def read(folder, content):
    return read_profile(saved(folder, content), small_site())


def assert_is_clean(profile):
    assert profile.times == tuple(datetime(2026, 6, 21, h, tzinfo=UTC) for h in (11, 12, 13))
    assert (profile.load.tolist(), profile.sun.tolist()) == ([0.5, 0.75, 1], [0.125, 1, 0.25])
    assert {k: v.tolist() for k, v in profile.overrides_kw.items()} == {
        "load.town": [700, 1050.5, 1400]
    }


@pytest.mark.parametrize("form", TIMED_FORMS)
def test_each_form_gives_the_clean_result(tmp_path, form):
    assert_is_clean(read(tmp_path, TIMED_FORMS[form](CLEAN)))


def test_a_workbook_gives_the_clean_result(tmp_path):
    assert_is_clean(read_profile(workbook_of(tmp_path, CLEAN), small_site()))


def test_a_column_may_have_the_elements_short_name_and_a_unit(tmp_path):
    assert_is_clean(read(tmp_path, CLEAN.replace("load,sun,load.town", "Load (pu),sun,Town [kW]")))


def test_a_missing_value_is_filled_in_and_named(tmp_path):
    profile = read(tmp_path, CLEAN.replace("0.75", "I/O Timeout"))
    assert_is_clean(profile)
    assert "row 3, column load: a missing value is filled in" in profile.warnings[0]


def test_a_gap_in_time_is_named(tmp_path):
    profile = read(tmp_path, CLEAN + "2026-06-21T18:00:00,1,0,0\n")
    assert "row 5 comes 18000 s after" in profile.warnings[0]


def test_device_powers_follow_the_multiples_and_the_overrides(tmp_path):
    feeder = small_site().feeder
    kva = read(tmp_path, CLEAN).device_kva(feeder)[:, 0]
    by_name = {name: kva[k] for name, k in feeder.device_index.items()}
    assert by_name["load.mill"] == pytest.approx(350 + 150j)
    assert by_name["load.town"] == pytest.approx(700 + 250j)
    assert by_name["pvsystem.pv"] == pytest.approx(-187.5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sun", "sunn", 'row 1: the header has no column sun. It has "sunn"'),
        ("load.town", "load.twon", "load.twon is not in the model. Did you mean load.town?"),
        ("load.town", "sun", "columns 3 and 4 both give sun"),
        ("load.town", "town (MW)", "is not in kW"),
        ("0.125", "850", "row 2, column sun: 850 is outside -0.1 to 3.*W/m2"),
        ("0.75", "-9999", "row 3, column load: -9999 is outside"),
    ],
)
def test_a_fault_is_named_with_its_place(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, CLEAN.replace(old, new))


def test_too_many_rows_are_refused_before_any_is_read(tmp_path):
    with pytest.raises(InputError, match="limit of 2,000,000 rows"):
        read(tmp_path, "time,load,sun\n" + "never,1,1\n" * 2_001_000)


def test_the_measured_day_reads_as_numpy_reads_it():
    path = reference_data("profiles/day_cloudy.csv")
    profile = read_profile(path, small_site())
    expected = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(1, 2))
    assert np.array_equal(np.column_stack([profile.load, profile.sun]), expected)
    assert (profile.step_s, profile.warnings) == (60, ())
