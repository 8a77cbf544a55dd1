"""Linear algebra that training needs beside the networks. Cases are rows."""

import numpy as np
from scipy import linalg

from voltloop.arrays import FloatArray

__all__: list[str] = []

RIDGE = 1e-7
COLUMNS_AT_ONCE = 1024  # a large feeder's outputs are single precision, and stay so


def ridge(
    inputs: FloatArray, targets: FloatArray, importance: FloatArray | None = None
) -> tuple[FloatArray, FloatArray]:
    """Weights and bias of the least-squares line, for inputs of about unit spread."""
    extended = np.column_stack([inputs, np.ones(len(inputs))])
    weighed = extended.T if importance is None else extended.T * (importance / importance.mean())
    gram = weighed @ extended + np.diag([*[RIDGE * len(inputs)] * inputs.shape[1], 0.0])
    weights = np.empty((extended.shape[1], targets.shape[1]))
    for first in range(0, targets.shape[1], COLUMNS_AT_ONCE):
        some = slice(first, first + COLUMNS_AT_ONCE)
        weights[:, some] = np.linalg.solve(gram, weighed @ targets[:, some])
    return weights[:-1], weights[-1]


def unexplained(
    inputs: FloatArray, targets: FloatArray, importance: FloatArray | None = None
) -> FloatArray:
    """What a linear function of the inputs leaves of the targets."""
    weights, bias = ridge(inputs, targets, importance)
    return targets - inputs @ weights - bias


def principal_axes(centred: FloatArray, count: int) -> FloatArray:
    """Up to `count` orthonormal columns along which the cases vary most, the greatest first."""
    count = min(count, *centred.shape)
    sketch = np.random.default_rng(0).standard_normal((centred.shape[1], count + 16))
    basis = centred @ sketch.astype(centred.dtype)
    for _ in range(2):
        basis = centred @ (centred.T @ linalg.qr(basis, mode="economic")[0])
    projected = linalg.qr(basis, mode="economic")[0].T @ centred
    axes: FloatArray = linalg.svd(projected.astype(np.float64), full_matrices=False)[2][:count].T
    return axes


def whitening(inputs: FloatArray, floor: float = 0.01) -> FloatArray:
    """A matrix that decorrelates standardised inputs, but leaves directions of mere noise small."""
    variances, axes = np.linalg.eigh(inputs.T @ inputs / len(inputs))
    return np.asarray(axes / np.sqrt(variances + floor))
