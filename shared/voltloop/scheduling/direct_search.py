"""The dissertation's two methods: pattern search and a genetic algorithm, each from many starts."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from math import inf
from typing import Any

import numpy as np

from voltloop.arrays import BoolArray, FloatArray, IntArray
from voltloop.scheduling.black_box import BlackBox, Point
from voltloop.scheduling.cases import Flows

__all__: list[str] = []

FIRST_MESH = 0.25  # of each variable's range
LAST_MESH = 1e-3
MAX_POLLS = 400
POPULATION = 50
SEEDED = 0.5  # the part of the first population that lies around the time-decoupled optimum
STALLED_GENERATIONS = 100
PROGRESS = 1e-3  # of the total

Stop = Callable[[float], bool]
"""Is told the total of a plan within budget, and answers whether the search must end."""

Search = Callable[[BlackBox, np.random.Generator, Stop], Point]


def multi_start(search: Search, box: BlackBox, *, starts: int, seed: int, stop: Stop) -> Flows:
    """The best of some searches. They run in threads: the power flow releases Python's lock."""

    def run(start: int) -> Point | None:
        late = start > 0 and stop(inf)
        return None if late else search(box, np.random.default_rng([seed, start]), stop)

    with ThreadPoolExecutor(min(starts, os.cpu_count() or 1)) as pool:
        best = min(filter(None, pool.map(run, range(starts))), key=lambda point: point.total)
    return box.flows(box.cases.every, best.shifts[box.cases.slot], best.shares)


def pattern_search(box: BlackBox, random: np.random.Generator, stop: Stop) -> Point:
    """From a random point to each slot's own optimum, then into the budgets and on within them."""
    shifts, shares = _decoupled_optimum(box, random, stop)
    return _Pattern(box, box.within_budget(shifts[None])[0], shares, coupled=True).run(stop)


def genetic_search(box: BlackBox, random: np.random.Generator, stop: Stop) -> Point:
    """pymoo's genetic algorithm, until it stalls. Each child is repaired to fit the budgets."""
    from pymoo.algorithms.soo.nonconvex.ga import GA
    from pymoo.config import Config
    from pymoo.core.problem import Problem
    from pymoo.core.termination import NoTermination

    Config.warnings["not_compiled"] = False
    shifts, shares = _decoupled_optimum(box, random, stop)
    low = np.append(np.broadcast_to(box.lowest - 0.49, shifts.shape), np.zeros(shares.size))
    high = np.append(np.broadcast_to(box.highest + 0.49, shifts.shape), np.ones(shares.size))
    spread = np.where(np.arange(POPULATION) < SEEDED * POPULATION, 0.02, 0.25)[:, None]
    spread[0] = 0.0
    first = np.append(shifts, shares) + spread * (high - low) * random.normal(
        size=(POPULATION, len(low))
    )
    problem = Problem(n_var=len(low), n_obj=1, xl=low, xu=high)
    algorithm: Any = GA(POPULATION, sampling=np.clip(first, low, high), eliminate_duplicates=False)
    algorithm.setup(problem, termination=NoTermination(), seed=int(random.integers(2**31)))

    best, stalled = Point(shifts, shares, inf), 0
    while best.total == inf or not (stop(best.total) or stalled >= STALLED_GENERATIONS):
        children = algorithm.ask()
        genes = children.get("X")
        count = len(genes)
        wanted = np.rint(genes[:, : shifts.size]).astype(np.int64).reshape(count, *shifts.shape)
        their_shifts = box.within_budget(wanted)
        their_shares = genes[:, shifts.size :].reshape(count, *shares.shape)
        totals = box.totals(their_shifts, their_shares)
        genes[:, : shifts.size] += (their_shifts - wanted).reshape(count, shifts.size)
        children.set("X", genes, "F", totals[:, None])
        algorithm.tell(infills=children)
        k = totals.argmin()
        stalled = 0 if totals[k] < (1 - PROGRESS) * best.total else stalled + 1
        if totals[k] < best.total:
            best = Point(their_shifts[k], their_shares[k], float(totals[k]))
    return best


def _decoupled_optimum(
    box: BlackBox, random: np.random.Generator, stop: Stop
) -> tuple[IntArray, FloatArray]:
    cases = box.cases
    shifts = np.tile(random.integers(box.lowest, box.highest + 1), (cases.slots, 1))
    shares = np.tile(random.uniform(0.25, 0.75, box.groups), (len(cases.every), 1))
    found = _Pattern(box, shifts, shares, coupled=False).run(lambda _: stop(inf))
    return found.shifts, found.shares


class _Pattern:
    """Polls every variable up and down. Each slot has its own mesh, and takes its best point.

    If `coupled`, wear is priced and no point may break a budget.
    """

    def __init__(
        self, box: BlackBox, shifts: IntArray, shares: FloatArray, *, coupled: bool
    ) -> None:
        self._box, self._coupled = box, coupled
        self._shifts, self._shares = shifts.copy(), shares.copy()
        cases = box.cases
        self._costs = box.costs(cases.every, shifts[cases.slot], shares)
        self._mesh = np.full(cases.slots, FIRST_MESH)

    def run(self, stop: Stop) -> Point:
        for _ in range(MAX_POLLS):
            if stop(self._total()) or not (active := self._mesh >= LAST_MESH).any():
                break
            improved = self._poll_shares(active) | self._poll_shifts(active)
            self._mesh = np.where(improved, np.minimum(2 * self._mesh, FIRST_MESH), self._mesh / 2)
        return Point(self._shifts, self._shares, self._total())

    def _total(self) -> float:
        return float(self._costs.sum()) + self._wear(self._shifts)

    def _wear(self, shifts: IntArray) -> float:
        box, plan = self._box, self._box.plan(shifts)
        if not self._coupled:
            return 0.0
        return box.objective.wear(plan, box.allowance) if box.allowance.permits(plan) else inf

    def _poll_shares(self, active: BoolArray) -> BoolArray:
        box, slot = self._box, self._box.cases.slot
        case, improved = np.flatnonzero(active[slot]), np.zeros_like(active)
        if not box.groups:
            return improved
        steps = _compass(box.groups) * self._mesh[slot[case], None, None]
        tried = np.clip(self._shares[case, None] + steps, 0.0, 1.0)
        each = np.repeat(case, tried.shape[1])
        costs = box.costs(each, self._shifts[slot[each]], np.vstack(tried)).reshape(len(case), -1)
        rows = np.flatnonzero(costs.min(axis=1) < self._costs[case])
        best = costs[rows].argmin(axis=1)
        self._shares[case[rows]], self._costs[case[rows]] = tried[rows, best], costs[rows, best]
        improved[slot[case[rows]]] = True
        return improved

    def _poll_shifts(self, active: BoolArray) -> BoolArray:
        box, cases = self._box, self._box.cases
        slots, improved = np.flatnonzero(active), np.zeros_like(active)
        if not len(box.lowest):
            return improved
        size = np.ceil(self._mesh[slots, None, None] * (box.highest - box.lowest)).astype(np.int64)
        tried = self._shifts[slots, None] + _compass(len(box.lowest)) * size
        tried = np.clip(tried, box.lowest, box.highest)
        case = cases.every.reshape(cases.scenarios, -1)[:, slots]
        each = np.repeat(case.ravel(), tried.shape[1])
        costs = box.costs(each, np.tile(np.vstack(tried), (cases.scenarios, 1)), self._shares[each])
        costs = costs.reshape(*case.shape, -1)
        gains = (self._costs[case][:, :, None] - costs).sum(axis=0)
        for row in np.argsort(-gains.max(axis=1)):
            wear, options = self._wear(self._shifts), np.tile(self._shifts, (tried.shape[1], 1, 1))
            options[:, slots[row]] = tried[row]
            net = gains[row] + wear - np.array([self._wear(option) for option in options])
            if net.max() > 1e-9:
                self._shifts, improved[slots[row]] = options[net.argmax()], True
                self._costs[case[:, row]] = costs[:, row, net.argmax()]
        return improved


def _compass(size: int) -> IntArray:
    unit = np.eye(size, dtype=np.int64)
    return np.vstack([unit, -unit])
