"""The dynamic program over (slot, positions, operations used)."""

import math

import numpy as np

from voltloop.arrays import FloatArray, IntArray
from voltloop.compiled import kernel
from voltloop.scheduling.devices import Allowance

__all__: list[str] = []


def cheapest_plan(
    costs: FloatArray,
    candidates: IntArray,
    price: FloatArray,
    allowance: Allowance,
    *,
    most_work: float = math.inf,
) -> tuple[IntArray, float] | None:
    """Which candidate to take in each slot for the least cost and wear in budget, and that total.

    `costs` is slots by candidates, and `candidates` adds an axis of devices. The result is exact.
    Operations are counted only for devices that overspend when they are not, one more at a time.
    None if no choice fits the budgets, or if it would take more than `most_work` transitions.
    """
    slots, count, _ = candidates.shape
    candidates = np.ascontiguousarray(candidates)
    first = candidates[0] if allowance.start is None else allowance.start
    entry = np.abs(candidates[0] - first)
    stride, states = np.zeros(len(price), dtype=np.int64), 1
    while slots * count**2 * states <= most_work:
        choice, total = _shortest_path(
            costs, candidates, entry, price, allowance.operations, stride, states
        )
        if not math.isfinite(total):
            return None
        overspent = allowance.needed(candidates[np.arange(slots), choice]) - allowance.operations
        if overspent.max(initial=0) <= 0:
            return choice, total
        device = overspent.argmax()
        stride[device] = states
        states *= int(allowance.operations[device]) + 1
    return None


@kernel
def _shortest_path(
    costs: FloatArray,
    candidates: IntArray,
    entry: IntArray,
    price: FloatArray,
    budget: IntArray,
    stride: IntArray,
    states: int,
) -> tuple[IntArray, float]:
    """A state holds the operations of each device that has a `stride`, as digits of one number."""
    slots, count, devices = candidates.shape
    used = np.zeros((states, devices), dtype=np.int64)
    for state in range(states):
        for d in range(devices):
            if stride[d]:
                used[state, d] = state // stride[d] % (budget[d] + 1)

    came_from = np.empty((slots, count, states), dtype=np.int32)
    best = np.full((count, states), np.inf)
    best[0, 0] = 0.0
    steps = np.empty(devices, dtype=np.int64)
    for slot in range(slots):
        reached = np.full((count, states), np.inf)
        for old in range(count if slot else 1):
            for new in range(count):
                cost, shift = costs[slot, new], 0
                for d in range(devices):
                    moved = abs(candidates[slot, new, d] - candidates[slot - 1, old, d])
                    steps[d] = moved if slot else entry[new, d]
                    cost += price[d] * steps[d]
                    shift += stride[d] * steps[d]
                for state in range(states - shift):
                    if best[old, state] + cost < reached[new, state + shift]:
                        fits = True
                        for d in range(devices):
                            fits &= used[state, d] + steps[d] <= budget[d]
                        if fits:
                            reached[new, state + shift] = best[old, state] + cost
                            came_from[slot, new, state + shift] = old * states + state
        best = reached

    choice, end, total = np.zeros(slots, dtype=np.int64), 0, np.inf
    for label in range(count * states):
        if best[label // states, label % states] < total:
            end, total = label, best[label // states, label % states]
    if total < np.inf:
        for slot in range(slots - 1, -1, -1):
            choice[slot] = end // states
            end = came_from[slot, end // states, end % states]
    return choice, total
