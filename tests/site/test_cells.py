"""Times and numbers as people spell them, and what is said when one could mean two things."""

from contextlib import suppress
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.site.saving import saved, small_site
from voltloop.errors import InputError
from voltloop.site import read_readings

BERLIN = ZoneInfo("Europe/Berlin")
NOON = datetime(2026, 6, 21, 12, 30, tzinfo=UTC)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cells")

    def rows_of(rows, header="time|pv.p", **tables):
        text = "\n".join([header, *("|".join(map(str, row)) for row in rows)])
        return list(read_readings(saved(folder, text), small_site("Europe/Berlin", **tables)))

    return rows_of


@pytest.fixture(scope="module")
def times(read):
    """Each text's time, in the order of the texts."""

    def times_of(texts, **tables):
        rows = read([(text, k) for k, text in enumerate(texts)], **tables)
        return [row.time for row in sorted(rows, key=lambda row: row.values["pv.p"])]

    return times_of


@pytest.fixture(scope="module")
def numbers(read):
    def numbers_of(texts, **tables):
        rows = read([(1_800_000_000 + k, text) for k, text in enumerate(texts)], **tables)
        return [row.values["pv.p"] for row in rows]

    return numbers_of


@pytest.mark.parametrize(
    "text",
    [
        *("2026-06-21T12:30:00Z", "2026-06-21t12:30z", "2026-06-21 18:00:00.000+0530"),
        *("2026-06-21 14:30", "2026/6/21 14:30:00", "20260621T143000", "202606211430"),
        *("21/06/2026 14:30", "21.06.2026, 14:30", "21.6.26 14.30", "21-06-2026 14:30:00,0"),
        *("6/21/2026 2:30 PM", "6/21/26 2:30:00 p.m.", "21-Jun-26 14:30:00", "21 June 2026 14:30"),
        *("June 21st, 2026 2:30pm", "Sun, 21 Jun 2026 12:30:00 GMT", "2026-06-21 14.30"),
        *("2026-06-21 14:30 CEST", "2026-06-21 13:30 CET", "2026-06-21 7:30 UTC-5"),
        *("1782045000", "1782045000.0", "1782045000000", "1782045000000000000", "46194.604167"),
    ],
)
def test_spellings_of_one_time(times, text):
    assert times([text]) == [NOON]


def test_midnight_may_be_24_00_or_12_am(times):
    midnight = datetime(2026, 6, 22, tzinfo=BERLIN)
    assert times(["2026-06-21 24:00"]) == times(["6/22/2026 12:00 AM"]) == [midnight]


@given(
    st.lists(
        st.integers(946_684_800, 3_000_000_000).map(lambda s: datetime.fromtimestamp(s, UTC)),
        min_size=1,
        max_size=4,
        unique=True,
    ),
    st.sampled_from(
        ["%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%m-%d-%y %H:%M:%S", "%d-%b-%y %H:%M:%S"]
    ),
)
def test_a_date_is_read_right_or_its_option_is_named(times, moments, pattern):
    texts = [f"{moment:{pattern}} UTC" for moment in moments]
    try:
        assert times(texts) == moments
    except InputError as error:
        assert "--date-order" in str(error)  # noqa: PT017
    assert times(texts, date_order="dmy" if pattern.startswith("%d") else "mdy") == moments


def test_a_later_row_tells_day_from_month(times):
    assert times(["01/02/2026", "13/02/2026"])[0].month == 2
    assert times(["01/02/2026", "01/13/2026"])[0].month == 1


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["01/02/2026"], "2 January 2026 or 1 February 2026.*--date-order dmy or mdy"),
        (["26-06-21"], "--date-order dmy or ymd"),
        (["13/02/2026", "02/14/2026"], "row 3.*is not in the date order dmy"),
        (["2026-03-29 02:30"], "does not exist in Europe/Berlin"),
        (["2026-02-30 12:00"], "is not a date"),
        (["2026-06-21 12:00 PST"], "time zone's name"),
        (["1.78205E+12"], "cut off its digits"),
        (["0"], "is not a date"),
        (["12:30"], "is not a date"),
    ],
)
def test_a_time_that_cannot_be_told_is_named(times, texts, message):
    with pytest.raises(InputError, match=message):
        times(texts)


def autumn_night(step_minutes):
    start = datetime(2026, 10, 24, 23, tzinfo=UTC)
    return [start + timedelta(minutes=m) for m in range(0, 240, step_minutes)]


def local(moment):
    return f"{moment.astimezone(BERLIN):%Y-%m-%d %H:%M}"


@pytest.mark.parametrize("step_minutes", [1, 15, 30, 60])
@pytest.mark.parametrize("direction", [1, -1])
def test_the_order_of_rows_tells_a_repeated_hour(times, step_minutes, direction):
    moments = autumn_night(step_minutes)[::direction]
    read_moments = times(map(local, moments))
    assert read_moments == moments
    assert {abs(b - a) for a, b in pairwise(read_moments)} == {timedelta(minutes=step_minutes)}


def test_each_point_of_a_long_table_passes_the_repeated_hour_in_its_own_order(read):
    moments = autumn_night(15)
    rows = [(local(m), name, k) for name in ("pv.p", "head.va") for k, m in enumerate(moments)]
    expected = [(m, {"pv.p": k, "head.va": k}) for k, m in enumerate(moments)]
    assert read(rows, header="time|point|value") == expected


@pytest.mark.parametrize(
    "texts",
    [
        ["2026-10-25 02:30"],
        ["2026-10-25 01:45", "2026-10-25 02:00", "2026-10-25 02:30", "2026-10-25 02:15"],
        sorted(map(local, autumn_night(15))),
    ],
    ids=["once", "two rows swapped", "sorted by the clock"],
)
def test_a_repeated_hour_that_cannot_be_told_names_its_option(times, texts):
    with pytest.raises(InputError, match=r"comes twice.*--repeated-hour first or second"):
        times(texts)


@pytest.mark.parametrize(("choice", "hour"), [("first", 0), ("second", 1)])
def test_the_option_settles_a_repeated_hour(times, choice, hour):
    expected = datetime(2026, 10, 25, hour, 30, tzinfo=UTC)
    assert times(["2026-10-25 02:30"], repeated_hour=choice) == [expected]


@pytest.mark.parametrize(
    "text",
    [
        *("-1234.5", "-1234,5", "-1,234.5", "-1.234,5", "-1\u00a0234,5", "-1'234.5"),
        *("\u22121234.5", "(1234.5)", "1234.5-", "-1,2345E+03", "-\uff11234.5"),
    ],
)
def test_spellings_of_one_number(numbers, text):
    assert numbers([text]) == [-1234.5]


@given(
    st.lists(st.integers(-(10**8), 10**8), min_size=1, max_size=4),
    st.integers(0, 4),
    st.sampled_from(["", ","]),
    st.sampled_from(["point", "comma"]),
)
def test_a_number_is_read_right_or_its_option_is_named(numbers, digits, places, grouping, mark):
    texts = [f"{n / 10**places:{grouping}.{places}f}" for n in digits]
    expected = [float(text.replace(",", "")) for text in texts]
    if mark == "comma":
        texts = [text.translate(str.maketrans(".,", ",.")) for text in texts]
    assert numbers(texts, decimal=mark) == expected
    if mark == "comma" and not places:  # 1.234, with no decimal comma anywhere, has a point
        return
    try:
        assert numbers(texts) == expected
    except InputError as error:
        assert "--decimal" in str(error)  # noqa: PT017


def test_another_cell_tells_the_decimal_mark(numbers):
    assert numbers(["1,234", "1.234", "0,5"]) == [1.234, 1234, 0.5]
    assert numbers(["1,234", "1.234", "0.5"]) == [1234, 1.234, 0.5]
    assert numbers(["0,5", "0.25"]) == [0.5, 0.25]


@pytest.mark.parametrize("texts", [["1,234"], ["0.5", "1.234", "0,5"]])
def test_a_decimal_mark_that_cannot_be_told_names_its_option(numbers, texts):
    with pytest.raises(InputError, match="--decimal point or comma"):
        numbers(texts)


CELLS = st.text('0123456789-+/:.,eETZ "|#()\u0663²', max_size=22) | st.text(max_size=8)


@given(st.lists(st.tuples(CELLS | st.just("2026-06-21"), CELLS), max_size=3))
def test_any_cells_give_rising_rows_or_an_input_error(read, rows):
    with suppress(InputError):
        assert all(a.time < b.time for a, b in pairwise(read(rows)))
