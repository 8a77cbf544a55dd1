"""`voltloop schedule`: taps, capacitors and Vars for one day of a forecast."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from voltloop.errors import InputError
from voltloop.scheduling import DaySchedule
from voltloop.scheduling.day_ahead import DayProblem
from voltloop.scheduling.spread import MAX_DRAWS, monte_carlo
from voltloop.site import load_site, read_profile
from voltloop.site.settings.scheduling import SchedulingMethod
from voltloop_services.cli.output import (
    EXIT_NOT_SOLVED,
    JsonOption,
    SiteArgument,
    messages,
    print_csv,
    print_json,
    warn,
    write_file,
)
from voltloop_services.cli.table_options import TableChoices, reads_tables

__all__: list[str] = []

COLUMNS = ("time", "device", "setting", "value")


@reads_tables
def command(
    site: SiteArgument,
    forecast: Annotated[
        Path, typer.Argument(metavar="FORECAST.csv", help="Columns time, load and sun.")
    ],
    tables: TableChoices,
    max_tap_steps: Annotated[
        int | None, typer.Option(min=0, max=1000, help="For each regulator. Default: the site's.")
    ] = None,
    max_capacitor_switchings: Annotated[
        int | None, typer.Option(min=0, max=1000, help="For each capacitor. Default: the site's.")
    ] = None,
    start: Annotated[
        list[str] | None,
        typer.Option(
            metavar="DEVICE=POSITION",
            help="Where a device stands before the first slot; the others then stand as in the "
            "model, and the first move counts. Repeat it for more devices.",
        ),
    ] = None,
    method: Annotated[
        SchedulingMethod, typer.Option(help="The dynamic program, or a direct search.")
    ] = "dynamic",
    time_limit: Annotated[
        float, typer.Option(min=0, metavar="SECONDS", help="Ends a direct search.")
    ] = 120.0,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Write a page about the plan.")
    ] = None,
    draws: Annotated[
        int, typer.Option(min=1, max=MAX_DRAWS, help="Days of forecast errors in the report.")
    ] = 200,
    seed: Annotated[int, typer.Option(min=0, help="For the draws and the direct searches.")] = 0,
    as_json: JsonOption = False,
) -> None:
    """Schedule a day's taps, capacitors and Vars. Exits with 3 if the limits cannot be held."""
    if report and (report.is_dir() or not report.parent.is_dir()):
        raise InputError(str(report), "cannot be written.", "Name a file in a folder that exists.")
    budgets = {"max_tap_steps": max_tap_steps, "max_capacitor_switchings": max_capacitor_switchings}
    given = {key: most for key, most in budgets.items() if most is not None}
    loaded = load_site(site, tables=tables).with_settings(scheduling=given)
    profile = read_profile(forecast, loaded)
    for warning in (*loaded.warnings, *loaded.feeder.warnings, *profile.warnings):
        warn(warning)
    positions = dict(map(_position, start)) if start else None
    problem = DayProblem(loaded, profile, positions, name=str(forecast))
    schedule, flows = problem.solve(method, seed=seed, time_limit_s=time_limit)

    rows = [(time.isoformat(), *rest) for time, *rest in schedule.rows()]
    if as_json:
        print_json(
            _summary(schedule, method)
            | {"schedule": [dict(zip(COLUMNS, row, strict=True)) for row in rows]}
        )
    else:
        print_csv(COLUMNS, rows)
        messages.print(_one_line(schedule), soft_wrap=True)
    for warning in schedule.warnings:
        warn(warning)
    if report:
        from voltloop_services.web.schedule_report import schedule_report

        spreads = monte_carlo(problem.objective, flows, draws=draws, seed=seed)
        curve = problem.cost_against_budget()
        write_file(report, schedule_report(loaded, problem.means, schedule, curve, spreads))
    if schedule.violations:
        raise typer.Exit(EXIT_NOT_SOLVED)


def _position(text: str) -> tuple[str, float]:
    device, _, value = text.partition("=")
    try:
        return device.strip(), float(value)
    except ValueError:
        fix = "Write it as in --start transformer.reg1a=4."
        raise InputError(f"--start {text}", "is not a device and a position.", fix) from None


def _one_line(schedule: DaySchedule) -> str:
    return (
        f"{schedule.hours.sum():g} h: {schedule.tap_steps} tap steps, "
        f"{schedule.capacitor_switchings} capacitor switchings, "
        f"{schedule.losses_kwh:,.1f} kWh lost, "
        f"{schedule.v_min_pu.min():.4f} to {schedule.v_max_pu.max():.4f} pu by AC power flow."
    )


def _summary(schedule: DaySchedule, method: str) -> dict[str, Any]:
    by_slot = zip(
        schedule.slots, schedule.v_min_pu, schedule.v_max_pu, schedule.losses_kw, strict=True
    )
    return {
        "status": "infeasible" if schedule.violations else "feasible",
        "method": method,
        "exact": schedule.exact,
        "cost": schedule.cost,
        "losses_kwh": schedule.losses_kwh,
        "tap_steps": schedule.tap_steps,
        "capacitor_switchings": schedule.capacitor_switchings,
        "operations": schedule.operations,
        "budgets": schedule.budgets,
        "violations": [asdict(v) | {"slot": v.slot.isoformat()} for v in schedule.violations],
        "warnings": schedule.warnings,
        "slots": [
            {"time": time.isoformat(), "v_min_pu": low, "v_max_pu": high, "losses_kw": losses}
            for time, low, high, losses in by_slot
        ],
    }
