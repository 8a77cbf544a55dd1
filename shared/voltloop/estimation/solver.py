"""Solving the least-squares problem again and again, factorising as seldom as it can."""

import math

import numpy as np

from voltloop.arrays import ComplexArray, FloatArray
from voltloop.estimation import gauss_newton, ldl, normal_matrix
from voltloop.estimation.equations import Equations
from voltloop.estimation.gauss_newton import Tangent, Work
from voltloop.estimation.kernels import bare_kernel, dot
from voltloop.estimation.layout import Layout
from voltloop.estimation.model import Indices, Rows, Terms, indices
from voltloop.estimation.quads import aligned
from voltloop.grid import Positions

__all__: list[str] = []

RESTORE_EVERY = 16  # frames; rounding alone would let the state drift off the constraints
MOST_FACTORISATIONS = 40
MOST_HALVINGS = 12
LEAST_PROGRESS = 0.01  # of the cost, in a damped step
STALE_WEIGHT_RATIO = 1.3
STALE_GAIN_CHANGE = 0.2
LEAST_REDUNDANCY = 1e-8


class Solver:
    """Owns the state `x`. Callers change `rows` in place and call `solve`."""

    def __init__(self, layout: Layout, terms: Terms, rows: Rows) -> None:
        self.layout, self.terms, self.rows = layout, terms, rows
        self.equations = Equations(layout)
        count = len(rows.sum)
        self.x = np.zeros(layout.size, dtype=complex)
        self.x[layout.one] = 1.0
        step_blocks = aligned(layout.size // 2)
        self.work = Work(
            np.zeros(count),
            np.zeros(count),
            np.zeros(count, dtype=complex),
            np.zeros(2 * len(terms.start), dtype=complex),
            np.zeros(layout.size, dtype=complex),
            step_blocks.view(np.complex128).ravel(),
            step_blocks,
        )
        self.tangent = Tangent(
            self.x.copy(), self.work.slope.copy(), rows.gain.copy(), np.zeros(count)
        )
        self.factor = ldl.Factor.on(layout.pattern)
        self._nodes = indices(layout.node[:-1])
        self._anchor = self.x.copy()  # where the parameters' columns were taken
        self._factorised = self._analysed = False
        self.cost = math.inf
        self.steps = self._solves_on_factor = 0
        self.variance = self.redundancy = np.zeros(count)
        self.node_sigma_pu = self.angle_sigma_deg = np.full(len(self._nodes), np.nan)
        self.judged_sigma_pu = np.full(len(layout.feeder.judged), np.nan)
        judged, node = layout.feeder.judged, layout.node
        self._ends = (  # of every node's voltage, then of every judged one
            np.concatenate([node[:-1], node[judged.from_node]]),
            np.concatenate([np.full(len(self._nodes), layout.zero), node[judged.to_node]]),
        )

    def move(self, positions: Positions) -> None:
        """Change taps or switches, keeping the port currents."""
        self.equations.move(positions)
        self.start_at(self.x)

    def start_at(self, x: ComplexArray) -> None:
        """Begin at the port currents, EMFs and common factors of `x`."""
        self.x[:] = x
        self.equations.complete(self.x)
        self.forget_factor()

    def forget_factor(self) -> None:
        self._factorised = False

    def cost_at(self, x: ComplexArray) -> float:
        cost, _ = gauss_newton.evaluate(self.terms, self.rows, x, self.tangent, self.work, False)
        return cost if math.isfinite(cost) else math.inf

    def drift_pu(self) -> float:
        """How far the voltages are from where the problem was last linearised."""
        return _largest_difference(self.x, self._anchor, self._nodes)

    def solve(self) -> bool:
        """Go to the optimum, and say whether it was reached."""
        rows, tangent = self.rows, self.tangent
        if not self._factorised or _is_stale(rows.weight, tangent.weight, rows.gain, tangent.gain):
            self._linearise()
        for _ in range(MOST_FACTORISATIONS):
            start = self.x.copy()
            converged, steps, first_cost, self.cost = gauss_newton.track(
                self.terms,
                self.rows,
                self.equations.constraints,
                self.factor,
                self._nodes,
                self.x,
                self.tangent,
                self.work,
                self._solves_on_factor % RESTORE_EVERY == 0,
            )
            self._solves_on_factor += 1
            self.steps += steps
            if converged:
                return math.isfinite(self.cost)
            if not self.cost < first_cost - LEAST_PROGRESS:
                self.x[:] = start
                if (at_rest := self._damped_step()) is not None:
                    return at_rest
            self._factorise()
        return False

    def look_ahead(self) -> None:
        """Without moving, find the residuals that one step would leave if all were linear."""
        self._linearise()
        self._find_step(restore=True)
        gauss_newton.evaluate(self.terms, self.rows, self.x, self.tangent, self.work, True)
        self.analyse()

    def analyse(self) -> None:
        """Bring sigmas and redundancies up to date with the factor."""
        if self._analysed:
            return
        pattern, tangent, count = self.layout.pattern, self.tangent, len(self._nodes)
        inverse = np.empty_like(self.factor.blocks)
        ldl.select_inverse(pattern, self.factor.blocks, inverse)
        self.variance = normal_matrix.row_variances(
            self.terms, self.rows, pattern, tangent, inverse
        )
        self.redundancy = np.fmax(1.0 - tangent.weight * np.abs(self.variance), LEAST_REDUNDANCY)
        magnitude, angle = normal_matrix.voltage_sigmas(pattern, inverse, self.x, *self._ends)
        self.node_sigma_pu = magnitude[:count]
        self.judged_sigma_pu = magnitude[count:] * self.layout.feeder.judged.scale
        self.angle_sigma_deg = np.minimum(np.degrees(angle[:count]), 180.0)
        for shared in (self.node_sigma_pu, self.judged_sigma_pu, self.angle_sigma_deg):
            shared.flags.writeable = False
        self._analysed = True

    def judged_covariance(self, rows: list[int]) -> FloatArray:
        """The covariance of some of the judged magnitudes (rows) with all of them (columns)."""
        layout, judged = self.layout, self.layout.feeder.judged
        first, second = layout.node[judged.from_node], layout.node[judged.to_node]
        slope = judged.scale * np.sign(self.x[first] - self.x[second])
        covariance = np.empty((len(rows), len(judged)))
        for k, row in enumerate(rows):
            column = np.zeros(layout.size, dtype=complex)
            column[first[row]], column[second[row]] = slope[row], -slope[row]
            ldl.solve(self.factor, column.view(np.float64).reshape(-1, 4))
            column[layout.zero] = 0.0
            covariance[k] = (slope.conj() * (column[first] - column[second])).real
        return covariance

    def normalised_residuals(self) -> FloatArray:
        """Each row's residual over that residual's own sigma."""
        return np.asarray(self.work.settled * np.sqrt(self.rows.weight / self.redundancy))

    def _linearise(self) -> None:
        self.equations.relinearise(self.x)
        self._anchor[:] = self.x
        self._factorise()

    def _factorise(self) -> None:
        self.cost = self.cost_at(self.x)
        tangent, pattern = self.tangent, self.layout.pattern
        tangent.x[:], tangent.slope[:] = self.x, self.work.slope
        tangent.gain[:], tangent.weight[:] = self.rows.gain, self.rows.weight
        normal_matrix.assemble(
            self.terms, self.rows, self.equations.constraints, pattern, tangent, self.factor.blocks
        )
        ldl.factorise(pattern, self.factor)
        self._factorised, self._analysed, self._solves_on_factor = True, False, 0

    def _find_step(self, restore: bool) -> None:
        self.cost_at(self.x)
        gauss_newton.find_step(
            self.terms,
            self.equations.constraints,
            self.factor,
            self.x,
            self.tangent,
            self.work,
            restore,
        )
        self.steps += 1

    def _damped_step(self) -> bool | None:
        """One step on a fresh factor, halved until the cost falls. None unless that is the end."""
        self._factorise()
        # With no weights in the right-hand side, the step only restores the constraints.
        self.rows.weight[:] = 0.0
        self._find_step(restore=True)
        self.rows.weight[:] = self.tangent.weight
        self.x += self.work.step
        before = self.cost_at(self.x)
        self._find_step(restore=False)
        step = self.work.step.copy()
        for _ in range(MOST_HALVINGS):
            if (after := self.cost_at(self.x + step)) < before:
                while (shorter := self.cost_at(self.x + 0.5 * step)) < after:
                    step, after = 0.5 * step, shorter
                self.x += step
                break
            step *= 0.5
        self.cost = self.cost_at(self.x)
        if not np.isfinite(self.cost + step.sum()):
            return False
        if before - self.cost > LEAST_PROGRESS:
            return None
        self.work.settled[:] = self.work.residual
        return True


@bare_kernel
def _is_stale(
    weight: FloatArray, weight0: FloatArray, gain: ComplexArray, gain0: ComplexArray
) -> bool:
    stale = False
    for r in range(len(weight)):
        new, old, change = weight[r], weight0[r], gain[r] - gain0[r]
        stale |= (new > STALE_WEIGHT_RATIO * old) | (old > STALE_WEIGHT_RATIO * new)
        stale |= dot(change, change) > STALE_GAIN_CHANGE**2 * dot(gain[r], gain[r])
    return stale


@bare_kernel
def _largest_difference(x: ComplexArray, other: ComplexArray, slots: Indices) -> float:
    largest = 0.0
    for slot in slots:
        largest = max(largest, dot(x[slot] - other[slot], x[slot] - other[slot]))
    return math.sqrt(largest)
