"""The papers' IEEE 37 experiments: `python -m benchmarks.learned_estimation`.

nu is the squared norm of the error of all 117 complex node voltages, in pu, averaged over frames.
Loads are sums of recorded customers. Networks learn from even weeks; frames are from odd ones.
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import networkx as nx
import numpy as np

from benchmarks.learning import ieee37
from benchmarks.learning.frames import (
    measured_days,
    print_table,
    snapshots,
    some_steps,
    through_services,
    trained,
)
from voltloop.estimation import Estimator
from voltloop.learning import find_networks
from voltloop.learning.demand import training_days
from voltloop.learning.descent import Descent
from voltloop.learning.initialiser_training import initialiser_points, train_initialiser
from voltloop.learning.places import Places
from voltloop.learning.regression import ridge
from voltloop.learning.scenarios import make_cases
from voltloop.learning.zone_training import standardised
from voltloop.planning.pmu_placement import place_pmus

TRAINED_DAYS = [day for day in range(364) if day // 7 % 2 == 0]
TESTED_DAYS = [day for day in range(364) if day // 7 % 2 == 1]
EPSILONS = (0.0, 0.002, 0.03, 0.125, 0.25, 0.5, 1.0)
NO_LOAD_KNOWLEDGE = {"load_sigma": 10.0, "common_load_sigma": 0.0, "adapt_sigmas": False}
NO_LOAD_KNOWLEDGE |= {"power_factor_sigma_deg": 90.0, "reject_bad_data": False}
DEFAULT_DOUBTS = {"impedance_sigma", "source_sigma_pu", "source_unbalance_pu"}


class Methods:
    """Every estimator of one set-up. Each gives voltages (NaN if it fails) for snapshots."""

    def __init__(self, set_up, folder, customer_kw):
        site = ieee37.paper_site(set_up, folder)
        history = [measured_days(site, TRAINED_DAYS, customer_kw=customer_kw)]
        self.site = site = trained(site, folder, set_up.name, history=history, cases=14_000)
        self.networks = find_networks(site)
        days, random = training_days(site, history, 0), np.random.default_rng(0)
        self.cases = make_cases(site, days, 6000, random, lambda fraction: None)
        self.graph_pruned = self.initialiser(initialiser="graph-pruned")

    def initialiser(self, steps=1500, **learning):
        site = self.site.with_settings(learning=learning)
        return train_initialiser(site, self.cases, Descent(steps))

    def all(self):
        plain = self.site.with_settings(learning={"enabled": False})
        blank = {
            key: type(plain.settings.estimation).model_fields[key].default for key in DEFAULT_DOUBTS
        }
        return {
            "Gauss-Newton, flat start, no load priors": lambda taken: self.cold(taken)[0],
            "Shallow network alone": lambda taken: alone(self.networks.initialiser, taken),
            "PAWNN alone": lambda taken: alone(self.graph_pruned, taken),
            "Zone networks alone": self.zones,
            "Linear regression": self.linear,
            "Refiner without networks": lambda taken: refined(plain, taken),
            "Full pipeline (target 1e-4)": lambda taken: refined(self.site, taken),
            "The same, doubting source and lines": lambda taken: refined(
                self.site.with_settings(estimation=blank), taken
            ),
        }

    def cold(self, taken, initialiser=None):
        """Voltages and iterations of Gauss-Newton, begun afresh in each frame."""
        estimator = Estimator(self.site.with_settings(estimation=NO_LOAD_KNOWLEDGE))
        flat_pu, results = self.site.feeder.network().no_load_pu, []
        for snapshot in taken:
            estimator.reset(start=initialiser.start(snapshot.values) if initialiser else flat_pu)
            results.append(estimator.estimate(snapshot.values))
        voltages = [r.state.voltage_pu * (1.0 if r.converged else np.nan) for r in results]
        return voltages, np.mean([result.iterations for result in results])

    def zones(self, taken):
        feeder = self.site.feeder
        voltages = np.full((len(taken), len(feeder.nodes)), np.nan, dtype=complex)
        for zone in self.networks.zones:
            nodes = [feeder.node_index[node] for node in zone.nodes]
            for row, snapshot in zip(voltages, taken, strict=True):
                if not (result := zone.estimate(snapshot.values)).abstained:
                    row[nodes] = result.v_pu * np.exp(1j * np.radians(result.angle_deg))
        return voltages

    def linear(self, taken):
        inputs, values = standardised(self.site, initialiser_points(self.site), self.cases)
        weights, bias = ridge(values, self.cases.voltage_pu.view(np.float32))
        return [(inputs.of_frame(s.values) @ weights + bias).view(complex) for s in taken]


def alone(initialiser, taken):
    return [initialiser.start(snapshot.values).voltage_pu for snapshot in taken]


def refined(site, taken):
    return [_voltages(site, estimate) for estimate, _ in through_services(site, taken)]


def _voltages(site, estimate):
    if not estimate.nodes:
        return np.full(len(site.feeder.nodes), np.nan)
    return np.array(estimate.v_pu) * np.exp(1j * np.radians(estimate.angle_deg))


def squared_errors(voltages, taken):
    return np.abs(np.array(voltages) - [snapshot.voltage_pu for snapshot in taken]) ** 2


def nu(voltages, taken):
    """With the number of frames that diverged or were not answered, if there are any."""
    each = squared_errors(voltages, taken).sum(axis=1)
    if (failed := np.isnan(each).sum()) == len(each):
        return "abstain"
    return f"{np.nanmean(each):.1e}" + (f" ({failed} failed)" if failed else "")


def sweep(methods, taken):
    rows = [["flat start", "", *_from_start(methods, taken, None)]]
    for epsilon in EPSILONS:
        network = methods.initialiser(epsilon_pu=epsilon)
        cells = [nu(alone(network, taken), taken), *_from_start(methods, taken, network)]
        rows.append([f"{epsilon:.3g}", *cells])
    header = ["epsilon", "nu of the network", "nu after Gauss-Newton, no load priors", "Iterations"]
    print_table(f"Ch. 3, {len(taken)} frames", header, rows)


def _from_start(methods, taken, initialiser):
    voltages, iterations = methods.cold(taken, initialiser)
    return nu(voltages, taken), f"{iterations:.1f}"


def corrupted_pmu(methods, taken):
    """Noise of 10 pu on the phasors at bus 734."""
    site, random = methods.site, np.random.default_rng(0)
    pmu = {point.name for point in site.points if point.at == "bus.734" and point.kind[0] == "v"}
    wrong = [replace(s, values=s.values | _noise(s.values, random)) for s in taken]
    absent = [replace(s, values={p: v for p, v in s.values.items() if p not in pmu}) for s in taken]

    places, network = Places.of(site.feeder), methods.graph_pruned
    distance = nx.single_source_shortest_path_length(places.graph, "734")
    hops = np.array([distance[places.of_bus[bus]] for bus in site.feeder.node_bus])
    moved = (np.array(alone(network, wrong)) != alone(network, taken)).any(axis=0)
    estimates = [estimate for estimate, _ in through_services(site, wrong)]
    named = [{rejected.point for rejected in estimate.rejected} for estimate in estimates]
    with_wrong = squared_errors([_voltages(site, estimate) for estimate in estimates], taken)
    ratio = np.sqrt(with_wrong.mean() / squared_errors(refined(site, absent), taken).mean())
    rows = [
        [
            "Farthest voltage that PAWNN moves, hops",
            hops[moved].max(),
            f"its depth, {network.depth}",
        ],
        [
            "Frames in which the refiner names the PMU",
            f"{np.mean([bool(n & pmu) for n in named]):.1%}",
            "",
        ],
        [
            "Frames in which it names another meter",
            f"{np.mean([bool(n - pmu) for n in named]):.1%}",
            "",
        ],
        ["Its RMS error over that without the PMU", f"{ratio:.2f}", "at most 2"],
    ]
    print_table(
        f"Ch. 4 A, PMU 734 corrupted, {len(taken)} frames", ["", "Measured", "Target"], rows
    )


def _noise(values, random):
    noisy = {}
    for phase in "abc":
        volts = values[f"734.v{phase}"] * np.exp(1j * np.radians(values[f"734.angle_{phase}"]))
        volts += 10 * ieee37.BASE_VOLTS * complex(*random.standard_normal(2))
        noisy |= {f"734.v{phase}": abs(volts), f"734.angle_{phase}": np.angle(volts, deg=True)}
    return noisy


def placement(feeder):
    greedy, exact = zip(*(place_pmus(feeder, count) for count in range(1, 7)), strict=True)
    rows = [
        ["Greedy", *(p.diameter for p in greedy)],
        ["Table 4.2, greedy", 9, 7, 5, 5, 4, 4],
        ["Exact", *(p.diameter for p in exact)],
        ["Table 4.2, optimal", 9, 6, 5, 5, 4, 3],
    ]
    print_table("Diameter after placing PMUs", ["PMUs", *range(1, 7)], rows)
    print(f"\nThe exact four are at {', '.join(exact[3].buses)}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=1000)
    parser.add_argument("--keep", metavar="FOLDER", help="Keep the weights here, and reuse them.")
    parser.add_argument("--customer-kw", type=float, default=10.0, help="inf: one for each load.")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(arguments.keep or scratch).absolute()
        set_ups = (ieee37.CHAPTER_3, ieee37.CHAPTER_4A)
        methods = {
            set_up.name: Methods(set_up, folder, arguments.customer_kw) for set_up in set_ups
        }
        first = methods["Ch. 3"]
        days = some_steps(
            measured_days(first.site, TESTED_DAYS, customer_kw=arguments.customer_kw),
            arguments.frames,
        )
        runs = {name: (each, snapshots(each.site, days)) for name, each in methods.items()}
        for name, switched in ieee37.RECONFIGURATIONS.items():
            runs[f"Ch. 3, switched {name}"] = first, snapshots(first.site, days, switched=switched)
        columns = [
            [nu(way(taken), taken) for way in each.all().values()] for each, taken in runs.values()
        ]
        rows = zip(first.all(), *columns, strict=True)
        print_table(f"nu, {arguments.frames} frames each, base 1 MVA a phase", ["", *runs], rows)
        corrupted_pmu(methods["Ch. 4 A"], runs["Ch. 4 A"][1][::5])
        placement(first.site.feeder)
        sweep(first, runs["Ch. 3"][1][::5])


if __name__ == "__main__":
    main()
