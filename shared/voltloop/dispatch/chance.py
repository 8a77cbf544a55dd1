"""Picallo, Anta and De Schutter's optimal power flow under an estimate's uncertainty.

The power flow is linearised around the estimate, for changes alone. Loads do not change, so no
load's rating, model or forecast is needed. What is left is one second-order cone program.
"""

import time
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from voltloop.arrays import ComplexArray, FloatArray, IntArray
from voltloop.dispatch.conic import solved
from voltloop.dispatch.moment import Moment, Plan
from voltloop.dispatch.resources import CurrentLimits, Units
from voltloop.dispatch.subproblem import worst_limits
from voltloop.errors import SolveError
from voltloop.grid import BASE_KVA, Linearisation
from voltloop.site import Site

__all__: list[str] = []

NEAR_LIMIT_PU = 5e-3
MET_WITHIN_PU = 1e-7
ROWS_AT_ONCE = 40
MAX_ROUNDS = 20


@dataclass(frozen=True, eq=False)
class _Phasors:
    """`now + slopes @ move`, where a move is in multiples of the units' ratings, then tap steps."""

    now: ComplexArray
    slopes: ComplexArray

    def at(self, move: FloatArray) -> ComplexArray:
        return self.now + self.slopes @ move

    def parts(self, rows: IntArray, move: cp.Variable) -> tuple[cp.Expression, cp.Expression]:
        now, slopes = self.now[rows], self.slopes[rows]
        return slopes.real @ move + now.real, slopes.imag @ move + now.imag


class LinearisedOpf:
    """The convex program of one moment. It holds only the limits that turn out to matter.

    Each limit has a slack, at `excess_price` for each per unit, so there is always an answer.
    """

    def __init__(
        self, site: Site, units: Units, currents: CurrentLimits, moment: Moment, excess_price: float
    ) -> None:
        feeder, state = site.feeder, moment.state
        self._site, self._units, self._moment = site, units, moment
        self._excess_price = excess_price
        network = feeder.network(state.positions)
        self._live = units.energised(network)
        self._output_kva = -feeder.ports.total(state.port_kva)[units.devices]
        tangent = Linearisation(network, state.voltage_pu, state.port_kva, voltage_dependent=False)
        drawn_kva = -units.to_ports.toarray() * units.rating_kva
        self._change_pu = change_pu = np.hstack(
            [tangent.to_power(np.hstack([drawn_kva, 1j * drawn_kva])), tangent.to_taps()]
        )

        judged = np.flatnonzero(feeder.judged_energised(state.positions))
        matrix, limits = feeder.judged.matrix[judged], moment.limits
        self._voltages = _Phasors(matrix @ state.voltage_pu, matrix @ change_pu)
        self._direction = np.exp(1j * np.angle(self._voltages.now))
        self._box_pu, self._high_pu = limits.box_pu[judged], limits.high_pu[judged]
        self._low_pu = moment.v_min_pu[judged]
        loading = currents.loading(network)
        self._loadings = _Phasors(loading @ state.voltage_pu, loading @ change_pu)
        # A tap also changes its transformer's admittance, so its losses are left to its own price.
        powers = change_pu * (np.arange(change_pu.shape[1]) < 2 * len(units))
        self._loss_slope, curvature = tangent.loss_terms_kw(powers)
        values, vectors = np.linalg.eigh(curvature)
        self._loss_root = (vectors * np.sqrt(np.maximum(values, 0.0) / 2)).T
        self._rows = [
            _worst(excess, -NEAR_LIMIT_PU) for excess in self._excess(0 * self._loss_slope)
        ]
        self.rounds = 0
        self.met = False  # whether the last solution needed no slack

    def solve(self, move_taps: bool, deadline: float) -> Plan:
        """With `move_taps`, taps are continuous, then rounded, and the rest is solved again."""
        regulators, taps = self._site.feeder.regulators, np.array(self._moment.state.positions.taps)
        steps = np.zeros(len(taps))
        if move_taps and regulators:
            low, high = np.array([(r.min_tap, r.max_tap) for r in regulators]).T - taps
            steps = np.round(taps + self._best_move(low, high, deadline)[-len(taps) :]) - taps
        move = self._best_move(steps, steps, deadline)
        count, state = len(self._units), self._moment.state
        moved_kva = self._units.rating_kva * (move[:count] + 1j * move[count : 2 * count])
        output_kva = (self._output_kva + moved_kva) * self._live
        positions = replace(state.positions, taps=tuple((taps + steps).tolist()))
        voltage_pu = state.voltage_pu + self._change_pu @ move
        self.met = all(
            excess.max(initial=0.0) < 10 * MET_WITHIN_PU for excess in self._excess(move)
        )
        return Plan(output_kva.real, output_kva.imag, positions, {}, voltage_pu)

    def _best_move(
        self, low_steps: FloatArray, high_steps: FloatArray, deadline: float
    ) -> FloatArray:
        if not len(self._loss_slope):
            return self._loss_slope
        for _ in range(MAX_ROUNDS):
            self.rounds += 1
            move = cp.Variable(len(self._loss_slope))
            cost, regions = self._devices(move, low_steps, high_steps)
            penalty, limits = self._limits(move)
            scale = self._site.settings.dispatch.costs.curtailment_per_kwh * BASE_KVA
            problem = cp.Problem(cp.Minimize((cost + penalty) / scale), regions + limits)
            if not solved(problem, time_limit_s=deadline - time.monotonic()):
                raise SolveError(f"The chance-constrained program ended as {problem.status}.")
            found = np.asarray(move.value)
            missed = []
            for rows, excess in zip(self._rows, self._excess(found), strict=True):
                excess[rows] = -np.inf
                missed.append(_worst(excess, MET_WITHIN_PU))
            if not any(map(len, missed)):
                break
            self._rows = [np.concatenate(pair) for pair in zip(self._rows, missed, strict=True)]
        return found

    def _devices(
        self, move: cp.Variable, low_steps: FloatArray, high_steps: FloatArray
    ) -> tuple[cp.Expression, list[cp.Constraint]]:
        """The cost, and the devices' own limits (equations 23c and 23d)."""
        units, count, costs = self._units, len(self._units), self._site.settings.dispatch.costs
        losses_kw = self._loss_slope @ move + cp.sum_squares(self._loss_root @ move)
        cost = (costs.losses_per_kwh + costs.import_per_kwh) * losses_kw
        limits: list[cp.Constraint] = []
        if len(low_steps):
            steps = move[2 * count :]
            cost += costs.tap_step * cp.sum_squares(steps)
            fixed = np.array_equal(low_steps, high_steps)
            limits += [steps == low_steps] if fixed else [steps >= low_steps, steps <= high_steps]
        if not count:
            return cost, limits
        rating, available_kw = units.rating_kva, self._moment.state.available_kw
        p = move[:count] + self._output_kva.real / rating
        q = move[count : 2 * count] + self._output_kva.imag / rating
        x = p - units.reference_kw(available_kw) * self._live / rating
        cost += ((units.linear - costs.import_per_kwh) * rating) @ x
        cost += (units.square * rating**2) @ cp.square(x) + (
            units.reactive * rating**2
        ) @ cp.square(q)
        part = self._live / rating
        limits += [
            p >= units.p_min_kw * part,
            p <= units.p_max_kw(available_kw) * part,
            q >= units.q_min_kvar * part,
            q <= units.q_max_kvar * part,
            cp.SOC(np.ones(count), cp.vstack([p, q])),
        ]
        if len(cut := np.flatnonzero(np.isfinite(units.q_per_p))):
            limits.append(cp.abs(q[cut]) <= cp.multiply(units.q_per_p[cut], p[cut]))
        return cost, limits

    def _limits(self, move: cp.Variable) -> tuple[cp.Expression | float, list[cp.Constraint]]:
        """Theorem 1 (equation 23e) at its worst corner, and the currents of Remark 2."""
        low, high, loaded = self._rows
        excesses = []
        if len(low):
            real, imag = self._voltages.parts(low, move)
            turn = self._direction[low]
            along = cp.multiply(turn.real, real) + cp.multiply(turn.imag, imag)
            excesses.append(self._low_pu[low] - along)
        if len(high):
            real, imag = self._voltages.parts(high, move)
            box = self._box_pu[high]
            corner = cp.vstack([cp.abs(real) + box.real, cp.abs(imag) + box.imag])
            excesses.append(cp.norm(corner, axis=0) - self._high_pu[high])
        if len(loaded):
            excesses.append(cp.norm(cp.vstack(self._loadings.parts(loaded, move)), axis=0) - 1)
        if not excesses:
            return 0.0, []
        excess = cp.hstack(excesses)
        slack = cp.Variable(excess.size, nonneg=True)
        return self._excess_price * cp.sum(slack), [excess <= slack]

    def _excess(self, move: FloatArray) -> list[FloatArray]:
        """What `_limits` constrains, for every limit."""
        v, box = self._voltages.at(move), self._box_pu
        return [
            self._low_pu - (v * self._direction.conj()).real,
            np.hypot(abs(v.real) + box.real, abs(v.imag) + box.imag) - self._high_pu,
            abs(self._loadings.at(move)) - 1,
        ]


def _worst(excess: FloatArray, above: float) -> IntArray:
    return worst_limits(excess, above, ROWS_AT_ONCE)
