"""PV siting on the published IEEE 34 feeder, against a smaller direct run in OpenDSS.

    python -m benchmarks.siting [--kw KW]

The year joins SimBench's `lv_semiurb4` load to NREL's PVDAQ system 50, each over its peak. The
direct run solves rows of that year as they are, with no density estimate and no interpolation.
"""

import argparse
import json
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from tests.scheduling.sites import best_first, opendss_siting
from tests.support import reference_data, reference_feeder, voltloop
from voltloop.site import load_site

DIRECT_ROWS = 960


def measured_year():
    pv = pd.read_csv(reference_data("profiles/pv_15min_year.csv"))
    load = pd.read_csv(reference_data("profiles/load_15min_year.csv"))["lv_semiurb4"][: len(pv)]
    sun = pv["ac_power"].clip(lower=0) / pv["ac_power"].max()
    return pd.DataFrame({"time": pv["time"], "load": load / load.max(), "sun": sun}).dropna()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kw", type=float, default=1000)
    kw, year = parser.parse_args().kw, measured_year()
    rows = year.sample(DIRECT_ROWS, random_state=0)[["load", "sun"]].to_numpy()
    print(
        "| Taps | Draws | Seconds | Best three | In OpenDSS | Interpolation error "
        "| Target: 120 s, same three |"
    )
    print("|---|---|--:|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name) / "site"
        voltloop("init", reference_feeder("ieee34"), folder)
        year.to_csv(history := folder / "year.csv", index=False)
        for label, flags in {"Follow the load": [], "Held": ["--hold-taps"]}.items():
            began = time.perf_counter()
            done = voltloop(
                "plan", "pv", folder, "--kw", kw, "--history", history, *flags, "--json"
            )
            seconds, result = time.perf_counter() - began, json.loads(done.stdout)
            buses, error = [row["bus"] for row in result["ranking"]], result["interpolation_error"]
            candidates = np.sort(buses).tolist()
            figures = opendss_siting(load_site(folder), candidates, kw, rows, hold_taps=bool(flags))
            direct = best_first(candidates, figures)
            print(
                f"| {label} | {result['times_of_day']} x {result['draws']:,} x {len(buses)} buses "
                f"| {seconds:.0f} | {', '.join(buses[:3])} | {', '.join(direct[:3])} "
                f"| {error['voltage_pu']:.1e} pu, {error['losses_kw']:.2f} kW "
                f"| {'met' if seconds < 120 and set(buses[:3]) == set(direct[:3]) else 'MISSED'} |"
            )


if __name__ == "__main__":
    main()
