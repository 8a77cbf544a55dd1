"""Kernel density estimates of load and sun for each time of day, and draws from them."""

from dataclasses import dataclass
from datetime import time, tzinfo

import numpy as np

from voltloop.arrays import FloatArray
from voltloop.site import Profile

__all__: list[str] = []

FINEST_MINUTES = 15
DAY_MINUTES = 1440
NORMAL_IQR = 1.349


@dataclass(frozen=True, eq=False)
class Density:
    """A Gaussian kernel on each (load, sun) that was seen at one time of day."""

    time_of_day: time
    samples: FloatArray

    @property
    def bandwidth(self) -> FloatArray:
        """Silverman's rule, which minimises the integrated squared error for normal data."""
        sigma = self.samples.std(axis=0)
        robust = np.subtract(*np.quantile(self.samples, [0.75, 0.25], axis=0)) / NORMAL_IQR
        return np.asarray(np.minimum(sigma, robust) * len(self.samples) ** (-1 / 6))

    def draw(self, count: int, random: np.random.Generator) -> FloatArray:
        """Rows of (load, sun). Kernels are folded back at the lowest and highest value seen."""
        low, high = self.samples.min(axis=0), self.samples.max(axis=0)
        rows = np.resize(random.permutation(len(self.samples)), count)  # each day equally often
        drawn = self.samples[rows] + self.bandwidth * random.standard_normal((count, 2))
        drawn = high - np.abs(high - low - np.abs(drawn - low))
        return np.asarray(np.clip(drawn, low, high))


def period_minutes(history: Profile) -> int:
    """A quarter of an hour, or the history's own step if that is longer."""
    return int(np.clip(round(history.step_s / 60), FINEST_MINUTES, DAY_MINUTES))


def densities(history: Profile, zone: tzinfo) -> list[Density]:
    """One for each time of day, on the site's clock, that the history has rows for."""
    local = (moment.astimezone(zone) for moment in history.times)
    minutes = np.array([60 * moment.hour + moment.minute for moment in local])
    minutes -= minutes % period_minutes(history)
    samples = np.column_stack([history.load, history.sun])
    return [
        Density(time(*divmod(minute, 60)), samples[minutes == minute])
        for minute in np.unique(minutes).tolist()
    ]
