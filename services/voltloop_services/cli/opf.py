"""`voltloop opf`: one optimal power flow, for a site or a MATPOWER case."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer
from rich.table import Table

from voltloop.errors import InputError
from voltloop_services.cli.output import (
    EXIT_NOT_SOLVED,
    JsonOption,
    print_json,
    printable,
    results,
    warn,
)

if TYPE_CHECKING:
    from voltloop.dispatch import Bound, CaseResult, OpfResult, SiteResult

__all__: list[str] = []

MOST_ROWS = 10
SITE = "For a site"


def command(
    source: Annotated[
        str, typer.Argument(metavar="SITE|CASE.m", help="A site, or a MATPOWER case file.")
    ],
    method: Annotated[
        Literal["fpp-sca", "reference", "chance-constrained"] | None,
        typer.Option(help="By default site.yaml's, or fpp-sca. The reference is for small cases."),
    ] = None,
    bound: Annotated[
        bool, typer.Option("--bound", help="Add the semidefinite relaxation of a small case.")
    ] = False,
    seed: Annotated[int, typer.Option(min=0, help="Decides the random restarts.")] = 0,
    load: Annotated[
        float | None, typer.Option(help="Multiple of each load's rating.", rich_help_panel=SITE)
    ] = None,
    sun: Annotated[
        float | None, typer.Option(help="Multiple of each PV's Pmpp.", rich_help_panel=SITE)
    ] = None,
    sigma_pu: Annotated[
        float | None, typer.Option(help="Uncertainty of every voltage.", rich_help_panel=SITE)
    ] = None,
    margin: Annotated[
        Literal["sigma", "theorem", "none"] | None,
        typer.Option(help="How that uncertainty narrows the limits.", rich_help_panel=SITE),
    ] = None,
    position: Annotated[
        list[str] | None,
        typer.Option(
            metavar="DEVICE=N",
            help="A regulator's tap, or 0 or 1 to open or close a line or capacitor. May repeat.",
            rich_help_panel=SITE,
        ),
    ] = None,
    move_taps: Annotated[
        bool, typer.Option("--move-taps", help="Optimise the taps too.", rich_help_panel=SITE)
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Find the cheapest setpoints that meet every limit, or the limits that cannot be met."""
    from voltloop.dispatch import solve_case_opf, solve_site_opf
    from voltloop.site import load_site

    result: CaseResult | SiteResult
    suffix = Path(source).suffix.lower()
    if suffix in (".m", ".mat") and not Path(source).is_dir():
        site_only = (load, sun, sigma_pu, margin, position or None, move_taps or None)
        if any(value is not None for value in site_only):
            names = "--load, --sun, --sigma-pu, --margin, --position and --move-taps"
            raise InputError(source, f"is a case file, and {names} are for a site.", "Omit them.")
        result = solve_case_opf(source, method=method or "fpp-sca", bound=bound, seed=seed)
    else:
        site = load_site(source)
        for warning in site.feeder.warnings:
            warn(warning)
        result = solve_site_opf(
            site,
            load=load,
            sun=sun,
            sigma_pu=sigma_pu,
            positions=dict(map(_position, position or ())),
            method=method,
            margin=margin,
            move_taps=move_taps,
            bound=bound,
            seed=seed,
        )
    if result.not_served:
        total_kw = sum(lost.p_kw for lost in result.not_served)
        warn(f"{total_kw:,.1f} kW of load has no path to a source, and is not served.")
    if as_json:
        print_json(asdict(result))
    else:
        _show(result)
    if result.status != "optimal":
        raise typer.Exit(EXIT_NOT_SOLVED)


def _position(text: str) -> tuple[str, int]:
    device, _, value = text.rpartition("=")
    try:
        return device.strip(), int(value)
    except ValueError:
        fix = "Write, for example, transformer.reg1a=-3 or line.sw2=0."
        raise InputError("--position", f"{text} is not a device and a whole number.", fix) from None


def _show(result: "CaseResult | SiteResult") -> None:
    from voltloop.dispatch import CaseResult

    results.print(
        f"{result.status.capitalize()}: cost {result.cost:,.2f} an hour, by {result.method} "
        f"in {result.iterations} iterations.\n"
        f"Largest mismatch {result.max_mismatch_pu:.1e} pu, "
        f"largest violation {result.max_violation_pu:.1e} pu."
    )
    if result.bound:
        results.print(_bound_text(result.bound))
    _show_troubles(result)
    if isinstance(result, CaseResult):
        v_pu = [bus.v_pu for bus in result.buses if bus.v_pu]
        results.print(f"\nVoltages from {min(v_pu):.4f} to {max(v_pu):.4f} pu.")
        rows = [(f"{k}", f"{g.bus}", g.p_mw, g.q_mvar) for k, g in enumerate(result.generators, 1)]
        _show_table(("Generator", "Bus", "MW", "Mvar"), rows)
        return
    results.print(
        f"\nVoltages from {result.v_min_pu:.4f} to {result.v_max_pu:.4f} pu. "
        f"Curtailed {result.curtailed_kw:,.1f} kW, losses {result.losses_kw:,.1f} kW."
    )
    units = (*result.inverters, *result.generators)
    rows_of_units = [(unit.device, unit.available_kw, unit.p_kw, unit.q_kvar) for unit in units]
    _show_table(("Device", "Available kW", "kW", "kvar"), rows_of_units)
    _show_table(("Capacitor", "kvar"), list(result.capacitors_kvar.items()))
    _show_table(("Regulator", "Tap"), [(name, f"{tap:g}") for name, tap in result.taps.items()])


def _show_troubles(result: "OpfResult") -> None:
    culprits = [(c.constraint, c.at, f"{c.amount:.4g} {c.unit}") for c in result.culprits]
    _show_table(("Limit not met", "At", "By"), culprits, MOST_ROWS)
    not_served = [(lost.at, lost.p_kw, lost.q_kvar) for lost in result.not_served]
    _show_table(("Not served", "kW", "kvar"), not_served, MOST_ROWS)
    if result.status != "optimal":
        results.print("\nThe setpoints below are the least violating that were found.")


def _bound_text(bound: "Bound") -> str:
    if bound.cost is None:
        return "Even the semidefinite relaxation is infeasible, which proves that the problem is."
    text = f"The semidefinite relaxation costs {bound.cost:,.2f}"
    if bound.gap is None:
        return f"{text}. It is feasible, so it does not prove that the problem is not."
    if bound.tight:
        return f"{text}. It is tight, so this is a global optimum."
    return f"{text}, {bound.gap:.2%} less. It is not tight, or a cheaper solution exists."


def _show_table(
    header: Sequence[str], rows: Sequence[Sequence[str | float]], most: int | None = None
) -> None:
    if not rows:
        return
    table = Table(box=None, pad_edge=False)
    for title, cell in zip(header, rows[0], strict=True):
        table.add_column(title, justify="left" if isinstance(cell, str) else "right")
    for row in rows[:most]:
        table.add_row(*(printable(c) if isinstance(c, str) else f"{c:z,.2f}" for c in row))
    results.print()
    results.print(table)
    if most and len(rows) > most:
        results.print(f"and {len(rows) - most} more, which --json lists.")
