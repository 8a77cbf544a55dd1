"""`python -m benchmarks.study`: every service in closed loop, on measured days."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import tempfile
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import pandas as pd

from benchmarks.study import tables
from benchmarks.study.feeders import FEEDERS, prepare
from benchmarks.study.trials import FORESIGHT, LAYERS, MAIN, OUTAGES, run_trial, site_and_days
from voltloop_services.cli.output import progress

PARTS = (*FEEDERS, "layers", "outages")
# Both take light and heavy days, and day_cloudy.csv.
LAYER_DAYS, OUTAGE_DAYS = slice(None, None, -5), slice(None, None, -14)


class Study:
    def __init__(self, pool: Executor, folder: Path, tuning: bool) -> None:
        self._pool, self._folder, self._tuning = pool, folder, tuning
        self._done: dict[tuple, dict] = {}

    def run(self, feeder: str, variants: list[str], days: slice = slice(None)) -> pd.DataFrame:
        """The score of each variant on each day. A trial that two parts share runs once."""
        site = prepare(feeder, self._folder)
        indices = range(len(site_and_days(site, self._tuning)[1]))[days]
        wanted = [(site, self._tuning, day, variant) for day in indices for variant in variants]
        started = {t: self._pool.submit(run_trial, *t) for t in wanted if t not in self._done}
        with progress(feeder) as advance:
            for count, (trial, future) in enumerate(started.items(), start=1):
                self._done[trial] = future.result()
                advance(count / len(started))
        return pd.DataFrame([self._done[trial] for trial in wanted]).astype({"coverage_95": float})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--tuning", action="store_true", help="the days that are not reported")
    parser.add_argument("--each-day", action="store_true", help="also print every day's figures")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--sites", type=Path, help="a folder that keeps the trained sites")
    options = parser.parse_args()
    show = partial(print, flush=True)
    with (
        tempfile.TemporaryDirectory() as scratch,
        ProcessPoolExecutor(options.jobs, mp_context=get_context("spawn")) as pool,
    ):
        folder = (options.sites or Path(scratch)).resolve()
        folder.mkdir(exist_ok=True)
        study = Study(pool, folder, options.tuning)
        for part in options.parts:
            if part == "layers":
                trials = study.run("ieee34", [*MAIN, *LAYERS], LAYER_DAYS)
                show(tables.runs_table(trials))
            elif part == "outages":
                trials = study.run("ieee34", ["local", "voltloop", *OUTAGES], OUTAGE_DAYS)
                show(tables.outages_table(trials))
            else:
                trials = study.run(part, [*MAIN, *(FORESIGHT if part == "ieee34" else ())])
                show(tables.runs_table(trials), tables.targets_table(trials), sep="\n")
            if options.each_day:
                show(tables.days_table(trials))


if __name__ == "__main__":
    main()
