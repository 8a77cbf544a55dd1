"""The dynamic program for many devices: the exact one, over one small set of moves at a time.

Each pass may move any slots by any of a set's moves, so it can shift a whole afternoon or drop a
pair of steps. Sets that move a bank, or one regulator against the next, cross the valleys in
which a search device by device would stop.
"""

from itertools import combinations

import numpy as np

from voltloop.arrays import FloatArray, IntArray
from voltloop.scheduling.devices import Allowance, Devices
from voltloop.scheduling.local_model import LocalModel
from voltloop.scheduling.program import cheapest_plan

__all__: list[str] = []

MAX_SWEEPS = 40
MOST_WORK = 2e6
WORTHWHILE = 1e-4  # hours of the best objective
IN_SERIES = 0.7  # the part of one regulator's effect that must fall where another's does


def move_sets(devices: Devices, slopes_pu: FloatArray) -> list[IntArray]:
    """Each set is moves by devices. `slopes_pu` is how each voltage responds to each device."""
    unit = np.eye(len(devices), dtype=np.int64)
    gangs, banks = (
        [unit[group].sum(axis=0) for group in g] for g in (devices.gangs, devices.banks)
    )
    capacitors = list(unit[len(devices.regulators) :])

    def effect(direction: IntArray) -> FloatArray:
        return np.abs(slopes_pu[:, : len(devices)] @ direction)

    def in_series(first: IntArray, second: IntArray) -> bool:
        a, b = effect(first), effect(second)
        return bool(np.minimum(a, b).sum() > IN_SERIES * min(a.sum(), b.sum()))

    opposed = [
        a - b for group in (banks, gangs) for a, b in combinations(group, 2) if in_series(a, b)
    ]
    exchanged = [a - b for a, b in combinations(capacitors, 2) if in_series(a, b)]
    directions = {d.tobytes(): d for d in (*banks, *gangs, *opposed, *capacitors, *exchanged)}
    sets = [np.array([direction, -direction]) for direction in directions.values()]
    for capacitor in capacitors:
        for bank in banks:
            # The steps that undo the capacitor's effect on the voltages behind the bank.
            overlap = float(effect(capacitor) @ effect(bank))
            steps = round(overlap / (float(effect(bank) @ effect(bank)) + 1e-12))
            moves = [capacitor - k * bank for k in sorted({(steps + 1) // 2, steps} - {0})]
            if moves:
                sets.append(np.vstack([moves, np.negative(moves)]))
    return sets


class Descent:
    """Improves a plan in a local model. The plan stays within its budgets all the way."""

    def __init__(
        self,
        model: LocalModel,
        devices: Devices,
        price: FloatArray,
        allowance: Allowance,
        plan: IntArray,
    ) -> None:
        self.plan = plan
        self._model, self._devices, self._price, self._allowance = model, devices, price, allowance
        self._slots = np.arange(len(plan))
        self._costs = model.slot_costs(self._slots, plan)
        self._total = self._costs.sum() + price @ allowance.needed(plan)
        self._tables: dict[int, tuple[IntArray, FloatArray]] = {}

    def run(self, sets: list[IntArray]) -> IntArray:
        """Go round the sets until none helps."""
        idle, turns = 0, len(sets) + 1
        for turn in range(MAX_SWEEPS * turns):
            k = turn % turns
            others = self.plan[:, None] + sets[k] if k < len(sets) else self._neighbours()
            idle = 0 if self._improve(k, others) else idle + 1
            if idle == turns:
                break
        return self.plan

    def _neighbours(self) -> IntArray:
        """For each slot, the positions before and after its own: these moves retime a change."""
        changes = np.flatnonzero((np.diff(self.plan, axis=0) != 0).any(axis=1)) + 1
        stretches = self.plan[np.append(0, changes)]
        own = np.searchsorted(changes, self._slots, side="right")
        return np.asarray(stretches[np.clip(own[:, None] + [-1, 1], 0, len(changes))])

    def _improve(self, key: int, others: IntArray) -> bool:
        present = self.plan[:, None]
        in_range = (others >= self._devices.lowest) & (others <= self._devices.highest)
        possible = (in_range | (others == present)).all(axis=2, keepdims=True)
        others = np.where(possible, others, present)
        candidates = np.concatenate([present, others], axis=1)
        costs = np.column_stack([self._costs, self._table(key, others)])
        found = cheapest_plan(costs, candidates, self._price, self._allowance, most_work=MOST_WORK)
        if found is None or found[1] > self._total - WORTHWHILE:
            return False
        choice, self._total = found
        self.plan, self._costs = candidates[self._slots, choice], costs[self._slots, choice]
        return True

    def _table(self, key: int, others: IntArray) -> FloatArray:
        """The cost of each candidate. Only those that changed since the last turn are solved."""
        unmoved = (others == self.plan[:, None]).all(axis=2)
        costs, known = np.where(unmoved, self._costs[:, None], 0.0), unmoved
        if key in self._tables:
            before, costs_before = self._tables[key]
            same = (others == before).all(axis=2)
            costs, known = np.where(same, costs_before, costs), known | same
        if not known.all():
            costs[~known] = self._model.slot_costs(np.nonzero(~known)[0], others[~known])
        self._tables[key] = others, costs
        return costs
