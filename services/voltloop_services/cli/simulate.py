"""`voltloop simulate`: any site and day in closed loop."""

from pathlib import Path
from typing import Annotated

import typer

from voltloop.simulation import synthetic_day
from voltloop.site import load_site, read_profile
from voltloop_services.cli.output import JsonOption, SiteArgument, progress, warn
from voltloop_services.cli.scores import print_scores
from voltloop_services.cli.table_options import TableChoices, reads_tables
from voltloop_services.closed_loop import Simulation
from voltloop_services.closed_loop.summary import extent

__all__: list[str] = []


@reads_tables
def command(
    site: SiteArgument,
    tables: TableChoices,
    profile: Annotated[
        Path | None,
        typer.Option(metavar="DAY.csv", help="Load and sun over time. Default: a synthetic day."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Run a day on a simulated feeder under Voltloop and under two baselines, and score them."""
    loaded = load_site(site, tables=tables)
    day = read_profile(profile, loaded) if profile else synthetic_day(loaded)
    for warning in (*loaded.feeder.warnings, *day.warnings):
        warn(warning)
    with progress(f"Simulating {loaded.name}") as advance:
        simulation = Simulation(loaded, day)
        for step in simulation:
            advance((step.index + 1) / len(day))
    print_scores(loaded, simulation.scores(), extent(day), as_json=as_json)
