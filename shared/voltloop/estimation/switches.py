"""Finding a switch that is not as recorded. No small residual shows that, so each is tried."""

import math

import numpy as np

from voltloop.estimation.bad_data import Inquiry
from voltloop.estimation.point_rows import DEAD_VOLTAGE
from voltloop.estimation.problem import Problem
from voltloop.estimation.rejections import Rejections

__all__: list[str] = []

MOST_SWITCHES = 200
MOST_TRIALS = 12
REST_FRAMES = 30  # after a search in vain, for as long as the trouble lasts
MOST_RIVALS = 4


class SwitchSearch:
    def __init__(self, problem: Problem, rejections: Rejections, inquiry: Inquiry) -> None:
        self._problem, self._rejections, self._inquiry = problem, rejections, inquiry
        feeder = problem.site.feeder
        lines = [branch for branch in feeder.branches if branch.kind == "line"]
        known = problem.book.telemetered | feeder.positions.opened
        names = [line.name for line in lines if line.name in known]
        names += [line.name for line in lines if line.is_switch and line.name not in known]
        self._switches = names[:MOST_SWITCHES]
        self._resting = 0

    def follow_up(self) -> None:
        """If one switch explains more than this frame's verdicts, take it in their place."""
        problem, rejections, inquiry = self._problem, self._rejections, self._inquiry
        new = rejections.new_rows()
        hopeless = not problem.warm or inquiry.is_inconsistent()
        self._resting = max(self._resting - 1, 0) if hopeless else 0
        verdicts = len(new) + problem.book.new_fits
        if self._resting or not self._switches or not (hopeless or verdicts > 1):
            return
        verdicts += rejections.present_count() - len(new)
        to_beat = (
            problem.solver.cost + inquiry.threshold * (verdicts - 1) if problem.warm else math.inf
        )
        after, excluded = problem.book.fits(), problem.points.excluded.copy()
        problem.points.excluded[new] = False
        misfits = {name: self._misfit_with(name) for name in self._candidates()}
        best = min(misfits, key=misfits.__getitem__, default=None)
        if best is not None and misfits[best] < to_beat:
            rivals = tuple(problem.points.points[row].name for row in new[:MOST_RIVALS])
            rejections.withdraw(new)
            self._flip(best, rivals if misfits[best] > to_beat - inquiry.threshold else ())
            rejections.add_impossible()
        else:
            self._resting = REST_FRAMES
            problem.points.excluded[:] = excluded
            problem.book.refit(after)
            self._solve()

    def _candidates(self) -> list[str]:
        """Those that best match supply to the voltage meters, if any can; else those that fit."""
        points, book = self._problem.points, self._problem.book
        feeder = self._problem.site.feeder
        read = points.is_voltage & ~np.isnan(points.sample.value)
        is_live = (points.sample.value > DEAD_VOLTAGE * points.nominal)[read]
        nodes = points.nodes.max(axis=0)[read]

        def misses(change: dict[str, float]) -> int:
            energised = feeder.network(feeder.moved(change, book.positions)).energised
            return int(np.count_nonzero(energised[nodes] != is_live))

        counts = {name: misses({name: 1.0 - book.position(name)}) for name in self._switches}
        fewest = min(misses({}), *counts.values())
        return [name for name, count in counts.items() if count == fewest][:MOST_TRIALS]

    def _misfit_with(self, switch: str) -> float:
        problem, inquiry = self._problem, self._inquiry
        self._flip(switch)
        if not problem.warm or problem.solver.cost > inquiry.cost_limit():
            return math.inf
        sample = problem.points.sample
        left_out = sample.impossible | (problem.points.excluded & ~np.isnan(sample.value))
        return problem.solver.cost + inquiry.threshold * int(left_out.sum())

    def _flip(self, switch: str, or_else: tuple[str, ...] = ()) -> None:
        book = self._problem.book
        book.refit(book.earlier_fits)
        book.fit(switch, 1.0 - book.position(switch), or_else)
        self._solve()

    def _solve(self) -> None:
        self._problem.place()
        self._problem.weigh()
        self._problem.restart()
