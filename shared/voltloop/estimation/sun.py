"""What the PV systems could produce: from their own points, their neighbours', or a forecast."""

import numpy as np

from voltloop.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from voltloop.estimation.point_rows import INVERTER_POWER, PointRows
from voltloop.site import Site

__all__: list[str] = []

UNKNOWN_SUN = 0.35
LEAST_SIGMA = 0.01  # of Pmpp
AT_LIMIT_WITHIN = 0.02  # of the rating
PROBE = 0.1  # of the rating: what a curtailed inverter is taken to have in hand, at least


class Sun:
    def __init__(self, site: Site, points: PointRows, sharp_rows: IntArray) -> None:
        units = site.feeder.inverters
        self._devices, self._points = site.feeder.inverter_devices, points
        self._pmpp_kw = np.array([unit.rated_kw for unit in units], dtype=float)
        self._rating_kva = np.array([unit.rating_kva for unit in units], dtype=float)
        pairs = zip(site.points, site.locations, strict=True)
        offers = [(k, at.inverter) for k, (p, at) in enumerate(pairs) if p.kind == "p_available"]
        self.offer_point, self._offer_unit = np.array(offers, dtype=np.int64).reshape(-1, 2).T
        self._offer_range_kw = np.outer(INVERTER_POWER, self._rating_kva[self._offer_unit])
        self._offer_range_kw[0] -= [5 * site.points[k].sigma_at(0.0) for k in self.offer_point]
        sharp = set(sharp_rows.tolist())
        outputs = [
            (r, at.inverter)
            for r, (point, at) in enumerate(zip(points.points, points.locations, strict=True))
            if point.kind == "p" and at.inverter is not None and r in sharp
            if not point.phase or len(units[at.inverter].legs) == 1
        ]
        self._output_row, self._output_unit = np.array(outputs, dtype=np.int64).reshape(-1, 2).T

    def impossible_offers(self, values: FloatArray) -> BoolArray:
        """Which of `offer_point` read what their inverter could never give."""
        kw, (lowest, highest) = values[self.offer_point], self._offer_range_kw
        return np.asarray((kw < lowest) | (kw > highest))

    def guess(
        self, values: FloatArray, forecast_kva: ComplexArray | None, held: BoolArray | None = None
    ) -> FloatArray:
        """Rows: what each would give uncurtailed, its own sigma, and the sigma that all share.

        Inverters that are `held` back say nothing of the sun.
        """
        seen_kw = self._offered_kw(values)
        sample, rows, units = self._points.sample, self._output_row, self._output_unit
        tells = (
            sample.used[rows] & np.isnan(seen_kw[units]) & (True if held is None else ~held[units])
        )
        seen_kw[units[tells]] = np.maximum(sample.value[rows[tells]], 0.0)
        seen, pmpp_kw = ~np.isnan(seen_kw), self._pmpp_kw
        if pmpp_kw[seen].sum() > 0:
            kw, own, common = pmpp_kw * seen_kw[seen].sum() / pmpp_kw[seen].sum(), 0.25, 0.2
        elif forecast_kva is not None:
            kw, own, common = np.fmax(-forecast_kva.real[self._devices], 0.0), 0.15, 0.7
        else:
            kw, own, common = UNKNOWN_SUN * pmpp_kw, 0.15, 1.0
        kw = np.minimum(np.where(seen, seen_kw, kw), self._rating_kva)
        least_kw = LEAST_SIGMA * self._rating_kva
        return np.array([kw, own * kw + least_kw, (common * kw + least_kw) * ~seen])

    def available_kw(
        self,
        values: FloatArray,
        made_kva: ComplexArray,
        forecast_kva: ComplexArray | None,
        limit_kw: FloatArray | None,
    ) -> FloatArray:
        """An inverter's own word if it gives one; else its output, and more if it is held back."""
        rating_kva, made_kw = self._rating_kva, made_kva.real
        kw = self._offered_kw(values)
        if (silent := np.isnan(kw)).any():
            margin_kw = AT_LIMIT_WITHIN * rating_kva
            held = np.abs(made_kva) > rating_kva - margin_kw
            if limit_kw is not None:
                held |= (np.abs(made_kw - limit_kw) < margin_kw) & (limit_kw < self._pmpp_kw)
            if (held := held & silent).any():
                guess_kw = self.guess(values, forecast_kva, held)[0]
                at_least_kw = made_kw + PROBE * rating_kva * (guess_kw > LEAST_SIGMA * rating_kva)
                kw[held] = np.minimum(np.maximum(guess_kw, at_least_kw), self._pmpp_kw)[held]
        return np.asarray(np.minimum(np.fmax(kw, np.maximum(made_kw, 0.0)), rating_kva))

    def _offered_kw(self, values: FloatArray) -> FloatArray:
        kw = np.full(len(self._devices), np.nan)
        offers_kw = np.maximum(values[self.offer_point], 0.0)
        kw[self._offer_unit] = np.where(self.impossible_offers(values), np.nan, offers_kw)
        return kw
