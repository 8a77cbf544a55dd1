"""The spellings of one moment: ISO 8601, local dates, epoch times and spreadsheet days."""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from decimal import Decimal
from unicodedata import normalize

__all__: list[str] = []

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
SPREADSHEET_EPOCH = datetime.fromisoformat("1899-12-30")
SPREADSHEET_DAYS = range(25_569, 73_051)  # 1970 to 2099
YEARS = range(1900, 2200)
MAX_STAMP_CHARACTERS = 80
MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)

NUMBER = re.compile(r"\d+([.,]\d+)?")
STAMP = re.compile(
    r"""(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?
    (?P<first>\d{1,4}|[a-z]{3,9}) (?:st|nd|rd|th)? (?P<mark>[-/.\s]\s*)
    (?P<second>\d{1,2}|[a-z]{3,9}) (?:st|nd|rd|th)? [-/.,\s]\s*
    (?P<third>\d{4}|\d{1,2}) \.?
    (?: (?:[t_,\s]\s*) (?P<hour>\d{1,2})
        (?: [:.](?P<minute>\d\d) (?: [:.](?P<seconds>\d\d(?:[.,]\d+)?) )? )?
        \s* (?: (?P<half>[ap])\.?m\.? )?
        \s* (?P<zone>[a-z]{1,5})? \s* (?: (?P<sign>[-+]) (?P<hours>\d\d?) :? (?P<minutes>\d\d)? )?
    )?""",
    re.VERBOSE,
)


def moments_of(text: str, zone: tzinfo) -> dict[str, datetime]:
    """What a text may mean, by date order. One that needs no order is under the empty key.

    A moment is naive where the text has no offset. `zone` only explains a name such as CEST.
    """
    text = text.strip()
    if len(text) > MAX_STAMP_CHARACTERS:
        return {}
    if not text.isascii():
        text = normalize("NFKC", text).replace("\u2212", "-")
    try:
        if NUMBER.fullmatch(text):
            moments = {"": _from_number(text)}
        elif moment := _from_iso(text):
            moments = {"": moment}
        else:
            moments = dict(_from_spelling(text.lower(), zone))
    except (ValueError, OverflowError):
        return {}
    return {order: moment for order, moment in moments.items() if moment.year in YEARS}


def _from_iso(text: str) -> datetime | None:
    # Python reads 12.30 as 12:00:00.3.
    if text[13:14] not in (".", ","):
        with suppress(ValueError):
            return datetime.fromisoformat(text)
    return None


def _from_number(text: str) -> datetime:
    number = Decimal(text.replace(",", "."))
    digits = len(str(int(number)))
    if digits in (8, 12, 14) and text.isdigit():
        return datetime.fromisoformat(f"{text[:8]}T{text[8:] or '00'}")
    if int(number) in SPREADSHEET_DAYS:
        # Six decimals of a day, as exports often have, are no finer than a tenth of a second.
        places = 3 if len(text) >= 16 else 0
        return SPREADSHEET_EPOCH + timedelta(seconds=float(round(number * 86_400, places)))
    if digits in (9, 10, 13, 16, 19):  # seconds, then milli-, micro- and nanoseconds
        return EPOCH + timedelta(microseconds=round(number.scaleb(16 - max(digits, 10))))
    raise ValueError(text)


def _from_spelling(text: str, zone: tzinfo) -> Iterator[tuple[str, datetime]]:
    if not (match := STAMP.fullmatch(text)):
        return
    for order, (year, month, day) in _dates(match).items():
        try:
            midnight = datetime.fromisoformat(f"{_year(year)}-{_month(month):02}-{day:0>2}")
        except ValueError:
            continue
        yield order, _with_zone(midnight + _time_of_day(match), match, zone)


def _dates(match: re.Match[str]) -> dict[str, tuple[str, str, str]]:
    first, second, third = match["first"], match["second"], match["third"]
    orders = {
        "dmy": (third, second, first),
        "mdy": (third, first, second),
        "ymd": (first, second, third),
    }
    if first.isalpha():
        return {"": orders["mdy"]}
    if len(first) == 4:
        return {"": orders["ymd"]}
    return {"": orders["dmy"]} if second.isalpha() else orders


def _year(text: str) -> int:
    if len(text) not in (2, 4):
        raise ValueError(text)
    return int(text) + (0 if len(text) == 4 else 2000 if int(text) < 70 else 1900)


def _month(text: str) -> int:
    if text.isdigit():
        return int(text)
    return next((k for k, name in enumerate(MONTHS, start=1) if name.startswith(text)), 0)


def _time_of_day(match: re.Match[str]) -> timedelta:
    hour, minute = int(match["hour"] or 0), int(match["minute"] or 0)
    seconds = float((match["seconds"] or "0").replace(",", "."))
    if match["half"] and hour <= 12:
        hour = hour % 12 + (12 if match["half"] == "p" else 0)
    elapsed = timedelta(hours=hour, minutes=minute, seconds=seconds)
    if minute > 59 or seconds >= 61 or elapsed > timedelta(days=1):
        raise ValueError(match[0])
    return elapsed


def _with_zone(moment: datetime, match: re.Match[str], zone: tzinfo) -> datetime:
    if match["sign"]:
        offset = timedelta(hours=int(match["hours"]), minutes=int(match["minutes"] or 0))
        return moment.replace(tzinfo=timezone(offset if match["sign"] == "+" else -offset))
    if not match["zone"]:
        return moment
    if match["zone"] in ("z", "utc", "gmt"):
        return moment.replace(tzinfo=UTC)
    # A logger may keep to standard time all year, so both of the zone's names hold on any date.
    seasons = (datetime(moment.year, month, 1, tzinfo=zone) for month in (1, 7))
    for season in (moment.replace(tzinfo=zone), *seasons):
        if (season.tzname() or "").lower() == match["zone"]:
            return moment.replace(tzinfo=timezone(season.utcoffset() or timedelta()))
    raise ValueError(match[0])
