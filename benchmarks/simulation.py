"""`python -m benchmarks.simulation`: the cloudy day, every reference feeder, and the page's speed.

It gives the commands that a user would. The kernels are compiled first, and that is not timed.
"""

import argparse
import json
import resource
import statistics
import time
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory

from playwright.sync_api import sync_playwright

from tests.simulation.reference_sites import initialised
from tests.support import REFERENCE_FEEDERS, program, reference_data, voltloop
from tests.web.browser import PATIENCE_MS

PROTOTYPE = {"local": (662, 831, 1296), "ieee1547": (352, 624, 977)}
MEASURES = ("violation_node_minutes", "tap_steps", "losses_kwh")
CLOUDY_HOUR = slice(13 * 60, 14 * 60, 4)
REDRAWS = 8
CLOCK = "document.getElementById('clock').textContent"  # set last, when a moment is drawn


def _simulate(*arguments: object) -> tuple[dict[str, dict[str, float]], float, float]:
    """The runs' scores, the wall time and the CPU time."""

    def cpu_s() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    began_s, began_cpu_s = time.monotonic(), cpu_s()
    runs = json.loads(voltloop("simulate", *arguments, "--json").stdout)["runs"]
    return runs, time.monotonic() - began_s, cpu_s() - began_cpu_s


def cloudy_day() -> None:
    voltloop("demo", "--headless", "--hours", 0.2)
    day = reference_data("profiles/day_cloudy.csv")
    runs, wall_s, cpu_s = _simulate("ieee34", "--profile", day)
    print("| Run | Node-minutes | Tap steps | Losses kWh | Target |\n|---|--:|--:|--:|---|")
    for name, run in runs.items():
        target = "fewer node-minutes than local"
        if name in PROTOTYPE:
            target = f"near {', '.join(map(str, PROTOTYPE[name]))}"
        print(f"| {name} | {' | '.join(f'{run[m]:,.0f}' for m in MEASURES)} | {target} |")
    print(f"\nThe command took {wall_s:.0f} s ({cpu_s:.0f} s of CPU); the target is under 60 s.\n")


def reference_feeders(names: list[str], folder: Path) -> None:
    header, *rows = reference_data("profiles/day_cloudy.csv").read_text().splitlines()
    (folder / "hour.csv").write_text("\n".join([header, *rows[CLOUDY_HOUR]]))
    print("| Feeder | Node-minutes: Voltloop | Local | IEEE 1547 | RMS error pu | CPU s |")
    print("|---|--:|--:|--:|--:|--:|")
    for name in names:
        site, report = initialised(name, folder), folder / f"{name}.html"
        runs, _, cpu_s = _simulate(site, "--profile", folder / "hour.csv", "--report", report)
        outside = " | ".join(f"{run['violation_node_minutes']:,.0f}" for run in runs.values())
        error_pu = runs["voltloop"]["v_rmse_pu"]
        print(f"| {name} | {outside} | {error_pu:.4f} | {cpu_s:.0f} |", flush=True)


def page_speed(reports: list[Path]) -> None:
    """The CPU time of the tab's main thread to draw another moment, charts and all."""
    print("\n| Page | Redraw ms | Report MB |\n|---|--:|--:|")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"))
        for report in reports:
            page = browser.new_page(viewport={"width": 1440, "height": 1000})
            page.set_default_timeout(PATIENCE_MS)
            page.goto(report.as_uri())
            page.wait_for_function(f"() => {CLOCK}")
            devtools = page.context.new_cdp_session(page)
            devtools.send("Performance.enable", {"timeDomain": "threadTicks"})
            busy_s, start = [], int(page.locator("#slider").input_value())
            for moment in [k for k in range(REDRAWS + 1) if k != start]:
                shown = page.locator("#clock").inner_text()
                page.locator("#slider").fill(str(moment))
                page.wait_for_function(f"(shown) => {CLOCK} !== shown", arg=shown, polling=200)
                metrics = devtools.send("Performance.getMetrics")["metrics"]
                busy_s += [m["value"] for m in metrics if m["name"] == "TaskDuration"]
            redraw_s = statistics.median(b - a for a, b in pairwise(busy_s))
            print(f"| {report.stem} | {1e3 * redraw_s:.0f} | {report.stat().st_size / 1e6:.1f} |")
            page.close()
        browser.close()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="Leave out IEEE 8500.")
    small = parser.parse_args().small
    names = [name for name in REFERENCE_FEEDERS if not (small and "8500" in name)]
    cloudy_day()
    with TemporaryDirectory() as folder:
        reference_feeders(names, Path(folder))
        page_speed(
            [Path(folder, f"{name}.html") for name in ("ieee34", "ieee8500") if name in names]
        )


if __name__ == "__main__":
    main()
