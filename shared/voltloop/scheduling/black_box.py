"""The objective as the direct searches see it: numbers in, AC power flows, a cost out."""

from dataclasses import dataclass

import numpy as np

from voltloop.arrays import BoolArray, FloatArray, IntArray
from voltloop.scheduling.cases import Flows
from voltloop.scheduling.devices import Allowance
from voltloop.scheduling.objective import Objective

__all__: list[str] = []

VOLTAGES_AT_ONCE = 500_000


@dataclass(frozen=True, eq=False)
class Point:
    """One whole plan."""

    shifts: IntArray  # slots by knobs: how far each is from its resting position
    shares: FloatArray  # cases by inverter groups: from 0, full absorption, to 1, full injection
    total: float


class BlackBox:
    """Leading axes of `shifts` and `shares` are a batch."""

    def __init__(self, objective: Objective, allowance: Allowance) -> None:
        self.objective, self.allowance = objective, allowance
        self.cases = cases = objective.cases
        devices = cases.devices
        self._resting = devices.resting(devices.read(cases.outlook.others), allowance)
        self._members = np.zeros((len(devices.knobs), len(devices)), dtype=np.int64)
        for row, knob in enumerate(devices.knobs):
            self._members[row, knob] = 1
        self.lowest, self.highest = devices.shift_range(self._resting)
        left = allowance.operations - allowance.needed(self._resting[None])
        self._left = np.array([left[knob].min() for knob in devices.knobs], dtype=np.int64)
        self._in_group = (objective.groups.inverter_kvar > 0).astype(float)
        self.groups = len(self._in_group)

    def plan(self, shifts: IntArray) -> IntArray:
        return self._resting + shifts @ self._members

    def flows(self, case: IntArray, shifts: IntArray, shares: FloatArray) -> Flows:
        """Some cases, each with its own row of shifts and of shares."""
        low_kvar, high_kvar = self.cases.low_kvar[case], self.cases.high_kvar[case]
        q_kvar = low_kvar + (shares @ self._in_group) * (high_kvar - low_kvar)
        return self.cases.solve(case, self.plan(shifts), q_kvar)

    def costs(self, case: IntArray, shifts: IntArray, shares: FloatArray) -> FloatArray:
        size = 1 + VOLTAGES_AT_ONCE // len(self.cases.feeder.nodes)
        parts = (slice(first, first + size) for first in range(0, len(case), size))
        costs = [self.objective.costs(self.flows(case[p], shifts[p], shares[p])) for p in parts]
        return np.concatenate([[], *costs])

    def totals(self, shifts: IntArray, shares: FloatArray) -> FloatArray:
        """The day's total of each of a batch of plans."""
        cases, count = self.cases, len(shifts)
        rows = count * len(cases.every)
        costs = self.costs(
            np.tile(cases.every, count),
            shifts[:, cases.slot].reshape(rows, len(self.lowest)),
            shares.reshape(rows, self.groups),
        )
        wear = [self.objective.wear(self.plan(one), self.allowance) for one in shifts]
        return np.asarray(costs.reshape(count, -1).sum(axis=1) + wear)

    def within_budget(self, wanted: IntArray) -> IntArray:
        """Plans that follow the wanted ones, each with the least slack that it can afford."""
        slack = np.zeros_like(wanted[:, 0])
        span = self.highest - self.lowest
        while True:
            shifts, short = self._follow(wanted, slack)
            short &= 2 * slack + 1 < span
            if not short.any():
                return shifts
            slack += short

    def _follow(self, wanted: IntArray, slack: IntArray) -> tuple[IntArray, BoolArray]:
        """The plans, and which of their knobs ran out of operations."""
        shifts, left = np.empty_like(wanted), np.broadcast_to(self._left, slack.shape).copy()
        here = wanted[:, 0] * (self.allowance.start is None)
        short = np.zeros(slack.shape, dtype=bool)
        for slot in range(wanted.shape[1]):
            step = np.clip(here, wanted[:, slot] - slack, wanted[:, slot] + slack) - here
            short |= np.abs(step) > left
            step = np.clip(step, -left, left)
            left -= np.abs(step)
            here = shifts[:, slot] = here + step
        return shifts, short
