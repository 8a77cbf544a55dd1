"""Reading a profile or a forecast."""

import csv
from datetime import datetime
from pathlib import Path

import numpy as np

from voltloop.site.profile import Profile
from voltloop.site.site import Site

__all__ = ["read_profile"]


def read_profile(path: str | Path, site: Site) -> Profile:
    with Path(path).open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    stamps = (datetime.fromisoformat(row["time"]) for row in rows)
    times = tuple(time if time.tzinfo else time.replace(tzinfo=site.zone) for time in stamps)
    columns = {n.lower(): np.array([float(r[n]) for r in rows]) for n in rows[0] if n != "time"}
    return Profile(times, columns.pop("load"), columns.pop("sun"), columns)
