"""`voltloop plan pv`: where to put a PV plant."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.table import Table

from voltloop.planning.siting import MAX_DRAWS, BusScore, PvSiting, rank_pv_buses
from voltloop.site import load_site, read_profile
from voltloop_services.cli.output import (
    JsonOption,
    SiteArgument,
    print_json,
    printable,
    progress,
    results,
    warn,
    write_file,
)
from voltloop_services.cli.table_options import TableChoices, reads_tables
from voltloop_services.web.siting_report import HEADER, method_note, ranking_rows, siting_report

__all__: list[str] = []


@reads_tables
def command(
    site: SiteArgument,
    tables: TableChoices,
    kw: Annotated[float, typer.Option(help="The plant's peak power.")],
    history: Annotated[
        Path, typer.Option(metavar="FILE", help="Columns time, load and sun, best for a year.")
    ],
    bus: Annotated[
        list[str] | None,
        typer.Option(help="A candidate; repeat it for more. Default: every three-phase bus."),
    ] = None,
    any_phases: Annotated[
        bool, typer.Option("--any-phases", help="Try buses with one or two phases too.")
    ] = False,
    draws: Annotated[
        int, typer.Option(min=1, max=MAX_DRAWS, help="For each time of day.")
    ] = 10_000,
    voltage_weight: Annotated[
        float, typer.Option(min=0, max=1, help="Of voltage deviation. Losses get the rest.")
    ] = 0.5,
    hold_taps: Annotated[
        bool,
        typer.Option(
            "--hold-taps", help="Keep regulators and capacitors as the model has them at any load."
        ),
    ] = False,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Write a page about the ranking.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="For the draws.")] = 0,
    as_json: JsonOption = False,
) -> None:
    """Rank buses for a new PV plant, by voltage deviation and losses over a history."""
    loaded = load_site(site, tables=tables)
    profile = read_profile(history, loaded)
    with progress("Solving power flows") as advance:
        siting = rank_pv_buses(
            loaded,
            profile,
            kw,
            buses=bus,
            any_phases=any_phases,
            draws=draws,
            voltage_weight=voltage_weight,
            hold_taps=hold_taps,
            seed=seed,
            progress=advance,
        )
    for warning in (*loaded.warnings, *loaded.feeder.warnings, *profile.warnings, *siting.warnings):
        warn(warning)
    if siting.overloaded:
        warn(f"The feeder cannot carry the plant at: {', '.join(siting.overloaded)}.")
    if as_json:
        print_json(_summary(siting, kw))
    else:
        table = Table(*HEADER, box=None)
        for row in ranking_rows(siting):
            table.add_row(*map(printable, row))
        results.print(table)
        results.print(method_note(siting))
    if report:
        write_file(report, siting_report(loaded, profile, kw, siting))


def _summary(siting: PvSiting, kw: float) -> dict[str, Any]:
    def figures(score: BusScore) -> dict[str, Any]:
        return {key: value for key, value in asdict(score).items() if key != "violation_by_time"}

    return {
        "kw": kw,
        "ranking": [figures(score) for score in siting.ranking],
        "without_plant": figures(siting.without_plant) | {"bus": None},
        "overloaded": siting.overloaded,
        "times_of_day": len(siting.times_of_day),
        "draws": siting.draws,
        "interpolation_error": {
            "voltage_pu": siting.voltage_error_pu,
            "losses_kw": siting.losses_error_kw,
        },
    }
