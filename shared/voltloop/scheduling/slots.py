"""The slots of a day, and a profile's mean in each."""

from collections.abc import Sequence
from datetime import UTC, datetime, time, timedelta, tzinfo

import numpy as np

from voltloop.arrays import BoolArray, FloatArray
from voltloop.site import Profile

__all__: list[str] = []

LONGEST_STEP_S = 3 * 3600.0
"""A straight line between rows further apart than this is no forecast."""


def day_edges(moment: datetime, zone: tzinfo, slot_minutes: int) -> list[datetime]:
    """The start of each slot of the local day that holds `moment`, and the day's end, in UTC.

    A day on which the clocks change has more or fewer slots.
    """
    day = moment.astimezone(zone).date()
    start, end = (
        datetime.combine(date, time(), zone).astimezone(UTC) for date in (day, day + timedelta(1))
    )
    slot = timedelta(minutes=slot_minutes)
    return [*(start + k * slot for k in range(-((start - end) // slot))), end]


def first_day_edges(profile: Profile, zone: tzinfo, slot_minutes: int) -> list[datetime]:
    """The edges of a profile's slots, up to the time of day at which it began."""
    start = day_edges(profile.times[0], zone, slot_minutes)[0]
    rows = int(np.searchsorted(profile.seconds, start.timestamp() + 3 * 86_400)) + 1
    edges = profile_edges(profile[:rows], zone, slot_minutes)
    end = (edges[0].astimezone(zone) + timedelta(days=1)).timestamp()
    return [edge for edge in edges if edge.timestamp() <= end]


def gaps(profile: Profile) -> list[tuple[datetime, datetime]]:
    """The rows on either side of each place where rows are missing."""
    steps_s = np.diff(profile.seconds)
    wide = np.flatnonzero(steps_s > min(max(1.5 * profile.step_s, 900.0), LONGEST_STEP_S))
    return [(profile.times[k], profile.times[k + 1]) for k in wide]


def covered(profile: Profile, edges: Sequence[datetime]) -> BoolArray:
    """Which slots hold a row, or lie within the period that a row stands for."""
    starts = np.array([edge.timestamp() for edge in edges])
    rows = np.searchsorted(profile.seconds, starts)
    before = np.maximum(rows[:-1] - 1, 0)
    period_s = np.append(np.diff(profile.seconds), min(profile.step_s, 3600.0))[before]
    bridged = period_s <= LONGEST_STEP_S
    within = (rows[:-1] > 0) & bridged & (starts[:-1] < profile.seconds[before] + period_s)
    return np.asarray((np.diff(rows) > 0) | within)


def profile_edges(profile: Profile, zone: tzinfo, slot_minutes: int) -> list[datetime]:
    """The edges of the slots from a profile's first row to the end of its last."""
    first, last = profile.seconds[0], profile.seconds[-1]
    end = last + (min(profile.step_s, 3600.0) if len(profile) > 1 else 1.0)
    edges = day_edges(profile.times[0], zone, slot_minutes)
    while edges[-1].timestamp() <= last:
        edges += day_edges(edges[-1], zone, slot_minutes)[1:]
    seconds = np.array([edge.timestamp() for edge in edges])
    begin = np.searchsorted(seconds, first, side="right") - 1
    return edges[
        begin : max(np.searchsorted(seconds, last, side="right"), _before(seconds, end)) + 1
    ]


def _before(seconds: FloatArray, moment: float) -> int:
    return int(np.searchsorted(seconds, moment, side="right")) - 1


def slot_means(profile: Profile, edges: Sequence[datetime]) -> Profile:
    """The mean of the rows in each slot. A slot without a row reads between its neighbours."""
    starts = np.array([edge.timestamp() for edge in edges])
    rows = np.searchsorted(profile.seconds, starts)
    count = np.diff(rows)

    def means(values: FloatArray) -> FloatArray:
        total = np.diff(np.concatenate([[0.0], np.cumsum(values)])[rows])
        between = np.interp(starts[:-1], profile.seconds, values)
        return np.where(count > 0, total / np.maximum(count, 1), between)

    overrides_kw = {name: means(kw) for name, kw in profile.overrides_kw.items()}
    return Profile(tuple(edges[:-1]), means(profile.load), means(profile.sun), overrides_kw)
