"""Readings as historians and spreadsheets save them."""

import os
import random
import tracemalloc
import zipfile
from collections import deque
from datetime import UTC, datetime

import pytest

from tests.site.saving import TIMED_FORMS, saved, saved_workbook, small_site, workbook_of
from voltloop.errors import InputError
from voltloop.site import read_readings

WIDE = """\
time,head.va,pv.p,größe.q
2026-06-21T12:00:00,7201.5,1200,-12.25
2026-06-21T12:00:01,7199.125,1.234,0
2026-06-21T12:00:02,7200,,3
"""
NAMES = ("head.va", "pv.p", "größe.q")
EXPECTED = [
    (datetime(2026, 6, 21, 10, 0, second, tzinfo=UTC), dict(zip(NAMES, values, strict=True)))
    for second, values in enumerate([(7201.5, 1200, -12.25), (7199.125, 1.234, 0), (7200, None, 3)])
]
LONG = "time,point,value\n" + "".join(
    f"2026-06-21T12:00:0{time.second},{name},{'' if value is None else value}\n"
    for time, values in EXPECTED
    for name, value in values.items()
)


def read(path, warnings=None, **tables):
    warn = None if warnings is None else warnings.append
    return list(read_readings(path, small_site("Europe/Berlin", **tables), warn=warn))


@pytest.mark.parametrize("clean", [WIDE, LONG], ids=["wide", "long"])
@pytest.mark.parametrize("form", TIMED_FORMS)
def test_each_form_gives_the_clean_result(tmp_path, clean, form):
    assert read(saved(tmp_path, TIMED_FORMS[form](clean))) == EXPECTED


@pytest.mark.parametrize("clean", [WIDE, LONG], ids=["wide", "long"])
def test_a_workbook_gives_the_clean_result(tmp_path, clean):
    assert read(workbook_of(tmp_path, clean)) == EXPECTED


def test_a_historians_long_export_in_any_order(tmp_path):
    rows = [line.split(",") for line in LONG.splitlines()[1:]]
    random.Random(0).shuffle(rows)
    lines = [f"{n},{t},{v or 0},{'Good' if v else 'Bad Input'}\n" for t, n, v in rows]
    assert read(saved(tmp_path, "TagName,Timestamp,Value,Quality\n" + "".join(lines))) == EXPECTED


@pytest.mark.parametrize(
    "word", ["Bad", "I/O Timeout", "#N/A", "#DIV/0!", "[-11059] No Good Data", "---", "Closed"]
)
def test_a_word_is_a_missing_value(tmp_path, word):
    warnings = []
    assert read(saved(tmp_path, WIDE.replace(",,", f",{word},")), warnings) == EXPECTED
    assert f'row 4, column pv.p: "{word}" is a word' in warnings[0]


@pytest.mark.parametrize("word", ["NaN", "inf", "-1e999"])
def test_what_is_not_finite_is_missing(tmp_path, word):
    assert read(saved(tmp_path, WIDE.replace(",,", f",{word},"))) == EXPECTED


def test_a_switch_may_be_given_in_words(tmp_path):
    text = "time,cap\n2026-06-21,Closed\n2026-06-22,OPEN\n2026-06-23,Bad\n"
    assert [row.values["cap"] for row in read(saved(tmp_path, text))] == [1, 0, None]


def test_of_two_values_at_one_time_the_later_is_used_and_named(tmp_path):
    warnings = []
    rows = read(saved(tmp_path, WIDE + "2026-06-21T10:00:00Z,7300,Bad,\n"), warnings)
    assert rows[0].values == EXPECTED[0][1] | {"head.va": 7300}
    assert "from row 5: head.va repeats a time with another value" in warnings[1]


def test_a_row_that_is_cut_short_is_named(tmp_path):
    warnings = []
    assert read(saved(tmp_path, WIDE.removesuffix(",3\n")), warnings)[2].values["größe.q"] is None
    assert "row 4 has fewer cells than the header" in warnings[0]


def test_unknown_points_are_left_out_and_named(tmp_path):
    warnings = []
    rows = read(saved(tmp_path, LONG.replace("head.va", "haed.va")), warnings)
    assert list(rows[0].values) == ["pv.p", "größe.q"]
    assert "Did you mean head.va?" in warnings[0]


def test_a_header_may_give_units(tmp_path):
    text = WIDE.replace("time", "Time (UTC)").replace("T12", "T10").replace("pv.p", "pv.p [kW]")
    assert read(saved(tmp_path, text)) == EXPECTED


def test_a_header_may_give_an_offset(tmp_path):
    text = WIDE.replace("time", "Time (UTC-07:00)").replace("T12", "T03")
    assert read(saved(tmp_path, text)) == EXPECTED


def test_a_guessed_decimal_point_among_semicolons_is_named(tmp_path):
    path, warnings = saved(tmp_path, "time;head.va\n2026-06-21;7.201\n"), []
    assert read(path, warnings)[0].values == {"head.va": 7.201}
    assert "--decimal comma" in warnings.pop()
    assert (read(path, warnings, decimal="comma")[0].values, warnings) == ({"head.va": 7201}, [])


def test_another_code_page_is_settled_by_its_option(tmp_path):
    path, warnings = saved(tmp_path, WIDE.encode("cp850")), []
    read(path, warnings)
    assert "--encoding" in warnings[0]
    assert read(path, encoding="cp850") == EXPECTED


def test_several_fitting_sheets_are_settled_by_the_option(tmp_path):
    sheets = {day: [["time", "pv.p"], ["2026-06-21", k]] for k, day in enumerate(["Mon", "Tue"])}
    path = saved_workbook(tmp_path, sheets)
    with pytest.raises(InputError, match=r"Mon, Tue.*--sheet"):
        read(path)
    assert read(path, sheet="tue")[0].values == {"pv.p": 1}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("time,pv.p\n", "has a header but no rows"),
        ("when,pv.p\n2026-06-21,1\n", "has no header with the column time"),
        ("time,other\n2026-06-21,1\n", 'has no point of site, only "other"'),
        ("time,point,value\n2026-06-21,other,1\n", "has no point of site"),
        ("time,pv.p (MW)\n2026-06-21,1\n", "pv.p is in kW.*scale"),
        (WIDE.replace("1200", "12 kW"), 'row 2, column pv.p: "12 kW" is not a number'),
        (WIDE.replace("7201.5", "7201,5"), "row 2: has 5 cells, but the header has 4"),
        (WIDE.replace("2026-06-21T12:00:01", "noon"), 'row 3: "noon" is not a date'),
        (WIDE.replace("1200", '"1200'), "row 2: a quote .* is never closed"),
        (b"\x1f\x8b\x08 packed", "is compressed"),
        (b"PK\x03\x04 cut short", "is not an xlsx workbook, or is damaged"),
        (WIDE.encode("utf-16")[:-1], "not valid utf-16"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_fault_is_named_with_its_place(tmp_path, content, message):
    with pytest.raises(InputError, match=rf"table\.csv.*{message}"):
        read(saved(tmp_path, content))


def test_a_missing_file_or_a_folder_is_named(tmp_path):
    saved(tmp_path, WIDE)
    with pytest.raises(InputError, match=r"does not exist. Did you mean table\.csv"):
        read(tmp_path / "tabel.csv")
    with pytest.raises(InputError, match="is a folder"):
        read(tmp_path)


def test_input_past_the_limits_is_refused(tmp_path):
    os.truncate(path := saved(tmp_path, WIDE), 17 * 2**30)
    with pytest.raises(InputError, match="above the limit of 16,384 MB"):
        read(path)
    with pytest.raises(InputError, match="a line above the limit"):
        read(saved(tmp_path, "x" * 9 * 2**20))
    with pytest.raises(InputError, match="100,002 columns"):
        read(saved(tmp_path, "time" + ",p" * 100_001))
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/sharedStrings.xml", b" " * 65 * 2**20)
    with pytest.raises(InputError, match="unpacks to 65 MB"):
        read(path)


def test_memory_does_not_grow_with_the_rows(tmp_path):
    site = small_site()

    def peak_bytes(rows):
        seconds = random.Random(0).sample(range(rows), rows)
        path = saved(tmp_path, "time,pv.p\n" + "".join(f"{1.8e9 + s:.0f},{s}\n" for s in seconds))
        tracemalloc.start()
        (last,) = deque(read_readings(path, site), maxlen=1)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert last.values == {"pv.p": rows - 1}
        return peak

    assert peak_bytes(15_000) < 1.5 * peak_bytes(1500)
