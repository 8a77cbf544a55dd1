"""Reading recorded meter values."""

import csv
from collections.abc import Callable, Iterator
from datetime import datetime
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from voltloop.site.site import Site

__all__ = ["ReadingRow", "read_readings"]


class ReadingRow(NamedTuple):
    """Everything recorded at one time. Values are raw, as meters send them; None is missing."""

    time: datetime
    values: dict[str, float | None]


def read_readings(
    path: str | Path,
    site: Site,
    *,
    warn: Callable[[str], None] | None = None,
    progress: Callable[[float], None] | None = None,
) -> Iterator[ReadingRow]:
    with Path(path).open(encoding="utf-8-sig", newline="") as file:
        for stamp, rows in groupby(csv.DictReader(file), key=lambda row: row.pop("time")):
            cells: dict[str, str] = {}
            for row in rows:
                cells |= {row["point"]: row["value"]} if "point" in row else row
            time = datetime.fromisoformat(stamp)
            values = {name.lower(): float(cell) if cell else None for name, cell in cells.items()}
            yield ReadingRow(time if time.tzinfo else time.replace(tzinfo=site.zone), values)
