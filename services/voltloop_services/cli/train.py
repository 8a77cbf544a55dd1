"""`voltloop train`: zones and networks, saved in the site's folder."""

import os
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.table import Column, Table

from voltloop.errors import InputError
from voltloop_services.cli.output import (
    JsonOption,
    SiteArgument,
    print_json,
    printable,
    progress,
    results,
    warn,
)
from voltloop_services.cli.table_options import TableChoices, reads_tables

if TYPE_CHECKING:
    from voltloop.learning.report import TrainingReport
    from voltloop.site import Site

__all__ = ["command"]

HISTORY_HELP = "Load and sun to learn from, as `time,load,sun`. May be given more than once."
ZONINGS = {
    "pmus": "cut at the PMUs",
    "information": "by mutual information with the meters",
    "central": "the whole feeder",
}


@reads_tables
def command(
    site: SiteArgument,
    tables: TableChoices,
    history: Annotated[
        list[Path] | None,
        typer.Option("--history", "--profile", metavar="PROFILE.csv", help=HISTORY_HELP),
    ] = None,
    seed: Annotated[int, typer.Option(help="One seed gives the same weights again.")] = 0,
    as_json: JsonOption = False,
) -> None:
    """Divide a feeder into zones, and train the networks that estimate them.

    Without a history, the days are synthetic. The `learning` section of site.yaml has the rest.
    """
    from voltloop.learning.training import train
    from voltloop.site import load_site, read_profile

    loaded = load_site(site, tables=tables)
    path = _writable_weights(loaded)
    profiles = [read_profile(file, loaded) for file in history or ()]
    for warning in (warning for profile in profiles for warning in profile.warnings):
        warn(warning)
    with progress("Training") as bar:
        trained = train(loaded, history=profiles, seed=seed, progress=bar)
    trained.networks.save(path)

    report = trained.report
    if report.history_days and report.synthetic_days:
        warn(f"The history is short, so {report.synthetic_days} synthetic days were added to it.")
    if not loaded.settings.learning.enabled:
        warn("`learning.enabled` is false in site.yaml, so services will not use the networks.")
    if as_json:
        print_json({"weights": str(path), "bytes": path.stat().st_size} | asdict(report))
    else:
        _show(report, path)


def _writable_weights(site: "Site") -> Path:
    from voltloop.learning.networks import weights_path

    path = weights_path(site)
    if path.is_dir() or not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        fix = "Copy the site to a folder of your own, or set `learning.weights` in site.yaml."
        raise InputError(str(path), "cannot be written.", fix)
    return path


def _show(report: "TrainingReport", path: Path) -> None:
    days = {"history": report.history_days, "synthetic": report.synthetic_days}
    learnt = " and ".join(f"{count} {kind}" for kind, count in days.items() if count)
    results.print(f"Zones: {ZONINGS[report.zoning]}. Days: {learnt}.")
    results.print(
        f"RMS errors on the {report.held_out_days} held-out days, with linear regression's:\n"
    )
    headers = ("Zone", "Loads", "Points", "Load error %", "In 95%", "Voltage error %", "In 95%")
    table = Table(*(Column(header, justify="right") for header in headers), box=None)
    for zone in report.zones:
        loads = f"{100 * zone.load_error:.1f} ({100 * zone.linear_load_error:.1f})"
        table.add_row(
            str(zone.zone),
            str(zone.loads),
            f"{len(zone.own_points)} + {len(zone.selected_points)}",
            *((loads, f"{zone.load_coverage_95:.1%}") if zone.loads else ("", "")),
            f"{100 * zone.v_error_pu:.3f} ({100 * zone.linear_v_error_pu:.3f})",
            f"{zone.v_coverage_95:.1%}",
        )
    results.print(table)
    results.print("\nPoints are a zone's own, plus those selected from its neighbours.")
    start = f"{report.start_error_pu:.2%} ({report.linear_start_error_pu:.2%})"
    no_load = f"{report.no_load_start_error_pu:.2%}"
    results.print(f"The {report.initialiser} initialiser is {start} off; no load is {no_load} off.")
    saved = f"Saved {path} ({path.stat().st_size / 1e3:,.0f} kB). Restart services to use it."
    results.print(printable(saved), soft_wrap=True)
