"""Frames whose truth comes from OpenDSS, with loads that follow no day of training."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cache

import numpy as np

from voltloop.simulation import Meters, Plant
from voltloop.site import Point, load_site
from voltloop_schemas import Frame

NOON = datetime(2026, 6, 21, 12, tzinfo=UTC)


@dataclass(frozen=True)
class Moment:
    values: dict
    voltage_pu: np.ndarray
    load_kva: dict


@cache
def ieee34():
    """The example, with the weights that it ships."""
    return load_site("ieee34")


@cache
def moments(site, count=160, common_sigma=0.0):
    """On eight plants whose impedances are 5% off, under random load, sun and Vars."""
    random, loads = np.random.default_rng(5), [load.name for load in site.feeder.loads]
    at_loads = site.with_points(Point(f"{n}.{k}", k, n, sigma=1.0) for n in loads for k in "pq")
    found = []
    for seed in range(8):
        plant = Plant(site, impedance_error=0.05, seed=seed)
        meters, load_meters = Meters(site, plant, seed=seed), Meters(at_loads, plant)
        for level in np.linspace(0.25, 0.75, count // 8):
            errors = random.normal(0, 0.2, len(loads)) + random.normal(0, common_sigma)
            plant.set_multiples(level * np.maximum(1 + errors, 0.1), random.uniform(0.0, 0.9))
            for unit in site.feeder.inverters:
                plant.command_inverter(
                    unit.name, q_kvar=unit.rating_kva * random.uniform(-0.2, 0.1)
                )
            truth = plant.settle()
            values = dict(zip(site.point_index, meters.noisy(truth).tolist(), strict=True))
            load_kva = dict(zip(loads, load_meters.exact(truth).view(complex), strict=True))
            found.append(Moment(values, truth.voltage_pu, load_kva))
    return found


def frame(site, values, step=0, **fields):
    return Frame(feeder=site.name, time=NOON + timedelta(minutes=step), values=values, **fields)


def silent(site, *meters):
    lost = {point.name for point in site.points if point.meter in meters}
    return lambda values: {point: value for point, value in values.items() if point not in lost}


def reversed_(site, meter):
    powers = {p.name for p in site.points if p.meter == meter and p.kind in ("p", "q")}
    return lambda values: values | {point: -values[point] for point in powers}
