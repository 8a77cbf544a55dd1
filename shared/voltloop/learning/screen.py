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
AS_LIKELY = 9.0  # suspects that explain as much chi-square, but for this, cannot be told apart
MISFIT = 0.1  # or but for this share of it, since the Gaussian's own misfit grows with the error
CHANCE = 2.0  # chi-square that each further input of a suspect group is expected to explain
MAX_SUSPECT_ROUNDS = 5
MAX_PATTERNS = 6


class Gaps:
    """One pattern of lost inputs, and the distribution of the rest."""

    def __init__(self, precision: FloatArray, lost: BoolArray, groups: IntArray) -> None:
        self.lost: IntArray = np.flatnonzero(lost)
        rows = precision[lost]
        inverse_root = np.linalg.inv(np.linalg.cholesky(rows[:, lost]))
        half = inverse_root @ rows
        self.errors = np.zeros_like(rows)
        """Rows of independent errors, whose sum is that of the filled inputs."""
        self.errors[:, lost] = inverse_root
        self._fill = -inverse_root.T @ half
        self._precision = np.where(lost | lost[:, None], 0.0, precision - half.T @ half)
        self._score = 1.0 / np.sqrt(np.maximum(self._precision.diagonal(), 1e-12))
        self._groups, self._is_lost = groups, lost

    def filled(self, inputs: FloatArray) -> FloatArray:
        if len(self.lost):
            inputs = np.where(self._is_lost, 0.0, inputs)
            inputs[self.lost] = self._fill @ inputs
        return inputs

    def sigmas(self, inputs: FloatArray) -> FloatArray:
        """How far each input is from what the rest imply. Cases may be rows."""
        return np.abs(inputs @ self._precision) * self._score

    def suspects(self, inputs: FloatArray) -> BoolArray:
        """The inputs, alone or as a group, whose removal would best reconcile the rest."""
        alone = self.sigmas(inputs) ** 2 - CHANCE
        each = (self._group_scores @ inputs) ** 2 - CHANCE * ~self._is_lost
        together = np.bincount(self._groups, each)[self._groups]
        explained = np.maximum(alone, together)
        return np.asarray(explained >= explained.max() - max(AS_LIKELY, MISFIT * explained.max()))

    @cached_property
    def _group_scores(self) -> FloatArray:
        blocks = np.where(self._groups == self._groups[:, None], self._precision, 0.0)
        root = np.linalg.cholesky(blocks + 1e-6 * np.eye(len(blocks)))
        return np.asarray(np.linalg.solve(root, self._precision))


@dataclass(frozen=True, eq=False)
class Screened:
    """Inputs without gaps, and what is to be said against them."""

    inputs: FloatArray
    gaps: Gaps
    objection: str = ""  # empty if a network may be trusted with them


@dataclass(frozen=True, eq=False)
class Screen:
    """The joint distribution of a network's inputs in training."""

    root: FloatArray  # times its transpose gives the precision, which rounding would spoil
    groups: IntArray  # inputs with one number fail together, as a meter's three phases do
    limit_sigmas: FloatArray
    low: FloatArray
    high: FloatArray
    _patterns: dict[bytes, Gaps] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def fit(cls, inputs: FloatArray, groups: IntArray) -> "Screen":
        """From standardised inputs. Limits are higher where losses bend the linear relation."""
        covariance = inputs.T @ inputs / len(inputs) + 1e-6 * np.eye(inputs.shape[1])
        root = np.linalg.inv(np.linalg.cholesky(covariance)).T
        sigmas = Gaps(root @ root.T, np.zeros(len(root), dtype=bool), groups).sigmas(inputs)
        limit = np.maximum(np.quantile(sigmas, 0.998, axis=0), LEAST_SUSPECT_SIGMAS)
        margin = RANGE_MARGIN * np.ptp(inputs, axis=0) + 0.1
        return cls(root, groups, limit, inputs.min(axis=0) - margin, inputs.max(axis=0) + margin)

    def outside(self, inputs: FloatArray) -> BoolArray:
        """Which inputs lie beyond the trained range."""
        return (inputs < self.low) | (inputs > self.high)

    def filled(self, inputs: FloatArray) -> FloatArray:
        """One case with each NaN replaced."""
        return self._gaps(np.isnan(inputs)).filled(inputs)

    def check(self, inputs: FloatArray) -> Screened:
        """One case, in which NaN is a missing input."""
        lost = np.isnan(inputs)
        for _ in range(MAX_SUSPECT_ROUNDS):
            gaps = self._gaps(lost)
            filled = gaps.filled(inputs)
            if not (gaps.sigmas(filled) > self.limit_sigmas).any():
                beyond = (self.outside(filled) & ~lost).any()
                return Screened(filled, gaps, "beyond the trained range" if beyond else "")
            lost = lost | gaps.suspects(filled)
        return Screened(filled, gaps, "the points disagree")

    @cached_property
    def _precision(self) -> FloatArray:
        return self.root @ self.root.T

    def _gaps(self, lost: BoolArray) -> Gaps:
        gaps = self._patterns.pop(key := lost.tobytes(), None)
        self._patterns[key] = gaps = gaps or Gaps(self._precision, lost, self.groups)
        if len(self._patterns) > MAX_PATTERNS:
            del self._patterns[next(iter(self._patterns))]
        return gaps
