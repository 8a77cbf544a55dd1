"""What zone priors do to the refiner's error and coverage: `python -m benchmarks.zone_priors`.

Networks are trained on synthetic days only. Truth is OpenDSS's.
"""

import argparse
import tempfile
import time
from dataclasses import replace

import numpy as np

from benchmarks.learning.frames import (
    measured_days,
    print_table,
    snapshots,
    some_steps,
    through_services,
    trained,
    with_load_errors,
)
from voltloop.simulation import synthetic_days
from voltloop.site import load_site

DAYS = range(3, 364, 9)
PLANTS = 8  # each with its own errors in the impedances


def conditions(site, frames):
    """Each condition's name and snapshots."""

    def on_plants(profiles, impedance_error=0.05):
        options = {"impedance_error": impedance_error, "reactive_share": 0.3}
        return [
            snapshot
            for seed, profile in enumerate(profiles)
            for snapshot in snapshots(site, profile, seed=seed, **options)
        ]

    def measured(customer_kw=None, **errors):
        for k in range(PLANTS):
            days = measured_days(site, DAYS[k::PLANTS], customer_kw=customer_kw)
            yield with_load_errors(site, some_steps(days, frames // PLANTS), seed=k, **errors)

    synthetic = [some_steps(d, frames // PLANTS) for d in synthetic_days(site, PLANTS, seed=99)]
    yield "Synthetic days, exact model", on_plants(synthetic, impedance_error=0.0)
    yield "Measured days", (field := on_plants(measured(own=0.15)))
    yield "Half of the load error common", on_plants(measured(own=0.15, common=0.15))
    yield "Each load a recorded customer", on_plants(measured(customer_kw=np.inf, own=0.0))

    meters = list(dict.fromkeys(point.meter for point in site.points))
    for name, silent in (("Odd", meters[::2]), ("Even", meters[1::2])):
        lost = {point.name for point in site.points if point.meter in silent}
        yield f"{name} meters silent", _changed(field, dict.fromkeys(lost))
    largest = max(site.feeder.inverters, key=lambda unit: unit.rating_kva).name
    last_flow = [
        point.at for point in site.points if point.at.startswith("line.") and point.kind == "p"
    ]
    for name, at in (("PV", largest), ("A flow", last_flow[-1])):
        powers = [point.name for point in site.points if point.at == at and point.kind in "pq"]
        yield f"{name} meter reversed", _changed(field, dict.fromkeys(powers, -1.0))


def _changed(taken, factors):
    """Readings times a factor, or lost where that is None."""

    def values(snapshot):
        kept = {p: v for p, v in snapshot.values.items() if factors.get(p, 1.0) is not None}
        return {point: value * factors.get(point, 1.0) for point, value in kept.items()}

    return [replace(snapshot, values=values(snapshot)) for snapshot in taken]


def refiner_cells(answers, taken):
    pairs = [(e, s) for (e, _), s in zip(answers, taken, strict=True) if e and e.nodes]
    errors = np.array([estimate.v_pu - np.abs(s.voltage_pu) for estimate, s in pairs])
    sigmas = np.array([estimate.sigma_pu for estimate, _ in pairs])
    return [f"{100 * np.sqrt(np.mean(errors**2)):.3f}", _coverage(errors / sigmas)]


def zone_cells(site, answers, taken):
    loads, voltages, answered = [], [], []
    for (_, zones), snapshot in zip(answers, taken, strict=True):
        for zone in zones:
            answered.append(not zone.abstained)
            true_kva = np.array([snapshot.load_kva[name] for name in zone.loads], dtype=complex)
            loads += [*((zone.p_kw - true_kva.real) / zone.p_sigma_kw)]
            loads += [*((zone.q_kvar - true_kva.imag) / zone.q_sigma_kvar)]
            true_pu = np.abs(snapshot.voltage_pu[[site.feeder.node_index[n] for n in zone.nodes]])
            voltages += [*((zone.v_pu - true_pu) / zone.sigma_pu)]
    return [f"{np.mean(answered):.0%}", _coverage(loads), _coverage(voltages)]


def _coverage(scores):
    return f"{np.mean(np.abs(scores) <= 1.96):.1%}" if len(scores) else ""


def cpu_ms_a_frame(site, taken, services):
    answers = through_services(site, taken, services)
    next(answers)
    start = time.process_time()
    count = sum(1 for _ in answers)
    return 1e3 * (time.process_time() - start) / count


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sites", nargs="*", default=["ieee34", "ieee123"])
    parser.add_argument("--frames", type=int, default=480)
    parser.add_argument("--keep", metavar="FOLDER", help="Keep the weights here, and reuse them.")
    arguments = parser.parse_args()
    header = ["Condition", "RMSE % without zones", "Coverage", "RMSE % with zones"]
    header += ["Coverage (target 92-98%)", "Zones answer", "Their loads", "Their voltages"]
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.sites:
            site = trained(load_site(name), arguments.keep or scratch, name)
            plain = site.with_settings(learning={"enabled": False})
            rows, every = [], dict(conditions(site, arguments.frames))
            for condition, taken in every.items():
                without = refiner_cells(list(through_services(plain, taken)), taken)
                answers = list(through_services(site, taken))
                own = zone_cells(site, answers, taken)
                rows.append([condition, *without, *refiner_cells(answers, taken), *own])
            print_table(f"{name}, {arguments.frames} frames a row", header, rows)
            zones_ms = cpu_ms_a_frame(site, every["Measured days"], ["zone-estimator"])
            refiner_ms = cpu_ms_a_frame(plain, every["Measured days"], ["refiner"])
            print(f"\nCPU a frame: all zones {zones_ms:.2f} ms, the refiner {refiner_ms:.2f} ms.")


if __name__ == "__main__":
    main()
