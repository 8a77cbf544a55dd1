"""Central, decentralised and local load estimators: `python -m benchmarks.load_estimators`.

The dissertation's set-up: six PV systems, each with a meter that reads its output and the voltage
and load at its bus; four classes of load with white noise. Truth is OpenDSS's, on other days.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.learning.frames import DATA, print_table, snapshots
from voltloop.grid import import_opendss
from voltloop.learning.demand import training_days
from voltloop.learning.descent import Descent
from voltloop.learning.scenarios import make_cases
from voltloop.learning.zone_training import train_zones
from voltloop.simulation import synthetic_days
from voltloop.site import Point, Site, load_site

FEEDERS = {  # the dissertation renumbers its buses, so these are only near its own
    "ieee34": (
        "ieee34/ieee34Mod1.dss",
        {"802": 60, "808": 370, "816": 20, "830": 140, "834": 15, "860": 50},
        [],
    ),
    "ieee123": (
        "ieee123/IEEE123Master.dss",
        {"1": 400, "35": 1200, "55": 550, "60": 350, "86": 600, "98": 400},
        ["new line.loop bus1=151 bus2=300 phases=3 r1=1e-3 r0=1e-3 x1=0 x0=0 c1=0 c0=0"],
    ),
}
ESTIMATORS = ("central", "decentralised", "local")
DAYS = 12


def dissertation_site(name, folder):
    published, pv_kva, changes = FEEDERS[name]
    published = DATA / "feeders" / published
    buses = import_opendss(published).buses
    lines = [f'redirect "{published}"', *changes]
    for bus, kva in pv_kva.items():
        kv = buses[bus].base_volts * np.sqrt(3) / 1e3
        lines.append(
            f"new pvsystem.pv{bus} bus1={bus} kv={kv} pmpp={kva} kva={kva} %cutin=0 %cutout=0 "
            "kvarmax=0.001 kvarmaxabs=0.001"
        )
    master = Path(folder) / f"{name}.dss"
    master.write_text("\n".join(lines) + "\n")
    feeder, points = import_opendss(master), []
    for bus in pv_kva:
        at = [(f"v{phase}", "v_mag", f"bus.{bus}", phase, 0.002) for phase in "abc"]
        at.append(("pv", "p", f"pvsystem.pv{bus}", "", 0.01))
        for load in (load.name for load in feeder.loads if load.bus == bus):
            at += [(f"{load}.{kind}", kind, load, "", 0.01) for kind in "pq"]
        points += [Point(f"{bus}.{what}", *rest, relative=True) for what, *rest in at]
    return Site.of(feeder, points, model_path=master)


def example_site(name, folder):
    """The bundled site, with its flow meters. IEEE 123 has the tie from 151 to 300 closed."""
    site = load_site(name)
    if name == "ieee34":
        return site
    master = Path(folder) / "looped.dss"
    master.write_text(f'redirect "{site.model_path}"\nclose line.sw7 term=2\n')
    return Site.of(import_opendss(master), site.points, model_path=master)


def squared_error(zones, taken):
    """Over all estimated loads' P and Q, as a fraction of their mean square; and the inputs."""
    errors, sizes, answered = 0.0, 0.0, []
    for zone in zones:
        for snapshot in taken:
            answered.append(not (result := zone.estimate(snapshot.values)).abstained)
            if answered[-1]:
                true_kva = np.array([snapshot.load_kva[load] for load in zone.loads])
                errors += np.sum(np.abs(result.p_kw + 1j * result.q_kvar - true_kva) ** 2)
                sizes += np.sum(np.abs(true_kva) ** 2)
    inputs = max(len(zone.own_points) + len(zone.selected_points) for zone in zones)
    return errors / sizes, inputs, len(zones), np.mean(answered)


def row(site):
    """The three estimators learn from the same cases."""
    days = training_days(site, list(synthetic_days(site, 48, seed=1, step_s=1800)), seed=0)
    random = np.random.default_rng(0)
    cases = [
        make_cases(site, some, 200 * len(some), random, lambda fraction: None)
        for some in (days[:40], days[40:])
    ]
    unseen = synthetic_days(site, DAYS, seed=99, step_s=1800)
    taken = [snapshot for k, day in enumerate(unseen) for snapshot in snapshots(site, day, seed=k)]
    found = []
    for estimator in ESTIMATORS:
        each = site.with_settings(learning={"estimator": estimator, "max_zones": 6})
        found.append(squared_error(train_zones(each, *cases, Descent(500)), taken))
    cells = [f"{error:.2%} ({inputs})" for error, inputs, *_ in found]
    answered = f"{min(share for *_, share in found):.1%}"
    return [found[1][2], *cells, f"{found[1][0] / found[0][0]:.2f}", answered]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("feeders", nargs="*", default=list(FEEDERS))
    meters = {"dissertation's": dissertation_site, "example's": example_site}
    header = ["Feeder", "Meters", "Zones", "Central", "Decentralised", "Local"]
    header += ["Decentralised over central (target 1.25)", "Answered, at least"]
    with tempfile.TemporaryDirectory() as folder:
        rows = (
            [name, whose, *row(make(name, folder))]
            for name in parser.parse_args().feeders
            for whose, make in meters.items()
        )
        print_table("Mean squared load error (most inputs of a zone)", header, rows)


if __name__ == "__main__":
    main()
