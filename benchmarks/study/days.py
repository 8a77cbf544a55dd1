"""Days at one-minute steps, built by rule from the measured series in the reference data."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from voltloop.simulation import synthetic_day
from voltloop.site import Profile, Site, read_profile

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
MINUTES = np.arange(1440)
MARCH, OCTOBER = 3, 10


@dataclass(frozen=True)
class Day:
    name: str
    profile: Profile
    seed: int


def reported_days(site: Site) -> list[Day]:
    """Ten suns, each with a light and a heavy load, and `day_cloudy.csv` as it is."""
    suns = _minute_suns() | _quarter_hour_suns(rank=0) | _quarter_hour_suns(rank=1)
    days = _with_loads(site, suns, first_rank=4)
    given = read_profile(DATA / "profiles" / "day_cloudy.csv", site)
    return [*days, Day("day_cloudy.csv", given, len(days))]


def tuning_days(site: Site) -> list[Day]:
    """Other dates of the yearly series, and synthetic clouds for the quick changes they lack."""
    suns = _quarter_hour_suns(rank=2)
    for seed, cover in enumerate((0.25, 0.5)):
        suns[f"synthetic cloud {cover}"] = synthetic_day(site, seed=seed, cloud_cover=cover).sun
    return _with_loads(site, suns, first_rank=6)


def _with_loads(site: Site, suns: dict[str, np.ndarray], first_rank: int) -> list[Day]:
    """Light and heavy are every fourth day from each end of the year, sorted by daily peak."""
    year = _year("load_15min_year.csv", "lv_semiurb4")
    year /= year.max()
    by_peak = year.resample("D").max().sort_values().index
    midnight = datetime(2026, 6, 21, tzinfo=site.zone)
    times = tuple(midnight + timedelta(minutes=minute) for minute in MINUTES.tolist())
    days = []
    for k, (sky, sun) in enumerate(suns.items()):
        rank = first_rank + 4 * k
        for weight, date in (("light", by_peak[rank]), ("heavy", by_peak[-rank])):
            profile = Profile(times, _by_minute(year, date), sun)
            days.append(Day(f"{sky}, {weight}", profile, len(days)))
    return days


def _minute_suns() -> dict[str, np.ndarray]:
    """Every series that has a value each minute or second, over its own peak."""
    ghi, whole, half = (
        pd.read_csv(DATA / "profiles" / name)
        for name in ("ghi_1min_days.csv", "pv_1s_cloudy_clear_24h.csv", "pv_1s_cloudy_12h.csv")
    )
    series = {
        "broken cloud": ghi["2018-10-14"],
        "clear autumn": ghi["2018-10-18"],
        "some cloud": ghi["2019-11-15"],
        "cloudy summer": whole["cloudy"][:-1:60],
        "clear summer": whole["clear"][:-1:60],
        "cloudy afternoon": np.pad(half["solar1"][:-1:60], 360),
    }
    return {sky: np.maximum(np.asarray(sun) / sun.max(), 0.0) for sky, sun in series.items()}


def _quarter_hour_suns(rank: int) -> dict[str, np.ndarray]:
    """Among the complete days from March to October: the sunniest, and the most changeable."""
    year = _year("pv_15min_year.csv", "ac_power")
    year /= year.max()
    daily = pd.DataFrame({"bright": year, "changeable": year.diff().abs()}).resample("D")
    totals = daily.sum(min_count=96).dropna()
    totals = totals[(totals.index.month >= MARCH) & (totals.index.month <= OCTOBER)]
    dates = {kind: totals[kind].nlargest(rank + 1).index[-1] for kind in totals}
    return {f"{kind} {date:%m-%d}": _by_minute(year, date) for kind, date in dates.items()}


def _by_minute(year: pd.Series, date: pd.Timestamp) -> np.ndarray:
    return np.interp(MINUTES, MINUTES[::15], year[f"{date:%Y-%m-%d}"].to_numpy())


def _year(name: str, column: str) -> pd.Series:
    return _table(name)[column].copy()


@cache
def _table(name: str) -> pd.DataFrame:
    return pd.read_csv(DATA / "profiles" / name, index_col=0, parse_dates=True)
