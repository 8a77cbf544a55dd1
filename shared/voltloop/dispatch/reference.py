"""The reference method: Zamzam, Sidiropoulos and Dall'Anese's convex restrictions, in cvxpy.

Each product is a difference of squares, `4 x y = (x + y)**2 - (x - y)**2`. Replacing the concave
part by its tangent restricts a constraint to a convex set, and an equation is two constraints.
The paper drops the slacks once they reach zero, which pins the iterate between an equation's two
restrictions. Here they stay, at a price above the constraint's multiplier.
"""

import cvxpy as cp
import numpy as np
from scipy import sparse

from voltloop.arrays import FloatArray
from voltloop.dispatch import kernels
from voltloop.dispatch.conic import solved
from voltloop.dispatch.fpp_sca import Solution
from voltloop.dispatch.program import Program
from voltloop.dispatch.reduced import jacobian_matrix
from voltloop.dispatch.results import Status
from voltloop.errors import InputError

__all__: list[str] = []

MAX_UNKNOWNS = 1500
MAX_ITERATIONS = 600
FEASIBLE_PU = 1e-6
SETTLED = 1e-7  # of the cost
FIRST_PRICE, LEAST_PRICE, MOST_PRICE = 1.0, 1e-3, 1e3  # as multiples of the cost's scale


def solve_by_restrictions(program: Program) -> Solution:
    """From the program's start, which need not be a power flow."""
    structure = program.structure
    unknowns = slice(1, structure.controls.stop)
    if unknowns.stop > MAX_UNKNOWNS:
        cause = f"is for at most {MAX_UNKNOWNS} variables, and this problem has {unknowns.stop}."
        raise InputError("The reference method", cause, "Use the default method.")
    z = program.start.copy()
    z[structure.controls] = program.within_region(z[structure.controls])
    restriction = _Restriction(program, z)
    prices = np.full(restriction.slack.size, FIRST_PRICE)
    trace: list[tuple[float, float]] = []
    status: Status = "stalled"
    while len(trace) < MAX_ITERATIONS and restriction.solve(z, prices):
        move, slack = np.asarray(restriction.move.value), np.asarray(restriction.slack.value)
        z[unknowns] += move
        multipliers = restriction.multipliers()
        trace.append((float(structure.cost(z)[0]), float(slack.max())))
        if len(trace) > 1 and abs(trace[-1][0] - trace[-2][0]) < SETTLED * restriction.size(z):
            if slack.max() < 0.1 * FEASIBLE_PU:
                status = "optimal"
                break
            if abs(move).max() < 1e-5 and prices[slack.argmax()] >= MOST_PRICE:
                status = "infeasible"
                break
        prices = np.clip(np.maximum(1.5 * multipliers, 0.7 * prices), LEAST_PRICE, MOST_PRICE)
    return Solution(status, z, float(structure.cost(z)[0]), len(trace), tuple(trace))


class _Restriction:
    """The convex problem in the move from an iterate. It is compiled once."""

    def __init__(self, program: Program, start: FloatArray) -> None:
        structure = program.structure
        self._program, self._terms = program, structure.terms
        terms, equations = structure.terms, structure.equations.size
        count, functions = structure.controls.stop - 1, len(terms.starts) - 1
        self.move, self.slack = cp.Variable(count), cp.Variable(functions - 1, nonneg=True)
        self._values, self._controls = cp.Parameter(functions), cp.Parameter(count)
        self._slopes = cp.Parameter(len(terms.jacobian_columns) - 1)
        self._prices = cp.Parameter(functions - 1, nonneg=True)

        entries = np.arange(self._slopes.size)
        add_up = sparse.csr_array(
            (np.ones(len(entries)), entries, terms.jacobian_starts.astype(int))
        )
        moved = self.move[terms.jacobian_columns[:-1].astype(int)]
        tangent = self._values + add_up @ cp.multiply(self._slopes, moved)
        first, second = (
            self.move[i.astype(int)] for i in (terms.hessian_rows, terms.hessian_columns)
        )
        sums, differences = cp.square(first + second), cp.square(first - second)
        at = (terms.curved_row, terms.curved_entry)
        weights = sparse.csr_array(
            (terms.curved_weight / 4, at), (functions, len(terms.hessian_rows))
        )
        rising, falling = weights.maximum(0), (-weights).maximum(0)
        upper = tangent + rising @ sums + falling @ differences
        lower = tangent - falling @ sums - rising @ differences

        self._sides = [upper[:-1] <= self.slack, -lower[:equations] <= self.slack[:equations]]
        self._scale = (
            float(abs(jacobian_matrix(program, kernels.differentiate(terms, start))[[-1]]).max())
            or 1.0
        )
        cost = upper[-1] / self._scale + self._prices @ self.slack
        self._problem = cp.Problem(cp.Minimize(cost), self._sides + self._region())

    def solve(self, z: FloatArray, prices: FloatArray) -> bool:
        kernels.follow(self._program.followers, z)
        values = np.empty(self._values.size)
        kernels.evaluate(self._terms, z, values, 0, len(values))
        values[-1] = 0.0
        self._values.value, self._prices.value = values, prices
        self._slopes.value = kernels.differentiate(self._terms, z)[:-1]
        self._controls.value = z[1 : 1 + self._controls.size]
        return solved(self._problem)

    def multipliers(self) -> FloatArray:
        """The size of each constraint's own multiplier: an equation's is its two sides' net."""
        above, below = (np.array(side.dual_value) for side in self._sides)
        above[: len(below)] -= below
        return abs(above)

    def size(self, z: FloatArray) -> float:
        return abs(float(self._program.structure.cost(z)[0])) + 0.01 * self._scale

    def _region(self) -> list[cp.Constraint]:
        program, regions = self._program, self._program.regions
        u = (self._controls + self.move)[program.structure.equations.size :]
        limits: list[cp.Constraint] = []
        for sign, bound in ((-1, program.lower), (1, program.upper)):
            if len(some := np.flatnonzero(np.isfinite(bound))):
                limits.append(sign * u[some] <= sign * bound[some])
        if len(regions.p):
            limits.append(cp.SOC(regions.rating, cp.vstack([u[regions.p], u[regions.q]])))
        if len(cut := np.flatnonzero(np.isfinite(regions.q_per_p))):
            reach = cp.multiply(regions.q_per_p[cut], u[regions.p[cut]])
            limits.append(cp.abs(u[regions.q[cut]]) <= reach)
        return limits
