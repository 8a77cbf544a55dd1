"""Forecasts of load and sun."""

import numpy as np

from voltloop.scheduling.slots import profile_edges, slot_means
from voltloop.site import Profile, Site

__all__ = ["noisy_forecast"]

LOAD_ERROR = 0.10
SUN_ERROR = 0.15


def noisy_forecast(site: Site, profile: Profile, *, seed: int = 0) -> Profile:
    """A simulation's forecast: the true mean of each slot, with 10% load and 15% sun error.

    Errors are Gaussian and independent from slot to slot, as in the dissertation.
    """
    edges = profile_edges(profile, site.zone, site.settings.scheduling.slot_minutes)
    means = slot_means(profile, edges)
    noise = np.random.default_rng(seed).standard_normal((2, len(means)))
    load, sun = np.maximum(1.0 + noise * [[LOAD_ERROR], [SUN_ERROR]], 0.0)
    factor = {"load": load, "pvsystem": sun}
    overrides_kw = {
        name: kw * factor.get(name.partition(".")[0], 1.0)
        for name, kw in means.overrides_kw.items()
    }
    return Profile(means.times, means.load * load, means.sun * sun, overrides_kw)
