"""What is known of each device's power before the meters are weighed."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from voltloop.arrays import BoolArray, ComplexArray, FloatArray
from voltloop.estimation.point_rows import PointRows
from voltloop.estimation.sun import Sun
from voltloop.site import Site

__all__ = ["Priors"]

# Groups of priors whose sigmas grow and shrink together. FIXED ones never do.
FIXED, LOAD, POWER_FACTOR, LEGS, SUN, VARS, LINE, ALL_LINES = range(GROUP_COUNT := 8)

RATING_SIGMA = 0.5  # common to all loads that have only their rating
GIVEN_COMMON_SHARE = 0.4  # of a sigma that the caller gave
LEAST_LEVEL = 0.1  # a load's sigma stops shrinking at this part of its rating
METERED_SIGMA = 30.0  # of a load's rating: its own meter decides
INVERTER_LEG_SIGMA = 0.03
VARS_SIGMA = 0.2  # of an inverter's rating: its own, and as much again shared with the others


@dataclass(frozen=True, eq=False, kw_only=True)
class Priors:
    """Each array has an entry for each of `Feeder.devices`. Production is negative.

    A load takes `load_kva` where that is not NaN, else `forecast_kva`, else its rating.
    """

    forecast_kva: ComplexArray | None = None  # as `Profile.device_kva` gives it
    load_kva: ComplexArray | None = None  # what it really draws, as a zone estimator sees it
    load_sigma_kva: ComplexArray | None = None  # of P in the real part, of Q in the imaginary


class Beliefs(NamedTuple):
    """For each device, in kVA. The last three have columns: along, across, and between legs."""

    mean: ComplexArray
    direction: ComplexArray
    common: FloatArray  # the part of the error that moves with the common factors
    sigma: FloatArray
    group: np.ndarray


class DevicePriors:
    """Turns ratings, forecasts and zone estimates into a mean and sigmas for each device."""

    def __init__(self, site: Site, points: PointRows) -> None:
        self._settings, self._points = site.settings.estimation, points
        feeder = site.feeder
        devices = feeder.devices
        self.sun = Sun(site, points)
        self._inverters = feeder.inverter_devices
        self.is_load = np.array([device.kind == "load" for device in devices], dtype=bool)
        self._rated_kva = np.array([device.demand_kva for device in devices], dtype=complex)
        self._leg_count = np.array([len(device.legs) for device in devices])
        rating_kva = np.array([device.rating_kva for device in devices], dtype=float)
        loaded_kva = rating_kva[self.is_load & (rating_kva > 0)]
        self._typical_kva = float(np.median(loaded_kva)) if len(loaded_kva) else 1.0
        self.size_kva = np.maximum(rating_kva, 0.01 * self._typical_kva)
        self._direction = np.exp(1j * np.angle(self._rated_kva * self.is_load + 0.0))
        owners = [
            {int(feeder.ports.device[t.current]) for t in at.terms}
            if at.branch is None and p.kind in ("p", "q")
            else set()
            for p, at in zip(points.points, points.locations, strict=True)
        ]
        own = [
            (r, min(owner), points.points[r].kind == "q")
            for r, owner in enumerate(owners)
            if len(owner) == 1
        ]
        self._own_row, self._own_device, self._own_part = (
            np.array(own, dtype=np.int64).reshape(-1, 3).T
        )
        self.count_meters()

    def count_meters(self) -> None:
        """Note which devices have power points of their own in this frame."""
        used = self._points.sample.used[self._own_row]
        counts = np.zeros((len(self.size_kva), 2), dtype=np.int64)
        np.add.at(counts, (self._own_device[used], self._own_part[used]), 1)
        legs = counts.max(axis=1, initial=0) >= self._leg_count
        self._metered: BoolArray = np.column_stack([counts > 0, legs])
        wide_kva = np.where(
            self.is_load,
            METERED_SIGMA * np.maximum(self.size_kva, self._typical_kva),
            self.size_kva,
        )
        self._wide_kva = np.column_stack([wide_kva, wide_kva, wide_kva / self._leg_count])
        self.follows_sun = not self._metered[self._inverters, 0].all()
        """Whether some PV system's prior depends on each frame's readings."""

    def level(self, priors: Priors, load_factor: float) -> float:
        """The multiple of their means that the loads draw."""
        return max(1.0 + load_factor * self._common_sigma(priors), LEAST_LEVEL)

    def beliefs(self, priors: Priors, values: FloatArray, load_factor: float) -> Beliefs:
        forecast_kva = priors.forecast_kva
        mean = self._rated_kva if forecast_kva is None else forecast_kva
        count = len(mean)
        beliefs = Beliefs(
            np.where(np.isfinite(mean), mean, self._rated_kva),
            self._direction.copy(),
            np.zeros((count, 2)),
            np.outer(self.size_kva, [0.7, 0.5, 0.1]),  # generators and stores
            np.full((count, 3), FIXED),
        )
        self._loads(beliefs, priors, load_factor)
        if priors.load_kva is not None and priors.load_sigma_kva is not None:
            self._given_loads(beliefs, priors.load_kva, priors.load_sigma_kva)
        if len(self._inverters):
            self._pv_systems(beliefs, values, forecast_kva)
        metered = self._metered
        np.copyto(beliefs.sigma, self._wide_kva, where=metered)
        beliefs.common[metered[:, :2]] = 0.0
        beliefs.group[metered] = FIXED
        return beliefs

    def _common_sigma(self, priors: Priors) -> float:
        common = self._settings.common_load_sigma
        return max(common, RATING_SIGMA) if common and priors.forecast_kva is None else common

    def _loads(self, beliefs: Beliefs, priors: Priors, load_factor: float) -> None:
        settings, loads = self._settings, self.is_load
        angle = np.radians(settings.power_factor_sigma_deg)
        least_kva = LEAST_LEVEL * self.size_kva[loads]
        mean_kva = np.maximum(np.abs(beliefs.mean[loads]), least_kva)
        drawn_kva = np.maximum(mean_kva * self.level(priors, load_factor), least_kva)
        own = settings.load_sigma
        beliefs.sigma[loads] = drawn_kva[:, None] * (own, angle, 0.5 * own)
        beliefs.sigma[loads, 2] /= self._leg_count[loads]
        if common := self._common_sigma(priors):
            beliefs.common[loads, 0], beliefs.common[loads, 1] = (
                common * mean_kva,
                angle * drawn_kva,
            )
        beliefs.group[loads] = LOAD, POWER_FACTOR, LEGS

    def _given_loads(self, beliefs: Beliefs, kva: ComplexArray, sigma_kva: ComplexArray) -> None:
        given = np.flatnonzero(np.isfinite(kva + sigma_kva) & self.is_load)
        sigmas = np.abs(np.column_stack([sigma_kva.real[given], sigma_kva.imag[given]]))
        beliefs.mean[given], beliefs.direction[given] = kva[given], 1.0
        beliefs.sigma[given, :2] = sigmas
        beliefs.sigma[given, 2] = 0.5 * sigmas[:, 0] / self._leg_count[given]
        beliefs.common[given] = GIVEN_COMMON_SHARE * sigmas * bool(self._settings.common_load_sigma)
        beliefs.group[given, :2] = FIXED

    def _pv_systems(
        self, beliefs: Beliefs, values: FloatArray, forecast_kva: ComplexArray | None
    ) -> None:
        units = self._inverters
        size_kva = self.size_kva[units]
        beliefs.mean[units] = -0.5 * size_kva
        if self.follows_sun:
            guess = self.sun.guess(values, forecast_kva)
            beliefs.mean[units] = -np.where(self._metered[units, 0], 0.5 * size_kva, guess.kw)
            beliefs.sigma[units, 0], beliefs.common[units, 0] = guess.own_kw, guess.common_kw
        beliefs.sigma[units, 1] = beliefs.common[units, 1] = VARS_SIGMA * size_kva
        beliefs.sigma[units, 2] = INVERTER_LEG_SIGMA * size_kva / self._leg_count[units]
        beliefs.group[units] = SUN, VARS, LEGS
