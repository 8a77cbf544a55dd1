"""The rows of an xlsx workbook, each cell as the text that means its value."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, time
from pathlib import Path
from typing import Any
from unicodedata import normalize

from voltloop.errors import InputError
from voltloop.site.tables.text_rows import Row
from voltloop.user_files import INVISIBLE, megabytes, open_file, shown

__all__: list[str] = []

MAX_WORKBOOK_BYTES = 512 * 2**20
MAX_SHEET_BYTES = 4 * 2**30
MAX_OTHER_PART_BYTES = 64 * 2**20  # texts and styles, which are held in memory
MAX_SHEET_ROWS = 2**20  # Excel's own limit


def sheet_names(path: Path) -> list[str]:
    with _workbook(path) as book:
        return [sheet.title for sheet in book.worksheets]


def sheet_rows(path: Path, name: str) -> Iterator[Row]:
    with _workbook(path) as book:
        sheet = book[name]
        sheet.reset_dimensions()  # some programs record a size that is too small
        for number, cells in enumerate(sheet.iter_rows(), start=1):
            if number > MAX_SHEET_ROWS:
                cause = f"has more than the limit of {MAX_SHEET_ROWS:,} rows in a sheet."
                raise InputError(shown(path), cause, "Save it as CSV.")
            yield number, [_as_text(cell) for cell in cells] or [""]


@contextmanager
def _workbook(path: Path) -> Iterator[Any]:
    import openpyxl  # slow to import, and seldom needed

    with open_file(path, MAX_WORKBOOK_BYTES) as file:
        try:
            _check_unpacked_size(zipfile.ZipFile(file), shown(path))
            with warnings.catch_warnings(action="ignore"):  # of styles and extensions
                book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            yield book
        except InputError:
            raise
        except Exception as error:  # openpyxl lets through whatever its parsers raise
            fix = "Save it again as xlsx or CSV."
            raise InputError(shown(path), "is not an xlsx workbook, or is damaged.", fix) from error


def _check_unpacked_size(archive: zipfile.ZipFile, place: str) -> None:
    for part in archive.infolist():
        limit = MAX_SHEET_BYTES if "worksheets/" in part.filename else MAX_OTHER_PART_BYTES
        if part.file_size > limit:
            cause = (
                f"unpacks to {megabytes(part.file_size)}, above the limit of {megabytes(limit)}."
            )
            raise InputError(place, cause, "Save it as CSV.")


def _as_text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, date | time):
        return value.isoformat()
    if type(value) not in (int, float):
        return normalize("NFC", str(value).translate(INVISIBLE))
    is_percentage = "%" in cell.number_format
    text = f"{100 * value:.15g}" if is_percentage else repr(value).removesuffix(".0")
    if text[-4:-3] == ".":
        text += "0"  # 1.234 could be read as a thousand and more; 1.2340 cannot
    return f"{text}%" if is_percentage else text
