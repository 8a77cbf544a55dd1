"""How far off a zone's outputs are likely to be, in the frame at hand.

Errors grow with the load, with the flows through lines whose impedance is uncertain, and when the
meters show loads that keep to no common pattern. All terms are positive, so a frame unlike those
of training gets wider sigmas, never narrower ones.
"""

from dataclasses import dataclass

import numpy as np

from voltloop.arrays import FloatArray

__all__: list[str] = []

UPDATES = 60
LEAST_VARIANCE = 1e-14
LARGEST_ERROR = 25.0  # times the fitted variance: rare wild cases must not widen every sigma


@dataclass(frozen=True, eq=False)
class Variances:
    """Signs of trouble give two levels, for loads and for voltages, and those each variance."""

    to_levels: FloatArray
    to_outputs: FloatArray

    @classmethod
    def fit(cls, signs: FloatArray, errors: FloatArray, load_columns: int) -> "Variances":
        """From cases (rows) that the network was not trained on. Loads are the first columns."""
        squares = errors**2 + LEAST_VARIANCE
        parts = np.split(squares / squares.mean(axis=0), [load_columns], axis=1)
        levels = np.column_stack([part.mean(axis=1) for part in parts if part.size])
        to_levels = np.column_stack([np.eye(signs.shape[1])[:, :2], _scales(signs, levels)])
        return cls(to_levels, _scales(signs @ to_levels, squares))

    def __call__(self, signs: FloatArray) -> FloatArray:
        return signs @ self.to_levels @ self.to_outputs + LEAST_VARIANCE


def signs_of_trouble(
    load_level: FloatArray, inputs: FloatArray, surprise: FloatArray
) -> FloatArray:
    """One, and the squares of the rest. `load_level` has one column."""
    return np.concatenate([np.ones_like(load_level), load_level, inputs, surprise], axis=-1) ** 2


def _scales(signs: FloatArray, squares: FloatArray) -> FloatArray:
    """Weights `w >= 0` under which `signs @ w` is the likeliest variance of Gaussian errors.

    These are the multiplicative updates for the Itakura-Saito divergence.
    """
    signs = signs + LEAST_VARIANCE
    weights: FloatArray = np.outer(1.0 / signs.mean(axis=0), squares.mean(axis=0)) / signs.shape[1]
    for _ in range(UPDATES):
        inverse = 1.0 / (signs @ weights)
        ratio = np.minimum(squares * inverse, LARGEST_ERROR)
        weights *= (signs.T @ (ratio * inverse)) / (signs.T @ inverse)
    return weights
