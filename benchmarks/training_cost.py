"""Time and memory of `voltloop train`: `python -m benchmarks.training_cost [SITE...]`."""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.learning.frames import DATA, print_table
from voltloop.site import find_site

VOLTLOOP = [sys.executable, "-m", "voltloop_services"]
TARGETS = {"ieee123": "under 180 s", "ieee8500": "under 4 GB"}


def make_site(name, folder):
    if name == "ieee8500":
        master = DATA / "feeders" / "ieee8500" / "Master.dss"
        subprocess.run([*VOLTLOOP, "init", master, folder], check=True, stdout=subprocess.DEVNULL)
    else:
        shutil.copytree(find_site(name).parent, folder)


def row(name, folder):
    make_site(name, folder)
    start = time.monotonic()
    with subprocess.Popen([*VOLTLOOP, "train", folder, "--json"], stdout=subprocess.PIPE) as child:
        report = json.load(child.stdout)
        usage = os.wait4(child.pid, 0)[2]
    return [
        name,
        f"{report['training_cases']:,}",
        f"{time.monotonic() - start:.0f}",
        f"{usage.ru_utime + usage.ru_stime:.0f}",
        f"{usage.ru_maxrss * 1024 / 1e9:.2f}",
        f"{report['bytes'] / 1e6:.1f}",
        f"{min(zone['v_coverage_95'] for zone in report['zones']):.1%}",
        TARGETS.get(name, ""),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sites", nargs="*", default=list(TARGETS))
    with tempfile.TemporaryDirectory() as scratch:
        rows = [row(name, Path(scratch) / name) for name in parser.parse_args().sites]
    header = ["Site", "Cases", "Wall, s", "CPU, s", "Peak memory, GB", "Weights, MB"]
    print_table("`voltloop train`, one thread", [*header, "Worst zone's coverage", "Target"], rows)


if __name__ == "__main__":
    main()
