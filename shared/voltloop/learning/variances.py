"""How far off a zone's outputs are likely to be, in the frame at hand.

Errors grow with the load, with the flows through lines whose impedance is uncertain, and when the
meters show loads that keep to no common pattern. All terms are positive, so a frame unlike those
of training gets wider sigmas, never narrower ones.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from voltloop.arrays import FloatArray

__all__: list[str] = []

TELLTALES = 16
UPDATES = 80
LEAST_VARIANCE = 1e-14
LARGEST_ERROR = 25.0  # times the fitted variance: rare wild cases must not widen every sigma


@dataclass(frozen=True, eq=False)
class Variances:
    """Squared signs of trouble give levels, for loads and for voltages, and those each variance."""

    to_signs: FloatArray  # from the inputs and a one
    to_levels: FloatArray
    to_outputs: FloatArray

    @classmethod
    def fit(
        cls, inputs: FloatArray, total_load: FloatArray, errors: FloatArray, load_columns: int
    ) -> "Variances":
        """From cases (rows) that the network was not trained on. Loads are the first errors."""
        squares = errors.astype(np.float64) ** 2 + LEAST_VARIANCE
        parts = np.split(squares / squares.mean(axis=0), [load_columns], axis=1)
        levels = np.column_stack([part.mean(axis=1) for part in parts if part.size])
        extended = np.column_stack([inputs, np.ones(len(inputs))])
        alone = np.eye(extended.shape[1])
        to_load = np.linalg.lstsq(extended, total_load / (np.abs(total_load).mean() or 1.0))[0]
        to_signs = np.column_stack(
            [alone[:, -1], to_load, alone[:, :-1], _telltales(extended, levels[:, 0])]
        )
        signs = (extended @ to_signs) ** 2
        to_levels = np.column_stack([np.eye(signs.shape[1])[:, :2], _scales(signs, levels)])
        return cls(to_signs, to_levels, _scales(signs @ to_levels, squares))

    def __call__(self, inputs: FloatArray, lost: FloatArray | None = None) -> FloatArray:
        """Of one case. Rows of `lost` are independent errors of inputs that were filled in."""
        signs = (inputs @ self.to_signs[:-1] + self.to_signs[-1]) ** 2
        if lost is not None:
            signs += ((lost @ self.to_signs[:-1]) ** 2).sum(axis=0)
        return np.asarray(signs @ self.to_levels @ self.to_outputs + LEAST_VARIANCE)


def _telltales(inputs: FloatArray, level: FloatArray) -> FloatArray:
    """The mixtures of inputs that are large when errors are, such as the phases' unbalance."""
    rough, calm = (inputs.T @ (inputs * level[:, None] ** power) for power in (0.5, -1.0))
    calm += 1e-6 * len(inputs) * np.eye(len(calm))
    return np.asarray(linalg.eigh(rough, calm)[1][:, -TELLTALES:] * np.sqrt(len(inputs)))


def _scales(signs: FloatArray, squares: FloatArray) -> FloatArray:
    """Weights `w >= 0` under which `signs @ w` is the likeliest variance of Gaussian errors.

    These are the multiplicative updates for the Itakura-Saito divergence.
    """
    sizes = signs.mean(axis=0) + 1e-6
    weights: FloatArray = np.outer(1.0 / sizes, squares.mean(axis=0)) / signs.shape[1]
    for _ in range(UPDATES):
        inverse = 1.0 / (signs @ weights)
        ratio = np.minimum(squares * inverse, LARGEST_ERROR)
        weights *= (signs.T @ (ratio * inverse)) / (signs.T @ inverse + 1e-300)
    return weights
