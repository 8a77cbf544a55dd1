"""The best Vars for many positions at once, in a local model of each case.

With `u` the change of the devices and of the inverter groups, a case costs
`value + g u + u H u / 2 + p huber(max(e + m, 0)) + P |max(e + guard, 0)|^2`, where `e = e0 + u A`
is how far each edge is beyond its limit. That is convex and piecewise quadratic in the Vars, so
Newton's method with bounds ends in a few steps.
"""

from typing import NamedTuple

import numpy as np

from voltloop.arrays import BoolArray, FloatArray, IntArray
from voltloop.compiled import kernel
from voltloop.scheduling.objective import LIMIT_GUARD_PU

__all__: list[str] = []

MAX_NEWTON_STEPS = 12
MAX_LINE_STEPS = 12
SETTLED = 1e-7  # of the cost
RIDGE = 1e-9  # of each curvature: inverters at one bus make a Hessian singular


class Quadratics(NamedTuple):
    """The first axis is the case, but for `hessian`, which has one for each tangent."""

    value: FloatArray
    gradient: FloatArray
    hessian: FloatArray
    tangent: IntArray
    excess_pu: FloatArray
    slopes_pu: FloatArray  # cases by controls by edges
    margins: FloatArray  # for each edge: its width in pu, its price, and its knee in pu
    limit_price: FloatArray
    low: FloatArray  # the range of each inverter group's change
    high: FloatArray


@kernel
def best_vars(
    model: Quadratics, case: IntArray, moves: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The least cost of each case after its row of `moves`, and the groups' changes for it."""
    devices, groups = moves.shape[1], model.low.shape[1]
    costs, changes = np.empty(len(case)), np.zeros((len(case), groups))
    excess, gradient = np.empty(model.excess_pu.shape[1]), np.empty(groups)
    for row in range(len(case)):
        c = case[row]
        hessian, cost = model.hessian[model.tangent[c]], model.value[c]
        for edge in range(len(excess)):
            excess[edge] = model.excess_pu[c, edge]
        for k in range(groups):
            gradient[k] = model.gradient[c, devices + k]
        for d in range(devices):
            move = moves[row, d]
            if move != 0.0:
                cost += move * (model.gradient[c, d] + 0.5 * _dot(moves[row], hessian[d]))
                _add(gradient, move, hessian[d, devices:])
                _add(excess, move, model.slopes_pu[c, d])
        costs[row] = cost + _descend(model, c, gradient, excess, changes[row])
    return costs, changes


@kernel
def _descend(
    model: Quadratics, c: int, gradient: FloatArray, excess: FloatArray, change: FloatArray
) -> float:
    """Move `change` from zero to the optimum, and `gradient` and `excess` with it."""
    n = len(change)
    first = model.hessian.shape[1] - n
    hessian, slopes = model.hessian[model.tangent[c]], model.slopes_pu[c]
    system, factor, vectors = np.empty((n, n)), np.empty((n, n)), np.empty((6, n))
    residual, step, bend, low, high = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    along, held = np.empty(len(excess)), np.empty(n, dtype=np.bool_)
    margin, limit_price, smooth = model.margins, model.limit_price[c], 0.0
    for _ in range(MAX_NEWTON_STEPS):
        for i in range(n):
            residual[i] = gradient[i]
            low[i], high[i] = model.low[c, i] - change[i], model.high[c, i] - change[i]
            for j in range(n):
                system[i, j] = hessian[first + i, first + j]
        for edge in range(len(excess)):
            _, pull, stiffness = _price(excess[edge], margin[edge], limit_price)
            if pull > 0.0:
                for i in range(n):
                    residual[i] += pull * slopes[first + i, edge]
                    for j in range(n):
                        system[i, j] += (
                            stiffness * slopes[first + i, edge] * slopes[first + j, edge]
                        )
        _boxed_step(system, residual, low, high, step, held, factor, vectors[5])
        if -_dot(residual, step) < SETTLED:
            break
        along.fill(0.0)
        for i in range(n):
            bend[i] = _dot(step, hessian[first + i, first:])
            _add(along, step[i], slopes[first + i])
        slope, curvature = _dot(gradient, step), _dot(bend, step)
        length = _line_search(slope, curvature, excess, along, margin, limit_price)
        smooth += length * (slope + 0.5 * length * curvature)
        _add(change, length, step)
        _add(gradient, length, bend)
        _add(excess, length, along)
    for edge in range(len(excess)):
        smooth += _price(excess[edge], margin[edge], limit_price)[0]
    return smooth


@kernel
def _price(excess: float, margin: FloatArray, limit_price: float) -> tuple[float, float, float]:
    """An edge's cost, with its first and second derivative."""
    width, price, knee = margin[0], margin[1], margin[2]
    soft, hard = max(excess + width, 0.0), max(excess + LIMIT_GUARD_PU, 0.0)
    felt = min(soft, knee)
    return (
        price * felt * (2.0 * soft - felt) + limit_price * hard * hard,
        2.0 * (price * felt + limit_price * hard),
        2.0 * (price * (0.0 < soft < knee) + limit_price * (hard > 0.0)),
    )


@kernel
def _line_search(
    slope: float,
    curvature: float,
    excess: FloatArray,
    along: FloatArray,
    margin: FloatArray,
    limit_price: float,
) -> float:
    """The best length of a step, up to one: Newton's method, kept inside a bracket."""
    short, long, length = 0.0, 1.0, 1.0
    for _ in range(MAX_LINE_STEPS):
        first, second = slope + length * curvature, curvature + 1e-30
        for edge in range(len(excess)):
            _, pull, stiffness = _price(
                excess[edge] + length * along[edge], margin[edge], limit_price
            )
            first += pull * along[edge]
            second += stiffness * along[edge] * along[edge]
        if abs(first) < SETTLED or (first < 0.0 and length == 1.0):
            break
        short, long = (length, long) if first < 0.0 else (short, length)
        length -= first / second
        if not short < length < long:
            length = 0.5 * (short + long)
    return length


@kernel
def _boxed_step(
    system: FloatArray,
    residual: FloatArray,
    low: FloatArray,
    high: FloatArray,
    step: FloatArray,
    held: BoolArray,
    factor: FloatArray,
    towards: FloatArray,
) -> None:
    """Minimise `r s + s S s / 2` within bounds, by holding and freeing one bound at a time."""
    n = len(step)
    for i in range(n):
        step[i] = 0.0
        held[i] = low[i] >= 0.0 if residual[i] > 0.0 else high[i] <= 0.0
    for _ in range(3 * n):
        for i in range(n):
            towards[i] = 0.0 if held[i] else -residual[i] - _dot(step, system[i])
        _solve_free(system, held, factor, towards)
        length, blocked = 1.0, -1
        for i in range(n):
            room = (high[i] if towards[i] > 0.0 else low[i]) - step[i]
            if towards[i] != 0.0 and room / towards[i] < length:
                length, blocked = max(room / towards[i], 0.0), i
        _add(step, length, towards)
        if blocked >= 0:
            held[blocked] = True
            continue
        strongest, freed = SETTLED, -1
        for i in range(n):
            pull = (residual[i] + _dot(step, system[i])) * (2.0 * step[i] - low[i] - high[i])
            if held[i] and pull > strongest:
                strongest, freed = pull, i
        if freed < 0:
            return
        held[freed] = False


@kernel
def _solve_free(system: FloatArray, held: BoolArray, factor: FloatArray, x: FloatArray) -> None:
    """Solve in place by Cholesky's method, with an identity row for each held variable."""
    n = len(x)
    for i in range(n):
        for j in range(i):
            left = 0.0 if held[i] or held[j] else system[i, j] - _dot(factor[j, :j], factor[i])
            factor[i, j] = left / factor[j, j]
        ridge = RIDGE * system[i, i] + 1e-12
        pivot = max(system[i, i] - _dot(factor[i, :i], factor[i]), 0.0) + ridge
        factor[i, i] = 1.0 if held[i] else np.sqrt(pivot)
        x[i] = (x[i] - _dot(factor[i, :i], x)) / factor[i, i]
    for i in range(n - 1, -1, -1):
        x[i] /= factor[i, i]
        _add(x[:i], -x[i], factor[i])


@kernel
def _dot(first: FloatArray, second: FloatArray) -> float:
    """Over the length of `first`. BLAS would cost more to call than it saves."""
    total = 0.0
    for k in range(len(first)):
        total += first[k] * second[k]
    return total


@kernel
def _add(target: FloatArray, multiple: float, values: FloatArray) -> None:
    for k in range(len(target)):
        target[k] += multiple * values[k]
