"""Gauss-Newton steps on a kept factor of `K = [[H0' W H0, A'], [A, 0]]`.

`H0` is the Jacobian at the state where K was factorised. With `r = W (z - h(x))` and `mu = 0`:

    K [dx; lambda] = [H0' (r - mu) + H(x)' mu;  -A x]      x += dx      mu = r - W H0 dx

At rest `mu = r`, so the answer is the exact optimum however old the factor is.
"""

import math
from typing import NamedTuple

import numpy as np

from voltloop.arrays import ComplexArray, FloatArray
from voltloop.estimation import ldl
from voltloop.estimation.kernels import bare_kernel, dot, scaled
from voltloop.estimation.model import MAGNITUDE, PART, Constraints, Indices, Rows, Terms

__all__: list[str] = []

TOLERANCE_PU = 1e-6
CURVATURE_TOLERANCE = 0.01  # of the cost
SLOWEST_SHRINKING = 0.6
NO_DIRECTION_PU = 1e-9  # a phasor this small has no angle, and its magnitude no slope


class Tangent(NamedTuple):
    """What K was made from."""

    x: ComplexArray
    slope: ComplexArray  # of each row with respect to its sum
    gain: ComplexArray
    weight: FloatArray


class Work(NamedTuple):
    """What `evaluate` leaves behind."""

    residual: FloatArray  # z - h(x)
    settled: FloatArray  # what the last step was to leave of it: mu / w
    slope: ComplexArray
    sums: ComplexArray  # for each: S, dS of the last step, and its share of r - mu and of mu
    step: ComplexArray
    right: ComplexArray
    right_blocks: FloatArray  # the same memory, as `ldl` reads it


@bare_kernel
def evaluate(
    terms: Terms, rows: Rows, x: ComplexArray, tangent: Tangent, work: Work, stepped: bool
) -> tuple[float, float]:
    """The cost at `x`, and the part of it that the last step's linear model did not foresee."""
    residual, settled, slope, sums, step, right, _ = work
    x0 = tangent.x
    sums.fill(0.0)
    right.fill(0.0)
    for t in range(len(terms.sum)):
        a, b, c, total = terms.node[t], terms.reference[t], terms.current[t], terms.sum[t]
        sums[total, 0] += scaled(terms.coefficient[t], (x[a] - x[b]) * x[c].conjugate())
        change = (step[a] - step[b]) * x0[c].conjugate() + (x0[a] - x0[b]) * step[c].conjugate()
        sums[total, 1] += scaled(terms.coefficient[t], change)

    cost = unforeseen = 0.0
    for r in range(len(rows.sum)):
        total, factor, weight = rows.sum[r], rows.factor[r], rows.weight[r]
        value, g = sums[total, 0], rows.direction[r]
        miss = rows.target[r] - dot(rows.gain[r], x[factor])
        if rows.kind[r] == PART:
            miss -= dot(g, value)
        elif dot(value, value) < NO_DIRECTION_PU**2:
            g, miss = 0j, miss if rows.kind[r] == MAGNITUDE else 0.0
        elif rows.kind[r] == MAGNITUDE:
            size = math.sqrt(dot(value, value))
            g, miss = scaled(1.0 / size, value), miss - size
        else:
            g = scaled(1.0 / dot(value, value), 1j * value)
            miss -= math.atan2(value.imag, value.real)
            miss -= math.tau * np.rint(miss / math.tau)
        g0, gain0 = tangent.slope[r], tangent.gain[r]
        left = residual[r] - dot(g0, sums[total, 1]) - dot(gain0, step[factor]) if stepped else 0.0
        residual[r], settled[r], slope[r] = miss, left, g
        mu, rest = weight * left, weight * (miss - left)
        sums[total, 2] += scaled(rest, g0)
        sums[total, 3] += scaled(mu, g)
        right[factor] += scaled(rest, gain0) + scaled(mu, rows.gain[r])
        cost += weight * miss * miss
        unforeseen += rest * (miss - left)
    return cost, unforeseen


@bare_kernel
def find_step(
    terms: Terms,
    constraints: Constraints,
    pattern: ldl.Pattern,
    factor: FloatArray,
    x: ComplexArray,
    tangent: Tangent,
    work: Work,
    restore: bool,
) -> None:
    """Solve for `work.step`, after `evaluate`. With `restore`, it also makes `A x` zero."""
    sums, right, x0 = work.sums, work.right, tangent.x
    for t in range(len(terms.sum)):
        a, b, c = terms.node[t], terms.reference[t], terms.current[t]
        old = scaled(terms.coefficient[t], sums[terms.sum[t], 2])
        new = scaled(terms.coefficient[t], sums[terms.sum[t], 3])
        pull = old * x0[c] + new * x[c]
        right[a] += pull
        right[b] -= pull
        right[c] += old.conjugate() * (x0[a] - x0[b]) + new.conjugate() * (x[a] - x[b])
    if restore:
        for k in range(len(constraints.row)):
            right[constraints.row[k]] -= constraints.value[k] * x[constraints.column[k]]
    ldl.solve(pattern, factor, work.right_blocks)
    for slot in range(len(x) - 2):  # the last two are the constants
        work.step[slot] = right[slot]


@bare_kernel
def track(
    terms: Terms,
    rows: Rows,
    constraints: Constraints,
    pattern: ldl.Pattern,
    factor: FloatArray,
    nodes: Indices,
    x: ComplexArray,
    tangent: Tangent,
    work: Work,
    most_steps: int,
) -> tuple[bool, int, float, float]:
    """Step until at rest, or until steps stop shrinking: converged, steps, first and last cost."""
    first_cost, _ = evaluate(terms, rows, x, tangent, work, most_steps < 0)
    cost, before, step = first_cost, math.inf, work.step
    for steps in range(1, most_steps + 1):
        find_step(terms, constraints, pattern, factor, x, tangent, work, steps == 1)
        for slot in range(len(x)):
            x[slot] += step[slot]
        largest = 0.0
        for node in nodes:
            largest = max(largest, dot(step[node], step[node]))
        largest = math.sqrt(largest)
        cost, unforeseen = evaluate(terms, rows, x, tangent, work, steps > 0)
        # Steps shrink geometrically, so the last two bound the error that is left.
        left = largest * min(1.0, max(0.1, 3.0 * largest / before)) if largest else 0.0
        if steps > 1 and left < TOLERANCE_PU and unforeseen < CURVATURE_TOLERANCE:
            return True, steps, first_cost, cost
        if not math.isfinite(cost) or (steps > 2 and largest > SLOWEST_SHRINKING * before):
            return False, steps, first_cost, cost
        before = largest
    return False, most_steps, first_cost, cost
