"""From one estimate after another to the dispatcher's advice."""

import time
from dataclasses import dataclass, replace
from importlib import import_module

import numpy as np

from voltloop.arrays import FloatArray
from voltloop.control import InverterRatings
from voltloop.dispatch.fpp_sca import compile_kernels
from voltloop.dispatch.moment import Moment
from voltloop.dispatch.results import SiteResult
from voltloop.dispatch.site_opf import Outcome, SiteOpf
from voltloop.errors import SolveError
from voltloop.grid import FeederState
from voltloop.site import Site

__all__: list[str] = []

LEAST_CURTAILMENT = 1e-3  # of an inverter's rating
AT_LIMIT = 0.03  # an output this near its limit, as a part of the rating, may be held by it


@dataclass(frozen=True, eq=False)
class Advice:
    result: SiteResult
    p_limit_kw: FloatArray  # infinite where an inverter is not curtailed
    curtailed_kw: float
    constrained: bool  # whether it curtails, or misses a limit
    taps: dict[str, int]  # only those that should move


class Advisor:
    """Plans from available power, so a limit is released as soon as the feeder can bear it."""

    def __init__(self, site: Site) -> None:
        self._site, self._settings = site, site.settings.dispatch
        self._opf = SiteOpf(site, self._settings.method, live=True)
        self._ratings = InverterRatings.of(site)

    def advise(
        self,
        state: FeederState,
        angle_sigma_deg: FloatArray,
        in_force_kw: FloatArray,
        *,
        propose_taps: bool,
    ) -> Advice:
        """`in_force_kw` are the limits of the last advice. A `SolveError` says what went wrong."""
        compile_kernels()
        if self._opf.method == "chance-constrained":
            import_module("voltloop.dispatch.chance")  # takes a second, which is not the solve's
        deadline = time.monotonic() + self._settings.time_limit_s
        planned = replace(state, available_kw=self._available_kw(state, in_force_kw))
        moment = Moment.of(self._site, planned, self._opf.margin, angle_sigma_deg)
        outcome = self._opf.solve(moment, deadline=deadline)
        if time.monotonic() > deadline:
            limit_s = self._settings.time_limit_s
            raise SolveError(f"The solve took longer than dispatch.time_limit_s ({limit_s:g} s).")
        if outcome.solution.status == "stalled":
            raise SolveError("The solve stalled before it reached an optimum.")

        result, p_kw = self._opf.report(outcome), outcome.plan.p_kw
        most_kw = np.array([inverter.available_kw for inverter in result.inverters])
        curtailed = most_kw - p_kw > LEAST_CURTAILMENT * self._ratings.rating_kva
        unused_kw = np.maximum(np.minimum(most_kw, state.available_kw) - p_kw, 0.0)
        constrained = bool(curtailed.any()) or result.status == "infeasible"
        return Advice(
            result=result,
            p_limit_kw=np.where(curtailed, np.maximum(p_kw, 0.0), np.inf),
            curtailed_kw=float(unused_kw[curtailed].sum()),
            constrained=constrained,
            taps=self._better_taps(outcome, deadline) if constrained and propose_taps else {},
        )

    def _available_kw(self, state: FeederState, in_force_kw: FloatArray) -> FloatArray:
        """Where nothing tells how much a limit holds back, it may be all that the plant has."""
        feeder, ratings = self._site.feeder, self._ratings
        if not np.isfinite(in_force_kw).any():
            return state.available_kw
        output_kw = -feeder.ports.total(state.port_kva)[feeder.inverter_devices].real
        at_limit = abs(output_kw - in_force_kw) < AT_LIMIT * ratings.rating_kva
        untold = state.available_kw < output_kw + LEAST_CURTAILMENT * ratings.rating_kva
        hidden_kw = np.maximum(ratings.rated_kw, state.available_kw)
        return np.where(at_limit & untold, hidden_kw, state.available_kw)

    def _better_taps(self, now: Outcome, deadline: float) -> dict[str, int]:
        """Taps that pay for their steps. The advice stands without them if none are found."""
        feeder = self._site.feeder
        if not feeder.regulators:
            return {}
        try:
            moved = self._opf.solve_with_taps(now.moment, deadline=deadline)
        except SolveError:
            return {}
        taps = np.array(moved.plan.positions.taps)
        steps = taps - now.plan.positions.taps
        wear = self._settings.costs.tap_step * float(steps @ steps)
        if self._opf.merit(moved) + wear >= self._opf.merit(now):
            return {}
        return {feeder.regulators[k].name: round(taps[k]) for k in np.flatnonzero(abs(steps) > 0.5)}
