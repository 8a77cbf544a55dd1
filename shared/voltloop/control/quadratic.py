"""Small quadratic programs with bounds, and with soft limits on many linear outputs."""

import daqp
import numpy as np

from voltloop.arrays import FloatArray
from voltloop.control.objective import Bands
from voltloop.errors import SolveError

__all__: list[str] = []

MAX_NEWTON_STEPS = 30
MAX_HALVINGS = 20
SETTLED_STEP = 1e-6
RIDGE = 1e-10  # of the largest curvature: inverters at one bus make a Hessian singular


def solve_boxed(
    hessian: FloatArray, gradient: FloatArray, low: FloatArray, high: FloatArray
) -> FloatArray:
    """The `x` between `low` and `high` that minimises `g x + x H x / 2`."""
    scale = max(hessian.diagonal().max(), 1e-30)
    hessian = hessian / scale
    hessian.flat[:: len(gradient) + 1] += RIDGE
    x, _, outcome, _ = daqp.solve(hessian, gradient / scale, hessian[:0], high, low)
    if outcome < 1:
        raise SolveError(f"The Var controller's quadratic program failed (DAQP code {outcome}).")
    return np.minimum(np.maximum(x, low), high)  # type: ignore[no-any-return]


def solve_banded(
    hessian: FloatArray,
    gradient: FloatArray,
    low: FloatArray,
    high: FloatArray,
    *,
    v_pu: FloatArray,
    slopes_pu: FloatArray,
    bands: Bands,
) -> FloatArray:
    """As `solve_boxed`, with the cost of `v + S x` leaving the bands added.

    That cost is piecewise quadratic, so Newton's method ends once each voltage stays on its
    piece. Only those outside enter a step: its size does not grow with the feeder.
    """

    def cost(x: FloatArray) -> float:
        return float((gradient + 0.5 * hessian @ x) @ x) + bands.cost(v_pu + slopes_pu @ x)

    x = np.minimum(np.maximum(0.0, low), high)
    excess_pu = bands.excess_pu(v_pu + slopes_pu @ x)
    for _ in range(MAX_NEWTON_STEPS):
        piece = bands.piece(excess_pu)
        stiffness = 2 * (bands.price * (np.abs(piece) == 1)).sum(axis=0)
        pull = 2 * (bands.price * bands.felt_pu(excess_pu)).sum(axis=0)
        outside = np.flatnonzero(piece.any(axis=0))
        rows = slopes_pu[outside]
        step = solve_boxed(
            hessian + (rows.T * stiffness[outside]) @ rows,
            gradient + hessian @ x + pull[outside] @ rows,
            low - x,
            high - x,
        )
        after_pu = bands.excess_pu(v_pu + slopes_pu @ (x + step))
        if np.array_equal(bands.piece(after_pu), piece):
            return x + step
        before = cost(x)
        for _ in range(MAX_HALVINGS):
            if cost(x + step) < before:
                break
            step = step / 2
        x = x + step
        if np.abs(step).max() < SETTLED_STEP:
            break
        excess_pu = bands.excess_pu(v_pu + slopes_pu @ x)
    return x
