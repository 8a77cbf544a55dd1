"""Reading points.csv."""

import csv
from pathlib import Path
from typing import cast

from voltloop.site.point import Point, PointKind

__all__ = ["read_points"]


def read_points(path: Path) -> list[Point]:
    with path.open(encoding="utf-8-sig", newline="") as file:
        return [
            Point(
                name=row["point"].lower(),
                kind=cast(PointKind, row["kind"].lower()),
                at=row["at"].lower(),
                phase=row["phase"].lower(),
                sigma=float(row["sigma"].rstrip("%") or 0) / (100 if "%" in row["sigma"] else 1),
                relative="%" in row["sigma"],
                terminal=int(row.get("terminal") or 1),
                meter=row.get("meter") or "",
                scale=float(row.get("scale") or 1),
                calibration=tuple(map(float, (row.get("calibration") or "").split())),
            )
            for row in csv.DictReader(file)
        ]
