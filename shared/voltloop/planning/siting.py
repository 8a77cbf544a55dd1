"""Where to put a PV plant: Monte Carlo over a history of load and sun, for every candidate bus."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import time

import numpy as np

from voltloop.arrays import FloatArray
from voltloop.errors import InputError, SolveError
from voltloop.planning.siting_draws import DAY_MINUTES, Density, densities, period_minutes
from voltloop.planning.siting_flows import (
    DEVIATION,
    LOSSES_KW,
    V_MAX_PU,
    V_MIN_PU,
    Candidates,
    Grid,
    candidate_buses,
)
from voltloop.site import Profile, Site

__all__ = ["BusScore", "PvSiting", "rank_pv_buses"]

MAX_DRAWS = 1_000_000
MAX_PLANT_KW = 1e6
FIGURES_AT_ONCE = 2_000_000
CHECKED_DRAWS = 96
FEW_DAYS = 14


@dataclass(frozen=True, eq=False, kw_only=True)
class BusScore:
    """What a plant at one bus does to the feeder, over all times of day."""

    bus: str
    score: float  # deviation and losses, each over the best bus's, and weighted: lower is better
    deviation_pu: float  # root mean square
    losses_kw: float
    violation_probability: float  # that some voltage is outside the limits
    v_min_pu: float
    v_max_pu: float
    violation_by_time: FloatArray  # for each of `PvSiting.times_of_day`


@dataclass(frozen=True, eq=False, kw_only=True)
class PvSiting:
    """The candidates, best first."""

    ranking: tuple[BusScore, ...]
    without_plant: BusScore
    overloaded: tuple[str, ...]  # buses at which some draw has no power flow
    times_of_day: tuple[time, ...]
    draws: int  # for each time of day
    voltage_error_pu: float  # of the interpolation, against direct power flows: root mean square
    losses_error_kw: float
    warnings: tuple[str, ...]


def rank_pv_buses(
    site: Site,
    history: Profile,
    plant_kw: float,
    *,
    buses: Sequence[str] | None = None,
    any_phases: bool = False,
    draws: int = 10_000,
    voltage_weight: float = 0.5,
    hold_taps: bool = False,
    seed: int = 0,
    progress: Callable[[float], None] | None = None,
) -> PvSiting:
    """Rank buses for a new plant at unity power factor, by voltage deviation and losses.

    Candidates are `buses`, or else those with three phases, or all with `any_phases`. Regulators
    and capacitors stand where the model's controls put them without the new plant or, with
    `hold_taps`, as the model has them. PV that the model already has follows the same sun.
    """
    _check(history, plant_kw, draws, voltage_weight)
    names = candidate_buses(site.feeder, buses, any_phases=any_phases)
    candidates = Candidates(site, names, plant_kw, hold_taps=hold_taps)
    kernels, random = densities(history, site.zone), np.random.default_rng(seed)
    samples = np.column_stack([history.load, history.sun])
    grid = Grid.solve(candidates, len(site.feeder.nodes), samples, progress or (lambda _: None))
    by_time = np.array([_summary(site, grid, kernel.draw(draws, random)) for kernel in kernels])

    deviation, losses_kw, violated = by_time[:, :3].mean(axis=0)
    solved = np.flatnonzero(np.isfinite(losses_kw[:-1]))
    if not len(solved) or np.isnan(losses_kw[-1]):
        raise SolveError(
            "No candidate bus has a power flow for all of the history: "
            f"its load, or {plant_kw:g} kW more of PV, is more than the feeder can carry."
        )
    scores = voltage_weight * deviation / max(deviation[solved].min(), 1e-12)
    scores += (1 - voltage_weight) * losses_kw / max(losses_kw[solved].min(), 1e-12)

    def scored(k: int, bus: str) -> BusScore:
        return BusScore(
            bus=bus,
            score=float(scores[k]),
            deviation_pu=math.sqrt(deviation[k]),
            losses_kw=float(losses_kw[k]),
            violation_probability=float(violated[k]),
            v_min_pu=float(by_time[:, 3, k].min()),
            v_max_pu=float(by_time[:, 4, k].max()),
            violation_by_time=by_time[:, 2, k],
        )

    error = _interpolation_error(candidates, grid, kernels, random)
    return PvSiting(
        ranking=tuple(
            scored(k, names[k]) for k in solved[np.argsort(scores[solved], kind="stable")]
        ),
        without_plant=scored(-1, ""),
        overloaded=tuple(name for k, name in enumerate(names) if k not in solved),
        times_of_day=tuple(kernel.time_of_day for kernel in kernels),
        draws=draws,
        voltage_error_pu=float(np.sqrt(np.nanmean(np.square(error[:, V_MIN_PU:])))),
        losses_error_kw=float(np.sqrt(np.nanmean(np.square(error[:, LOSSES_KW])))),
        warnings=_warnings(history, kernels),
    )


def _summary(site: Site, grid: Grid, points: FloatArray) -> FloatArray:
    """Mean deviation, mean losses, chance of a violation, and extreme voltages, by candidates."""
    limits, size = site.settings, 1 + FIGURES_AT_ONCE // grid.figures[0].size
    sums, low_pu, high_pu = [], [], []
    for first in range(0, len(points), size):
        figures = grid.at(points[first : first + size]).transpose(1, 0, 2)
        outside = (figures[V_MIN_PU] < limits.v_min_pu) | (figures[V_MAX_PU] > limits.v_max_pu)
        sums.append(
            [part.sum(axis=0) for part in (figures[DEVIATION], figures[LOSSES_KW], outside)]
        )
        low_pu.append(figures[V_MIN_PU].min(axis=0))
        high_pu.append(figures[V_MAX_PU].max(axis=0))
    means = np.sum(sums, axis=0) / len(points)
    return np.vstack([means, np.min(low_pu, axis=0), np.max(high_pu, axis=0)])


def _interpolation_error(
    candidates: Candidates, grid: Grid, kernels: Sequence[Density], random: np.random.Generator
) -> FloatArray:
    """Interpolated less solved figures, at fresh draws from all over the day."""
    count = min(CHECKED_DRAWS, len(grid.figures) // 3)
    points = np.vstack([kernels[k * len(kernels) // count].draw(1, random) for k in range(count)])
    solved = [candidates.figures(*point) for point in points.tolist()]
    return np.asarray(grid.at(points) - solved)


def _check(history: Profile, plant_kw: float, draws: int, voltage_weight: float) -> None:
    if not 0 < plant_kw <= MAX_PLANT_KW:
        fix = f"Give its peak power in kW, above 0 and up to {MAX_PLANT_KW:,.0f}."
        raise InputError("The plant's size", f"cannot be {plant_kw:g} kW.", fix)
    if not 1 <= draws <= MAX_DRAWS:
        raise InputError("The draws", f"cannot be {draws}.", f"Give 1 to {MAX_DRAWS:,}.")
    if not 0 <= voltage_weight <= 1:
        raise InputError("The voltage weight", f"cannot be {voltage_weight:g}.", "Give 0 to 1.")
    if not (history.sun > 0).any():
        raise InputError("The history", "has no sun, so all buses are alike.", "Fill in `sun`.")


def _warnings(history: Profile, kernels: Sequence[Density]) -> tuple[str, ...]:
    days = (history.seconds[-1] - history.seconds[0] + history.step_s) / 86_400
    periods = math.ceil(DAY_MINUTES / period_minutes(history))
    notes = []
    if days < FEW_DAYS:
        notes.append(f"spans {days:.1f} days: it takes a year to show the seasons.")
    if len(kernels) < periods:
        notes.append(f"has rows for {len(kernels)} of {periods} times of day only.")
    if history.overrides_kw:
        notes.append("has columns for single elements, which are left out.")
    return tuple(f"The history {note}" for note in notes)
