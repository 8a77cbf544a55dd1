"""The best Vars for one state of a feeder."""

from dataclasses import dataclass

import numpy as np

from voltloop.arrays import FloatArray
from voltloop.control.limits import InverterRatings, voltage_band_pu
from voltloop.control.objective import Bands, Objective
from voltloop.control.pattern_search import pattern_search
from voltloop.control.quadratic import solve_banded, solve_boxed
from voltloop.control.response import Response, Sensitivities
from voltloop.control.swings import Swing
from voltloop.errors import SolveError
from voltloop.grid import FeederState, PowerFlow
from voltloop.site import Site

__all__: list[str] = []

MARGIN_PRICE = 0.3  # of the objective, for a voltage that uses up its margin for uncertainty
NARROWEST_MARGIN_PU = 5e-4  # at this price a binding limit gives way by about 1e-5 pu
SWING_PRICE = 2e3  # for each pu squared, of a limit that only a jump of the sun would break
INSIDE_PU = 2e-4  # aim this far inside the band, which more than covers that remainder
PULL = 0.02  # a move by a whole rating is worth this part of the objective
SMALLEST_DEVIATION = 0.01**2  # so that a flat feeder does not buy microvolts with losses
SMALLEST_LOSSES_KW = 1e-3
MAX_ROUNDS = 6
AGREEMENT_PU = 1e-4  # between the linear prediction and the power flow


@dataclass(frozen=True, eq=False)
class VarTask:
    """What one frame asks of the optimiser, for each inverter."""

    p_kw: FloatArray
    low_kvar: FloatArray
    high_kvar: FloatArray
    preferred_kvar: FloatArray
    swing: Swing  # of the output, before the next setpoint acts


@dataclass(frozen=True, eq=False)
class VarOptimum:
    """The Vars, and by AC power flow what they give at the energised judged voltages."""

    q_kvar: FloatArray
    v_pu: FloatArray
    low_pu: FloatArray
    high_pu: FloatArray
    losses_kw: float
    sensitivities: Sensitivities


@dataclass(frozen=True, eq=False)
class _Trial:
    share: FloatArray  # Vars as parts of the kVA ratings
    v_pu: FloatArray
    losses_kw: float
    flow: PowerFlow


class VarOptimiser:
    """Keeps its sensitivities from frame to frame, for as long as they hold."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._rating_kva = InverterRatings.of(site).rating_kva
        self.sensitivities: Sensitivities | None = None

    def solve(self, state: FeederState, task: VarTask) -> VarOptimum:
        """Raises `SolveError` if the feeder has no power flow at the present Vars."""
        response = Response(self._site.feeder, state)
        if self.sensitivities is None or not self.sensitivities.hold_at(state):
            self.sensitivities = Sensitivities.of(response, self._rating_kva)
        problem = _Problem(self._site, response, self.sensitivities, task, self._rating_kva)
        by_qp = self._site.settings.var_control.method == "qp"
        best = problem.by_quadratic_programs() if by_qp else problem.by_pattern_search()
        q_kvar = np.clip(best.share * self._rating_kva, task.low_kvar, task.high_kvar)
        return VarOptimum(q_kvar, best.v_pu, *problem.band_pu, best.losses_kw, self.sensitivities)


class _Problem:
    def __init__(
        self,
        site: Site,
        response: Response,
        slopes: Sensitivities,
        task: VarTask,
        rating_kva: FloatArray,
    ) -> None:
        self.settings, self.v_max_pu = site.settings.var_control, site.settings.v_max_pu
        self.response, self.slopes, self.task, self.rating_kva = response, slopes, task, rating_kva
        self.low, self.high = task.low_kvar / rating_kva, task.high_kvar / rating_kva
        self.band_pu = voltage_band_pu(site.settings, response.state.judged_sigma_pu[slopes.live])
        start = self.trial(np.clip(response.output_kva.imag / rating_kva, self.low, self.high))
        if start is None:
            raise SolveError("The feeder has no power flow at the available power.")
        self.start = start
        self.objective = self._objective()

    def trial(self, share: FloatArray) -> _Trial | None:
        flow = self.response.flow(self.task.p_kw, share * self.rating_kva)
        if not flow.converged:
            return None
        v_pu = self.response.judged_pu(flow)[self.slopes.live]
        return _Trial(share, v_pu, float(flow.losses_kw), flow)

    def by_quadratic_programs(self) -> _Trial:
        """Solve on the sensitivities, check by power flow, and repeat until the two agree."""
        best = self.start
        for _ in range(MAX_ROUNDS):
            step = self._step_from(best)
            while (trial := self.trial(best.share + step)) is None:
                step = step / 2
            predicted_pu = best.v_pu + self.slopes.to_kvar_pu @ step
            best = trial
            if np.abs(trial.v_pu - predicted_pu).max() < AGREEMENT_PU:
                break
        return min(best, self.start, key=self._cost)

    def by_pattern_search(self) -> _Trial:
        def costs(shares: FloatArray) -> FloatArray:
            flow = self.response.flow(self.task.p_kw, shares * self.rating_kva)
            v_pu = self.response.judged_pu(flow)[:, self.slopes.live]
            each = list(map(self.objective.cost, shares, v_pu, flow.losses_kw))
            return np.where(flow.converged, each, np.inf)

        found = pattern_search(costs, self.start.share, self.low, self.high)
        return self.trial(found) or self.start

    def _cost(self, trial: _Trial) -> float:
        return self.objective.cost(trial.share, trial.v_pu, trial.losses_kw)

    def _step_from(self, trial: _Trial) -> FloatArray:
        aim, slopes = self.objective, self.slopes
        return solve_banded(
            aim.deviation_price * slopes.deviation_hessian
            + aim.loss_price * slopes.loss_hessian_kw
            + np.diag(2 * aim.pull),
            aim.deviation_price * self._deviation_gradient(trial)
            + aim.loss_price * slopes.loss_gradient_kw(trial.flow.voltage_pu)
            + 2 * aim.pull * (trial.share - aim.preferred),
            self.low - trial.share,
            self.high - trial.share,
            v_pu=trial.v_pu,
            slopes_pu=slopes.to_kvar_pu,
            bands=aim.bands,
        )

    def _deviation_gradient(self, trial: _Trial) -> FloatArray:
        error_pu = trial.v_pu - self.settings.v_target_pu
        return 2 * error_pu @ self.slopes.to_kvar_pu / len(error_pu)

    def _objective(self) -> Objective:
        start, slopes, weight = self.start, self.slopes, self.settings.voltage_weight
        best_deviation = np.square(start.v_pu - self.settings.v_target_pu).mean() + self._gain(
            slopes.deviation_hessian, self._deviation_gradient(start)
        )
        best_losses_kw = start.losses_kw + self._gain(
            slopes.loss_hessian_kw, slopes.loss_gradient_kw(start.flow.voltage_pu)
        )
        return Objective(
            v_target_pu=self.settings.v_target_pu,
            deviation_price=weight / max(best_deviation, SMALLEST_DEVIATION),
            # The quadratic model can overshoot to below zero when the start is far off.
            loss_price=(1 - weight) / max(best_losses_kw, start.losses_kw / 10, SMALLEST_LOSSES_KW),
            bands=self._bands(),
            preferred=self.task.preferred_kvar / self.rating_kva,
            pull=PULL * self.rating_kva / self.rating_kva.sum(),
        )

    def _gain(self, hessian: FloatArray, gradient: FloatArray) -> float:
        """How far one term could change from the start if it were all that counted."""
        share = self.start.share
        step = solve_boxed(hessian, gradient, self.low - share, self.high - share)
        return float((gradient + 0.5 * hessian @ step) @ step)

    def _bands(self) -> Bands:
        """The limits now and, at a lower price, after the jumps of the sun that may come."""
        swing = self.task.swing
        jumps_kw = [jump for jump in (self._rise_kw(), -swing.fall_kw) if jump.any()]
        shifts = np.array([np.zeros_like(self.rating_kva), *jumps_kw]) / self.rating_kva
        shift_pu = shifts @ self.slopes.to_kw_pu.T
        low_pu = self.band_pu[0] + INSIDE_PU - shift_pu
        high_pu = self.band_pu[1] - INSIDE_PU - shift_pu
        high_pu[0] -= np.maximum(self.slopes.to_kw_pu @ (swing.trend_kw / self.rating_kva), 0.0)
        # Counted in margins, so that a doubtful voltage cannot push well-known ones over a limit.
        margin_pu = np.maximum(self.v_max_pu - self.band_pu[1], NARROWEST_MARGIN_PU)
        price = MARGIN_PRICE / np.square(margin_pu)
        prices = np.array([price] + [np.minimum(price, SWING_PRICE)] * len(jumps_kw))
        # No band gets steeper than the first is at the limit itself.
        return Bands(low_pu, high_pu, prices, knee_pu=margin_pu * price / prices)

    def _rise_kw(self) -> FloatArray:
        """Where the power limit stands guard, prepare for a rise only with the room to spare."""
        rise_kw, v_pu = self.task.swing.rise_kw, self.start.v_pu
        if not (self.settings.cap_sun_jumps and rise_kw.any()):
            return rise_kw
        rise_pu = (self.slopes.to_kw_pu @ (rise_kw / self.rating_kva)).max()
        room_pu = max((v_pu - self.band_pu[0]).min() + (self.band_pu[1] - v_pu).min(), 0.0)
        return rise_kw if rise_pu <= room_pu else rise_kw * float(room_pu / rise_pu)
