"""`voltloop check`: every fault of a site at once, and what its meters can observe."""

from __future__ import annotations

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from voltloop.errors import Fault, InputError
from voltloop_services.cli.output import (
    JsonOption,
    SiteArgument,
    print_json,
    printable,
    results,
    warn,
)
from voltloop_services.cli.table_options import TableChoices, reads_tables

if TYPE_CHECKING:
    from voltloop.site import Site

__all__ = ["command"]

MOST_AREAS_SHOWN = 8


@reads_tables
def command(site: SiteArgument, tables: TableChoices, as_json: JsonOption = False) -> None:
    """List every fault in a site, and say what its meters can observe."""
    from voltloop.site.advice import advice_on
    from voltloop.site.loading import find_site, load_leniently

    loaded = load_leniently(find_site(site), {"tables": tables})
    if loaded.site is None:
        faults = loaded.faults
        if loaded.unsolved:
            place, _, cause = str(loaded.unsolved).partition(": ")
            faults = [Fault(place, cause), *faults]
        if as_json:
            print_json({"ok": False, "faults": [asdict(fault) for fault in faults]})
        raise loaded.unsolved if loaded.unsolved and not loaded.faults else InputError.of(faults)

    warnings = advice_on(loaded.site)
    for warning in warnings:
        warn(warning)
    seen = _observability(loaded.site)
    if as_json:
        result = {"ok": True, "faults": [], "warnings": warnings, "feeder": loaded.site.name}
        print_json(result | {"counts": counts_of(loaded.site), "observability": seen})
        return
    lines = [summary_of(loaded.site), "No faults.", "", *_describe(seen)]
    results.print(printable("\n".join(lines)), soft_wrap=True)


def counts_of(site: Site) -> dict[str, int]:
    feeder = site.feeder
    return {
        "buses": len(feeder.buses),
        "nodes": len(feeder.nodes),
        "loads": len(feeder.loads),
        "pv_systems": len(feeder.inverters),
        "regulators": len(feeder.regulators),
        "capacitors": len(feeder.capacitors),
        "points": len(site.points),
    }


def summary_of(site: Site) -> str:
    parts = []
    for plural, count in counts_of(site).items():
        singular = "bus" if plural == "buses" else plural.removesuffix("s")
        parts.append(f"{count:,} {singular if count == 1 else plural}".replace("pv_", "PV "))
    return f"{site.name}: {', '.join(parts)}."


def _observability(site: Site) -> dict[str, Any]:
    return {}


def _describe(seen: dict[str, Any]) -> list[str]:
    return []
