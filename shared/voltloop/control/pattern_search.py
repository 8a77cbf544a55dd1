"""Pattern search, as in the Volt/Var dissertation: it needs no derivatives, only power flows."""

from collections.abc import Callable

import numpy as np

from voltloop.arrays import FloatArray

__all__: list[str] = []

FINEST_MESH = 1e-4
MAX_POLLS = 2000


def pattern_search(
    costs: Callable[[FloatArray], FloatArray], start: FloatArray, low: FloatArray, high: FloatArray
) -> FloatArray:
    """Poll both ways along each axis; double the mesh after a success and halve it otherwise.

    `costs` takes points as rows, so that one poll is one batch of power flows.
    """
    best = np.clip(start, low, high)
    best_cost = costs(best[None])[0]
    pattern = np.vstack([np.eye(len(best)), -np.eye(len(best))])
    mesh = 1.0
    for _ in range(MAX_POLLS):
        points = np.clip(best + mesh * pattern, low, high)
        polled = costs(points)
        if polled.min() < best_cost:
            best, best_cost, mesh = points[polled.argmin()], polled.min(), min(2 * mesh, 1.0)
        elif (mesh := mesh / 2) < FINEST_MESH:
            break
    return best
