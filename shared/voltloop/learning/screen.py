"""What stands between the meters and a network: it fills gaps and sets wrong readings aside.

The standardised inputs are taken as jointly Gaussian. A lost one is replaced by its mean given
the rest, and one that lies far from that mean is suspect.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from voltloop.arrays import BoolArray, FloatArray, IntArray

__all__: list[str] = []

LEAST_SUSPECT_SIGMAS = 4.5
RANGE_MARGIN = 0.1  # of the trained range, at each end
AS_LIKELY = 9.0  # suspects whose squared scores differ by less cannot be told apart
MAX_SUSPECT_ROUNDS = 8
MAX_PATTERNS = 16


@dataclass(frozen=True, eq=False)
class Gaps:
    """One pattern of lost inputs."""

    lost: IntArray
    fill: FloatArray  # times the inputs, with zero where lost, gives the lost ones
    spread: FloatArray  # times its transpose gives their covariance
    score: FloatArray  # turns the precision times the inputs into sigmas; zero where lost


@dataclass(frozen=True, eq=False)
class Screened:
    """Inputs without gaps, and what is to be said against them."""

    inputs: FloatArray
    gaps: Gaps
    surprise: FloatArray  # each one's distance from what the rest imply, in sigmas; 1 where lost
    objection: str  # empty if a network may be trusted with them


@dataclass(frozen=True, eq=False)
class Screen:
    """The joint distribution of a network's inputs in training."""

    root: FloatArray  # times its transpose gives the precision, which rounding would spoil
    limit_sigmas: FloatArray
    low: FloatArray
    high: FloatArray
    _patterns: dict[bytes, Gaps] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def fit(cls, inputs: FloatArray) -> "Screen":
        """From standardised inputs. Limits are higher where losses bend the linear relation."""
        covariance = inputs.T @ inputs / len(inputs) + 1e-6 * np.eye(inputs.shape[1])
        root = np.linalg.inv(np.linalg.cholesky(covariance)).T
        sigmas = _surprises(inputs, root @ root.T)
        limit = np.maximum(1.1 * np.quantile(sigmas, 0.999, axis=0), LEAST_SUSPECT_SIGMAS)
        margin = RANGE_MARGIN * np.ptp(inputs, axis=0) + 0.1
        return cls(root, limit, inputs.min(axis=0) - margin, inputs.max(axis=0) + margin)

    @cached_property
    def precision(self) -> FloatArray:
        return self.root @ self.root.T

    def surprises(self, inputs: FloatArray) -> FloatArray:
        """`Screened.surprise` of many cases without gaps."""
        return _surprises(inputs, self.precision)

    def outside(self, inputs: FloatArray) -> BoolArray:
        """Which inputs lie beyond the trained range."""
        return (inputs < self.low) | (inputs > self.high)

    def filled(self, inputs: FloatArray) -> FloatArray:
        """One case with each NaN replaced."""
        return self._fill(inputs, np.isnan(inputs))[0]

    def check(self, inputs: FloatArray) -> Screened:
        """One case, in which NaN is a missing input."""
        lost = np.isnan(inputs)
        for _ in range(MAX_SUSPECT_ROUNDS):
            filled, gaps = self._fill(inputs, lost)
            sigmas = np.abs(self.precision @ filled) * gaps.score
            if not (sigmas > self.limit_sigmas).any():
                beyond = (self.outside(filled) & ~lost).any()
                sigmas[gaps.lost] = 1.0
                return Screened(filled, gaps, sigmas, "beyond the trained range" if beyond else "")
            # The model's own misfit grows with the error, hence the second term.
            worst = sigmas.max()
            lost = lost | (sigmas**2 >= min(worst**2 - AS_LIKELY, (0.95 * worst) ** 2))
        return Screened(filled, gaps, sigmas, "the points disagree")

    def _fill(self, inputs: FloatArray, lost: BoolArray) -> tuple[FloatArray, Gaps]:
        if (gaps := self._patterns.get(key := lost.tobytes())) is None:
            if len(self._patterns) >= MAX_PATTERNS:
                self._patterns.clear()
            gaps = self._patterns[key] = self._gaps(lost)
        if not len(gaps.lost):
            return inputs, gaps
        filled = np.where(lost, 0.0, inputs)
        filled[gaps.lost] = gaps.fill @ filled
        return filled, gaps

    def _gaps(self, lost: BoolArray) -> Gaps:
        rows = self.precision[lost]
        spread = np.linalg.inv(np.linalg.cholesky(rows[:, lost])).T
        half = spread.T @ rows
        left = self.precision.diagonal() - (half**2).sum(axis=0)
        score = np.where(lost, 0.0, 1.0 / np.sqrt(np.maximum(left, 1e-12)))
        return Gaps(np.flatnonzero(lost), -spread @ half, spread, score)


def _surprises(inputs: FloatArray, precision: FloatArray) -> FloatArray:
    return np.asarray(np.abs(inputs @ precision) / np.sqrt(precision.diagonal()))
