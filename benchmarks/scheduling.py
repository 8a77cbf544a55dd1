"""The day-ahead schedule: the dissertation's study, its two searches, and the larger feeders.

    python -m benchmarks.scheduling [--cap SECONDS]

The day is `day_cloudy.csv` of the reference data. Times are CPU times, without compilation.
"""

import argparse
import resource
import tempfile
import time
from itertools import pairwise
from math import inf
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from tests.scheduling.sites import dissertation_site, example, replay
from tests.support import reference_data
from voltloop.scheduling import schedule_day
from voltloop.scheduling.black_box import BlackBox
from voltloop.scheduling.day_ahead import SEARCHES, DayProblem
from voltloop.scheduling.direct_search import multi_start
from voltloop.site import read_profile

BUDGETS = (24, 18, 12, 6, 0)
ENDLESS_STARTS = 1000


def timed(function, *arguments, **options):
    began = time.process_time()
    return function(*arguments, **options), time.process_time() - began


def verdict(met):
    return "met" if met else "MISSED"


def budgets(site, day):
    print("| Budget | Cost | Steps used | Losses kWh | Lowest pu | Highest pu | Seconds |")
    print("|--:|--:|--:|--:|--:|--:|--:|")
    costs = []
    for most in BUDGETS:
        plan, seconds = timed(schedule_day, site, day, max_tap_steps=most)
        costs.append(plan.cost)
        print(
            f"| {most} | {plan.cost:.4f} | {plan.operations['transformer.reg1a']} "
            f"| {plan.losses_kwh:.0f} | {plan.v_min_pu.min():.3f} | {plan.v_max_pu.max():.3f} "
            f"| {seconds:.2f} |"
        )
    rising = all(looser <= tighter for looser, tighter in pairwise(costs))
    print(f"\nTarget: cost never falls as the budget shrinks: {verdict(rising)}.\n")


def race(problem, search, goal, cap_s):
    """A search's cost, and its CPU time until it came to `goal`. It restarts until the cap."""
    hours, began, reached = problem.objective.cases.outlook.hours.sum(), time.process_time(), []

    def stop(total):
        if total / hours <= goal:
            reached.append(time.process_time() - began)
        return bool(reached) or time.process_time() - began > cap_s

    box = BlackBox(problem.objective, problem.allowance)
    flows = multi_start(search, box, starts=ENDLESS_STARTS, seed=0, stop=stop)
    return problem.objective.total(flows, problem.allowance) / hours, min(reached, default=inf)


def methods(site, day, cap_s):
    best, best_s = timed(schedule_day, site, day)
    print("| Method | Cost | Seconds to come within 1% | Times the default's | Target: 20 times |")
    print("|---|--:|--:|--:|---|")
    print(f"| dynamic | {best.cost:.4f} | {best_s:.2f} | 1 | |")
    for name, (search, _) in SEARCHES.items():
        cost, seconds = race(DayProblem(site, day), search, 1.01 * best.cost, cap_s)
        ratio, over = min(seconds, cap_s) / best_s, "over " if seconds > cap_s else ""
        print(
            f"| {name} | {cost:.4f} | {over}{min(seconds, cap_s):.0f} | {over}{ratio:.0f} "
            f"| {verdict(ratio >= 20 and cost >= best.cost)} |"
        )


def feeders(day_path):
    print(
        "\n| Feeder | Regulators, capacitors | Seconds | Peak MB | Off OpenDSS, pu "
        "| Slots outside | Target: 30 s, 2 GB, 1e-3 pu |"
    )
    print("|---|---|--:|--:|--:|--:|---|")
    for name in ("ieee34", "ieee123"):
        site, began = example(name), time.process_time()
        problem = DayProblem(site, read_profile(day_path, site))
        plan, flows = problem.solve()
        seconds = time.process_time() - began
        peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        v_pu, _ = replay(site, problem.means, plan)
        error_pu = np.abs(v_pu - flows.judged_pu[: len(v_pu)]).max()
        print(
            f"| {name} | {len(plan.taps)}, {len(plan.closed)} | {seconds:.2f} | {peak_mb:.0f} "
            f"| {error_pu:.1e} | {len(plan.violations)} "
            f"| {verdict(seconds < 30 and peak_mb < 2000 and error_pu < 1e-3)} |"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cap", type=float, default=60, help="CPU seconds for each direct search")
    cap_s, day_path = parser.parse_args().cap, reference_data("profiles/day_cloudy.csv")
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        site = dissertation_site(Path(folder))
        day = read_profile(day_path, site)
        schedule_day(site, day[:60])
        budgets(site, day)
        methods(site, day, cap_s)
        feeders(day_path)


if __name__ == "__main__":
    main()
