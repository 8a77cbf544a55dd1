"""From a feeder's state to a command for each inverter, within ratings and ramp limits."""

from dataclasses import dataclass
from math import inf
from typing import Literal

import numpy as np

from voltloop.arrays import FloatArray
from voltloop.control.drift import LoadDrift
from voltloop.control.limits import InverterRatings
from voltloop.control.optimiser import VarOptimiser, VarOptimum, VarTask
from voltloop.control.response import after_switching, inverter_output_kva
from voltloop.control.swings import SunSwings, bearable_part
from voltloop.grid import FeederState, Positions
from voltloop.site import Site

__all__ = ["Commands", "InverterControl", "Shortfall", "VarResult"]

UNMET_ABOVE_PU = 2e-4
TRADED_MARGIN = 0.25  # this much of a margin may be given up to save losses or solar energy
MOST_SHORTFALLS = 10
NEAR_PMPP = 0.97
METER_NOISE = 0.03  # of the rating


@dataclass(frozen=True, eq=False)
class Commands:
    """For each of `Feeder.inverters`. Positive Vars are injected."""

    p_limit_kw: FloatArray
    q_kvar: FloatArray


@dataclass(frozen=True)
class Shortfall:
    """A voltage that Vars cannot bring inside its limit less its margin for uncertainty."""

    constraint: Literal["v_min", "v_max"]
    at: str
    v_pu: float
    amount_pu: float


@dataclass(frozen=True, eq=False)
class VarResult:
    """The commands, and what an AC power flow expects of them."""

    commands: Commands
    v_min_pu: float
    v_max_pu: float
    losses_kw: float
    shortfalls: tuple[Shortfall, ...]  # the worst few, worst first


class InverterControl:
    """Var control of one site that has inverters. Give it one state after another."""

    def __init__(self, site: Site) -> None:
        self._feeder, self._v_max_pu = site.feeder, site.settings.v_max_pu
        self._settings = site.settings.var_control
        self._ratings = InverterRatings.of(site)
        self._optimiser = VarOptimiser(site)
        self._drift = LoadDrift(site.feeder, self._ratings.rating_kva)
        self._swings = SunSwings(self._ratings.rated_kw, self._settings.swing_memory_s)

    def step(
        self,
        state: FeederState,
        *,
        elapsed_s: float = inf,
        in_force: Commands | None = None,
        advice: Commands | None = None,
        positions: Positions | None = None,
        again: bool = False,
    ) -> VarResult:
        """Command the inverters for a state, `elapsed_s` after the commands `in_force`.

        Without commands in force the ramp starts from the estimated output. `advice` is the
        dispatcher's: its limits are obeyed, and its Vars settle what the objective leaves open.
        `positions` are where taps and capacitors will be when the commands act, if they move.
        `again` says that the state is the one of the last call.
        """
        if not again:
            self._drift.learn(state, self._optimiser.sensitivities)
        state = self._drift.widen(state)
        if positions is not None:
            state = after_switching(self._feeder, state, positions)
        ratings = self._ratings
        output_kva = inverter_output_kva(self._feeder, state)
        output_kw = np.clip(output_kva.real, 0.0, ratings.rating_kva)
        in_force = in_force or Commands(ratings.rating_kva, output_kva.imag)
        available_kw = self._available_kw(state, output_kw, in_force)
        if not again:
            self._swings.learn(available_kw, elapsed_s)
        ramp_kva = self._settings.ramp_per_s * elapsed_s * ratings.rating_kva

        limit_kw = np.minimum(advice.p_limit_kw if advice else inf, in_force.p_limit_kw + ramp_kva)
        limit_kw = np.maximum(limit_kw, np.minimum(output_kw, in_force.p_limit_kw) - ramp_kva)
        p_kw = np.minimum(available_kw, limit_kw)
        task = VarTask(
            p_kw,
            *self._reachable_kvar(p_kw, in_force.q_kvar, ramp_kva),
            preferred_kvar=advice.q_kvar if advice else in_force.q_kvar,
            swing=self._swings.expect(available_kw).under(available_kw, limit_kw),
        )
        optimum = self._optimiser.solve(state, task)

        limit_kw = np.minimum(limit_kw, self._ceiling_kw(task, optimum))
        limit_kw = np.minimum(limit_kw, ratings.active_headroom_kw(optimum.q_kvar))
        return VarResult(
            Commands(limit_kw, optimum.q_kvar),
            v_min_pu=float(optimum.v_pu.min()),
            v_max_pu=float(optimum.v_pu.max()),
            losses_kw=optimum.losses_kw,
            shortfalls=self._shortfalls(optimum),
        )

    def _available_kw(
        self, state: FeederState, output_kw: FloatArray, in_force: Commands
    ) -> FloatArray:
        """Output is metered better than available power, and equals it unless it is held back."""
        rating_kva = self._ratings.rating_kva
        available_kw = np.clip(state.available_kw, output_kw, rating_kva)
        near_kw = output_kw + METER_NOISE * rating_kva
        free = (available_kw < near_kw) & (near_kw < in_force.p_limit_kw)
        return np.where(free, output_kw, available_kw)

    def _reachable_kvar(
        self, p_kw: FloatArray, last_kvar: FloatArray, ramp_kva: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Where the ramp cannot reach the circle in time, the active power limit yields."""
        ratings = self._ratings
        last_kvar = np.clip(last_kvar, -ratings.max_absorption_kvar, ratings.max_injection_kvar)
        low_kvar, high_kvar = ratings.reactive_range_kvar(p_kw)
        slowest, fastest = last_kvar - ramp_kva, last_kvar + ramp_kva
        return np.clip(low_kvar, slowest, fastest), np.clip(high_kvar, slowest, fastest)

    def _ceiling_kw(self, task: VarTask, optimum: VarOptimum) -> FloatArray:
        """The rating or, while clouds pass, the most that the voltages can take at these Vars."""
        rated_kw = self._ratings.rated_kw
        # Modules give more than their Pmpp in cold, bright weather.
        top_kw = np.where(task.p_kw > NEAR_PMPP * rated_kw, self._ratings.rating_kva, rated_kw)
        if not (self._settings.cap_sun_jumps and task.swing.rise_kw.any()):
            return top_kw
        room_kw = np.where(task.swing.rise_kw > 0, top_kw - task.p_kw, 0.0)
        rise_pu = optimum.sensitivities.to_kw_pu * (room_kw / self._ratings.rating_kva)
        highest_pu = optimum.high_pu + TRADED_MARGIN * (self._v_max_pu - optimum.high_pu)
        return top_kw - room_kw * (1 - bearable_part(rise_pu, highest_pu - optimum.v_pu))

    def _shortfalls(self, optimum: VarOptimum) -> tuple[Shortfall, ...]:
        amount_pu = np.maximum(optimum.v_pu - optimum.high_pu, optimum.low_pu - optimum.v_pu)
        margin_pu = self._v_max_pu - optimum.high_pu
        unmet = np.flatnonzero(amount_pu > np.maximum(TRADED_MARGIN * margin_pu, UNMET_ABOVE_PU))
        judged = np.flatnonzero(optimum.sensitivities.live)
        return tuple(
            Shortfall(
                constraint="v_max" if optimum.v_pu[k] > optimum.high_pu[k] else "v_min",
                at=self._feeder.judged.names[judged[k]],
                v_pu=float(optimum.v_pu[k]),
                amount_pu=float(amount_pu[k]),
            )
            for k in unmet[np.argsort(-amount_pu[unmet])[:MOST_SHORTFALLS]]
        )
