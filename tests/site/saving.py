"""Small sites and tables for these tests, and the ways in which people save them."""

from datetime import datetime
from functools import cache
from pathlib import Path

import openpyxl

from voltloop.grid import import_opendss
from voltloop.site import Point, Site

MODELS = Path(__file__).parent / "models"
BASE = MODELS / "base.dss"
POINTS = (
    Point("head.va", "v_mag", "bus.head", "a", sigma=10),
    Point("pv.p", "p", "pvsystem.pv", sigma=5),
    Point("größe.q", "q", "pvsystem.pv", sigma=5),
    Point("cap", "closed", "capacitor.cap"),
)


@cache
def base_feeder():
    return import_opendss(BASE)


def small_site(time_zone="UTC", **tables):
    return Site.of(base_feeder(), POINTS, model_path=BASE, time_zone=time_zone, tables=tables)


def saved(folder, content, name="table.csv"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def saved_workbook(folder, sheets, name="table.xlsx"):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(folder / name)
    return folder / name


def as_spreadsheet_cell(text):
    for convert in (float, datetime.fromisoformat):
        try:
            return convert(text)
        except ValueError:
            continue
    return text or None


def _rows(text):
    return [line.split(",") for line in text.splitlines()]


def _joined(rows, separator=","):
    return "".join(separator.join(row) + "\n" for row in rows)


def _with_decimal_commas(text):
    def changed(cell):
        return cell.replace(".", ",") if cell.strip("-%").replace(".", "").isdigit() else cell

    return [[changed(cell) for cell in row] for row in _rows(text)]


# Each takes a clean table's text, and gives text or bytes that mean the same.
TEXT_FORMS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 big-endian, unmarked": lambda text: text.encode("utf-16-be"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "Windows line ends": lambda text: text.replace("\n", "\r\n"),
    "old Mac line ends": lambda text: text.replace("\n", "\r"),
    "no last line end": lambda text: text.rstrip("\n"),
    "decomposed accents": lambda text: text.replace("ö", "o\u0308"),
    "empty lines": lambda text: "\n" + text.replace("\n", "\n  \n"),
    "code fence": lambda text: f"```\n{text}```\n",
}
TABLE_FORMS = TEXT_FORMS | {
    "semicolons": lambda text: text.replace(",", ";"),
    "tabs in UTF-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "sep line": lambda text: "sep=;\n" + text.replace(",", ";"),
    "decimal commas": lambda text: _joined(_with_decimal_commas(text), ";"),
    "quoted decimal commas": lambda text: _joined(
        [[f'"{cell}"' for cell in row] for row in _with_decimal_commas(text)]
    ),
    "title rows": lambda text: f'Export; "North, 12\nDate,2026-06-22\n# by hand\n,,\n{text}',
    "rows of separators": lambda text: text + ",,,\n,,,\n",
    "capitals": lambda text: text.upper().replace("SS", "ß"),
    "spaces": lambda text: text.replace(",", " , ").replace("\n", "\u00a0\n"),
    "column order": lambda text: _joined(row[::-1] for row in _rows(text)),
    "further column": lambda text: text.replace("\n", ',"a note,\nin two lines"\n').replace(
        '"a note,\nin two lines"', "remarks", 1
    ),
    "trailing separator": lambda text: text.replace("\n", ",\n"),
    "two exports joined": lambda text: text + text.splitlines()[0] + "\n",
}
TIMED_FORMS = TABLE_FORMS | {
    "newest first": lambda text: _joined([_rows(text)[0], *_rows(text)[:0:-1]]),
    "repeated rows": lambda text: text + _joined(_rows(text)[1:3]),
    "units row": lambda text: text.replace("\n", "\n,-,-\n", 1),
    "totals row": lambda text: text + "Total,1,2\n",
    "timestamp": lambda text: text.replace("time", "Time Stamp", 1),
    "date and time apart": lambda text: text.replace("time", "Date,Time", 1).replace("1T", "1,"),
}


def workbook_of(folder, text):
    rows = [[None, *map(as_spreadsheet_cell, row)] for row in _rows(text)]
    return saved_workbook(folder, {"Read me": [["Notes"]], "Data": [["Export"], [], *rows]})
