"""Reading the samples that a point is calibrated from."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from voltloop.arrays import FloatArray
from voltloop.errors import InputError
from voltloop.site.settings.tables import TableSettings
from voltloop.site.tables.numbers import Numbers
from voltloop.site.tables.table import Layout, Table, is_summary

__all__: list[str] = []

MAX_BYTES = 64 * 2**20
MAX_ROWS = 1_000_000
ALIASES = {"raw": "reading", "measured": "reading", "value": "reading", "true": "reference"}


class Samples(NamedTuple):
    readings: FloatArray  # raw, as the meter sends them
    references: FloatArray  # in the point's unit
    skipped_rows: list[int]  # totals, and those that lack one of the two


def read_samples(path: str | Path, settings: TableSettings) -> Samples:
    """A table with the columns `reading` and `reference`. Others, such as a time, are ignored."""
    layout = Layout(("reading", "reference"), ALIASES, "reading,reference", MAX_BYTES, MAX_ROWS)
    table = Table(path, layout, settings)
    columns = [table.column(name) or 0 for name in layout.required]
    numbers = Numbers(
        lambda: (row[k] for _, row in table.rows() for k in columns), settings.decimal
    )

    def number(row: int, cells: list[str], column: int) -> float:
        try:
            return numbers.read(cells[column])
        except InputError as error:
            fault = error.faults[0]
            raise InputError(table.place(row, column), fault.cause, fault.fix) from None

    rows, pairs = [], []
    for row, cells in table.rows():
        table.check_width(row, cells)
        rows.append(row)
        pairs.append([np.nan if is_summary(cells) else number(row, cells, k) for k in columns])
    values = np.reshape(pairs, (-1, 2))
    whole = np.isfinite(values).all(axis=1)
    return Samples(values[whole, 0], values[whole, 1], np.array(rows)[~whole].tolist())
