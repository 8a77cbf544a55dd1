"""The limits that every controller keeps: inverters' ratings, and voltages less their margins."""

from dataclasses import dataclass
from math import acos, tan
from statistics import NormalDist

import numpy as np

from voltloop.arrays import FloatArray
from voltloop.site import Site
from voltloop.site.settings import Settings

__all__ = ["InverterRatings", "voltage_band_pu"]

WIDEST_MARGIN = 0.25
"""Of the band, on each side. Beyond it, more meters are the cure and not more curtailment."""


@dataclass(frozen=True, eq=False)
class InverterRatings:
    """What each of `Feeder.inverters` can do."""

    rating_kva: FloatArray
    rated_kw: FloatArray  # the most that it can produce: its Pmpp, or its kVA if that is less
    max_injection_kvar: FloatArray
    max_absorption_kvar: FloatArray
    min_power_factor: float = 0.0

    @classmethod
    def of(cls, site: Site) -> "InverterRatings":
        units = site.feeder.inverters
        rating_kva = np.array([unit.rating_kva for unit in units])
        return cls(
            rating_kva=rating_kva,
            rated_kw=np.minimum([unit.rated_kw for unit in units], rating_kva),
            max_injection_kvar=np.minimum([u.max_injection_kvar for u in units], rating_kva),
            max_absorption_kvar=np.minimum([u.max_absorption_kvar for u in units], rating_kva),
            min_power_factor=site.settings.var_control.min_power_factor,
        )

    def reactive_range_kvar(self, p_kw: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The lowest and highest Vars that need no curtailment. Inverters are the last axis."""
        reach_kvar = np.sqrt(np.maximum(self.rating_kva**2 - p_kw**2, 0.0))
        if self.min_power_factor > 0:
            kvar_per_kw = tan(acos(self.min_power_factor))
            reach_kvar = np.minimum(reach_kvar, kvar_per_kw * np.maximum(p_kw, 0.0))
        return (
            -np.minimum(reach_kvar, self.max_absorption_kvar),
            np.minimum(reach_kvar, self.max_injection_kvar),
        )

    def active_headroom_kw(self, q_kvar: FloatArray) -> FloatArray:
        """The active power that the apparent-power circle leaves beside these Vars."""
        return np.sqrt(np.maximum(self.rating_kva**2 - q_kvar**2, 0.0))


def voltage_band_pu(settings: Settings, sigma_pu: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Where estimates must lie for true voltages to be inside the limits with `confidence`.

    The margin is the half-width of each magnitude's own confidence interval.
    """
    sigmas = NormalDist().inv_cdf(0.5 + settings.confidence / 2)
    widest_pu = WIDEST_MARGIN * (settings.v_max_pu - settings.v_min_pu)
    margin_pu = np.minimum(sigmas * sigma_pu, widest_pu)
    return settings.v_min_pu + margin_pu, settings.v_max_pu - margin_pu
