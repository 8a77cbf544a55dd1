"""`voltloop plan pmus`: where to put phasor measurement units."""

from dataclasses import asdict
from typing import Annotated

import typer
from rich.table import Table

from voltloop_services.cli.output import (
    JsonOption,
    SiteArgument,
    print_json,
    printable,
    results,
    warn,
)

__all__ = ["command"]


def command(
    site: SiteArgument,
    count: Annotated[int, typer.Option(min=1, max=500, help="How many PMUs to place.")],
    keep_existing: Annotated[
        bool, typer.Option("--keep-existing", help="Add to the PMUs in the site's point list.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Place PMUs so that they cut the feeder into the shortest pieces."""
    from voltloop.planning.pmu_placement import place_pmus
    from voltloop.site import load_site

    loaded = load_site(site)
    placements = place_pmus(loaded.feeder, count, existing=loaded.points if keep_existing else ())
    best = placements[-1]
    if best.method == "greedy":
        warn("The feeder has a loop, so only the greedy placement is given.")
    if len(best.buses) < count:
        warn(f"Placed {len(best.buses)} of {count}: no further PMU would cut the feeder.")
    if as_json:
        each = {p.method: {"buses": p.buses, "diameter": p.diameter} for p in placements}
        print_json(asdict(best) | each)
        return
    table = Table("Method", "Diameter", "Buses", box=None)
    for placement in placements:
        table.add_row(placement.method, str(placement.diameter), _listed(placement.buses))
    results.print(table)
    if best.kept:
        results.print(f"Kept: {_listed(best.kept)}")
    results.print("The diameter is the most lines across any piece between PMUs.")


def _listed(buses: tuple[str, ...]) -> str:
    return printable(", ".join(buses)) or "none"
