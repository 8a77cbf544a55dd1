"""The page of a simulation, which also knows the true voltages and the baselines."""

from typing import Any

from voltloop_schemas import Estimate
from voltloop_services.closed_loop import Simulation, Step
from voltloop_services.closed_loop.summary import (
    NODE_MINUTE,
    RUN_NOTES,
    RUN_TITLES,
    accuracy,
    score_rows,
)
from voltloop_services.web.documents import render
from voltloop_services.web.drawing import describe
from voltloop_services.web.history import clock
from voltloop_services.web.view import FeederView, extremes, whole_parts

__all__: list[str] = []

MOST_MOMENTS = 288
MOST_REPORTED_FIGURES = 1_200_000  # keeps a large feeder's report near 10 MB


class SimulatedView(FeederView):
    """Give it each step before the simulation takes the next."""

    def __init__(self, simulation: Simulation) -> None:
        super().__init__(simulation.site, span_s=float("inf"))
        self._simulation = simulation
        self._scores = simulation.scores()
        self._step: Step | None = None

    def take_step(self, step: Step) -> None:
        for message in step.messages:
            self.take(message)
        if self._estimate is None or self._estimate.time < step.time:
            self._status, self._estimate, self._voltages = "none", None, None
        self._step, self.time, self._scores = step, step.time, self._simulation.scores()
        row: dict[str, float] = {}
        for name, truth in step.truths.items():
            row |= extremes(name, truth.judged_pu)
            row[f"{name}_violations"] = round(self._scores[name].violation_node_minutes, 1)
            row[f"{name}_taps"] = self._scores[name].tap_steps
        if self.site.feeder.inverters:
            truth = step.truths["voltloop"]
            row["available_kw"] = round(float(truth.available_kw.sum()), 1)
            row["p_kw"] = round(float(truth.inverter_kw.sum()), 1)
            row["q_kvar"] = round(float(truth.inverter_kvar.sum()), 1)
        self._history.add(step.time, row)
        self.version += 1

    def day(self) -> dict[str, Any]:
        times, zone = self._simulation.profile.times, self.site.zone
        day = super().day() | {
            "mode": "Simulated",
            "span": [clock(times[0], zone), clock(times[-1], zone)],
            "finished": self.time == times[-1],
            "runs": {name: RUN_TITLES[name] for name in self._scores},
        }
        if self._step:
            notes = [f"{RUN_TITLES[name]}: {RUN_NOTES[name]}" for name in self._scores]
            day["scores"] = score_rows(self._scores)
            day["notes"] = [*notes, NODE_MINUTE, accuracy(self._scores["voltloop"])]
        return day

    def moment(self) -> dict[str, Any]:
        measured = self._step and self._step.measured
        return super().moment() | {"true": whole_parts(measured.judged_pu if measured else None)}

    def _record(self, estimate: Estimate) -> None:
        """The day is drawn from the plant's true state, as it is scored."""


class Recording:
    """A simulation's page as one file, with moments from all through the run to move between."""

    def __init__(self, simulation: Simulation) -> None:
        self._view = SimulatedView(simulation)
        feeder = simulation.site.feeder
        figures = 3 * len(feeder.judged) + 10 * len(feeder.inverters) + 1
        most = min(max(MOST_REPORTED_FIGURES // figures, 2), MOST_MOMENTS)
        self._every = -(-len(simulation.profile) // most)
        self._moments: list[dict[str, Any]] = []

    def take_step(self, step: Step) -> None:
        self._view.take_step(step)
        if step.index % self._every == 0:
            self._moments.append(self._view.moment())

    def html(self) -> str:
        site = self._view.site
        recorded = {"drawing": describe(site), "day": self._view.day(), "moments": self._moments}
        return render(
            "feeder.html", standalone=True, title=site.name, feeders=[], recorded=recorded
        )
