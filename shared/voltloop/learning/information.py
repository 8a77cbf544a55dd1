"""Mutual information, and the choice of inputs by it (Volt/Var dissertation, section 5.2)."""

import numpy as np
from scipy.special import entr

from voltloop.arrays import FloatArray, IntArray

__all__: list[str] = []

BINS = 8
MAX_CASES = 4000


def mutual_information(first: FloatArray, second: FloatArray) -> FloatArray:
    """In nats, between each column of `first` (rows) and each of `second` (columns).

    From bins of equal frequency, less the bias that finite counts give (Miller and Madow).
    """
    stride = -(-len(first) // MAX_CASES)
    in_first, in_second = _one_hot(first[::stride]), _one_hot(second[::stride])
    cases = len(in_first)
    joint = (in_first.T @ in_second / cases).reshape(first.shape[1], BINS, second.shape[1], BINS)
    of_first, of_second = joint.sum(axis=3), joint.sum(axis=1)
    nats = entr(of_first).sum(axis=1) + entr(of_second).sum(axis=2) - entr(joint).sum(axis=(1, 3))
    freedom = ((of_first > 0).sum(axis=1) - 1) * ((of_second > 0).sum(axis=2) - 1)
    return np.asarray(np.maximum(nats - freedom / (2 * cases), 0.0))


def mrmr_order(candidates: FloatArray, targets: FloatArray) -> IntArray:
    """Columns of `candidates` by maximum relevance and minimum redundancy, the best first.

    Each next one has the most mean information about the targets, less its mean information
    about those before it.
    """
    relevance = mutual_information(candidates, targets).mean(axis=1)
    shared = mutual_information(candidates, candidates)
    redundancy = np.zeros(len(relevance))
    order: list[int] = []
    for taken in range(len(relevance)):
        merit = relevance - redundancy / max(taken, 1)
        merit[order] = -np.inf
        order.append(int(merit.argmax()))
        redundancy += shared[order[-1]]
    return np.array(order, dtype=np.int64)


def knee(errors: FloatArray) -> int:
    """Where a falling curve lies farthest below the chord between its ends."""
    chord = np.linspace(errors[0], errors[-1], len(errors))
    return int((chord - errors).argmax())


def _one_hot(cases: FloatArray) -> FloatArray:
    edges = np.quantile(cases, np.arange(1, BINS) / BINS, axis=0)
    # Halfway between the counts of edges below and up to a value, so that ties keep their own bin.
    bins = ((cases > edges[:, None]).sum(axis=0) + (cases >= edges[:, None]).sum(axis=0)) // 2
    return np.asarray(np.eye(BINS, dtype=np.float32)[bins].reshape(len(cases), -1))
