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
from voltloop.estimation.kernels import bare_kernel, dot, helper, scaled, span, wide
from voltloop.estimation.model import IDLE, MAGNITUDE, PART, Constraints, Indices, Rows, Terms

__all__: list[str] = []

TOLERANCE_PU = 1e-6
CURVATURE_TOLERANCE = 1e-5  # of the cost, for each row
SLOWEST_SHRINKING = 0.6
MOST_STEPS = 12
NO_DIRECTION_PU = 1e-9  # a phasor this small has no angle, and its magnitude no slope


class Tangent(NamedTuple):
    """What K was made from."""

    x: ComplexArray
    slope: ComplexArray  # of each row with respect to its sum
    gain: ComplexArray
    weight: FloatArray


class Work(NamedTuple):
    """What `evaluate` and `find_step` leave behind."""

    residual: FloatArray  # z - h(x)
    settled: FloatArray  # what the last step was to leave of it: mu / w
    slope: ComplexArray
    pull: ComplexArray  # on each sum: from `r - mu` by the old slopes, then from `mu` by the new
    right: ComplexArray  # the right-hand side
    step: ComplexArray
    step_blocks: FloatArray  # the same memory, as `ldl` reads it


@bare_kernel
def evaluate(
    terms: Terms, rows: Rows, x: ComplexArray, tangent: Tangent, work: Work, stepped: bool
) -> tuple[float, float]:
    """The cost at `x`, and the part of it that the last step's linear model did not foresee."""
    residual, settled, slope, pull, right, step, _ = work
    x0 = tangent.x
    for slot in range(len(right)):
        right[slot] = 0.0
    cost = unforeseen = 0.0
    for k in range(len(terms.start) - 1):
        value = change = old_pull = new_pull = 0j
        for t in span(terms.start[k], terms.start[k + 1]):
            a, b, c = terms.node[t], terms.reference[t], terms.current[t]
            value += scaled(terms.coefficient[t], (x[a] - x[b]) * x[c].conjugate())
            if stepped:
                moved = (step[a] - step[b]) * x0[c].conjugate()
                change += scaled(
                    terms.coefficient[t], moved + (x0[a] - x0[b]) * step[c].conjugate()
                )
        for place in span(terms.row_start[k], terms.row_start[k + 1]):
            r = terms.row[place]
            if rows.kind[r] == IDLE:
                continue
            factor, gain, gain0 = rows.factor[r], rows.gain[r], tangent.gain[r]
            has_factor = dot(gain, gain) + dot(gain0, gain0) > 0.0
            target = rows.target[r] - dot(gain, x[factor]) if has_factor else rows.target[r]
            g, miss = _slope_and_miss(rows.kind[r], rows.direction[r], value, target)
            g0, left = tangent.slope[r], 0.0
            if stepped:
                left = (
                    residual[r]
                    - dot(g0, change)
                    - (dot(gain0, step[factor]) if has_factor else 0.0)
                )
            residual[r], settled[r], slope[r] = miss, left, g
            mu, rest = rows.weight[r] * left, rows.weight[r] * (miss - left)
            old_pull += scaled(rest, g0)
            new_pull += scaled(mu, g)
            if has_factor:
                right[factor] += scaled(rest, gain0) + scaled(mu, gain)
            cost += (mu + rest) * miss
            unforeseen += rest * (miss - left)
        pull[2 * k], pull[2 * k + 1] = old_pull, new_pull
    return cost, unforeseen


@helper
def _slope_and_miss(
    kind: int, direction: complex, value: complex, target: float
) -> tuple[complex, float]:
    if kind == PART:
        return direction, target - dot(direction, value)
    square = dot(value, value)
    if square < NO_DIRECTION_PU**2:
        return 0j, target if kind == MAGNITUDE else 0.0
    if kind == MAGNITUDE:
        return scaled(1.0 / math.sqrt(square), value), target - math.sqrt(square)
    miss = target - math.atan2(value.imag, value.real)
    return scaled(1.0 / square, 1j * value), miss - math.tau * np.rint(miss / math.tau)


@bare_kernel
def find_step(
    terms: Terms,
    constraints: Constraints,
    factor: ldl.Factor,
    x: ComplexArray,
    tangent: Tangent,
    work: Work,
    restore: bool,
) -> None:
    """Solve for `work.step`, after `evaluate`. With `restore`, it also makes `A x` zero."""
    step, x0, constants = work.step, tangent.x, len(x) - 2
    for slot in range(len(x)):
        step[slot] = work.right[slot]
    for k in range(len(terms.start) - 1):
        for t in span(terms.start[k], terms.start[k + 1]):
            a, b, c = terms.node[t], terms.reference[t], terms.current[t]
            old = scaled(terms.coefficient[t], work.pull[2 * k])
            new = scaled(terms.coefficient[t], work.pull[2 * k + 1])
            pull = old * x0[c] + new * x[c]
            step[a] += pull
            if b < constants:
                step[b] -= pull
            if c < constants:
                step[c] += old.conjugate() * (x0[a] - x0[b]) + new.conjugate() * (x[a] - x[b])
    if restore:
        for k in range(len(constraints.row)):
            step[constraints.row[k]] -= constraints.value[k] * x[constraints.column[k]]
    ldl.solve(factor, work.step_blocks)
    step[constants] = step[constants + 1] = 0.0


@bare_kernel
def track(
    terms: Terms,
    rows: Rows,
    constraints: Constraints,
    factor: ldl.Factor,
    nodes: Indices,
    x: ComplexArray,
    tangent: Tangent,
    work: Work,
    restore: bool,
) -> tuple[bool, int, float, float]:
    """Step until at rest, or until steps stop shrinking: converged, steps, first and last cost."""
    step, steps = work.step, wide(0)
    first_cost = before = left = math.inf
    stalled = False
    while True:
        cost, unforeseen = evaluate(terms, rows, x, tangent, work, steps > 0)
        first_cost = first_cost if steps else cost
        if steps > 1 and left < TOLERANCE_PU and unforeseen < CURVATURE_TOLERANCE * len(rows.sum):
            return True, steps, first_cost, cost
        if not math.isfinite(cost) or steps == MOST_STEPS or stalled:
            return False, steps, first_cost, cost
        find_step(terms, constraints, factor, x, tangent, work, restore and steps == 0)
        steps += 1
        for slot in range(len(x)):
            x[slot] += step[slot]
        size = 0.0
        for node in nodes:
            size = max(size, dot(step[node], step[node]))
        size = math.sqrt(size)
        # Steps shrink geometrically, so the last two bound the error that is left.
        left = size * min(1.0, max(0.1, 3.0 * size / before)) if size else 0.0
        stalled = steps > 2 and size > SLOWEST_SHRINKING * before
        before = size
