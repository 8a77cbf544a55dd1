"""Series over time, in bounded memory."""

from collections.abc import Mapping
from datetime import UTC, datetime, tzinfo
from typing import Any

__all__: list[str] = []

MOST_ROWS = 1500

Row = dict[str, float]


class History:
    """Rows that grow coarser as they grow many, without losing a voltage's extremes.

    When rows are merged, a series named `*_min` keeps its lowest value, one named `*_max` its
    highest, and any other its last. Rows more than `span_s` old are dropped.
    """

    def __init__(self, span_s: float = float("inf")) -> None:
        self._span_s = span_s
        self._rows: dict[float, Row] = {}  # by the time at which each begins
        self._row_s = 0.0

    def add(self, time: datetime, row: Mapping[str, float]) -> None:
        self._merge(time.timestamp(), row)
        while (first_s := next(iter(self._rows))) < time.timestamp() - self._span_s:
            del self._rows[first_s]
        if len(self._rows) > MOST_ROWS:
            rows, self._rows = self._rows, {}
            self._row_s = 1.5 * (max(rows) - min(rows)) / MOST_ROWS
            for time_s, older in rows.items():
                self._merge(time_s, older)

    def columns(self, zone: tzinfo) -> dict[str, list[Any]]:
        """Each series as a list with None for a gap, and `time` on the site's clock."""
        rows = self._rows.values()
        times = [clock(datetime.fromtimestamp(time_s, UTC), zone) for time_s in self._rows]
        names = set[str]().union(*rows)
        return {"time": times} | {name: [row.get(name) for row in rows] for name in sorted(names)}

    def _merge(self, time_s: float, row: Mapping[str, float]) -> None:
        last_s = next(reversed(self._rows), None)
        if last_s is None or (time_s > last_s and time_s >= last_s + self._row_s):
            self._rows[time_s] = dict(row)
            return
        last = self._rows[last_s]
        for name, value in row.items():
            if name.endswith(("_min", "_max")) and name in last:
                value = (min if name.endswith("_min") else max)(value, last[name])
            last[name] = value


def clock(time: datetime, zone: tzinfo) -> str:
    """A time as the site's clocks show it."""
    return time.astimezone(zone).strftime("%Y-%m-%d %H:%M:%S")
