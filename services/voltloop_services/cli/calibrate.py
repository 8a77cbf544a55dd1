"""`voltloop calibrate`: a point's calibration polynomial, from reference samples."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.table import Table

from voltloop.errors import InputError, did_you_mean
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
    from voltloop.learning import Calibration
    from voltloop.site import Point, Site

__all__ = ["command"]

SAMPLES_HELP = "Columns `reading`, as the meter sends it, and `reference`, in the point's unit."
DEGREE_HELP = "Of the polynomial. By default the lowest that no higher one clearly beats."


@reads_tables
def command(
    site: SiteArgument,
    point: Annotated[str, typer.Argument(metavar="POINT", help="A name in the point list.")],
    samples: Annotated[Path, typer.Argument(metavar="SAMPLES.csv", help=SAMPLES_HELP)],
    tables: TableChoices,
    degree: Annotated[int | None, typer.Option(min=1, max=3, help=DEGREE_HELP)] = None,
    as_json: JsonOption = False,
) -> None:
    """Fit a point's calibration polynomial to a reference instrument's samples."""
    from voltloop.learning import fit_calibration
    from voltloop.learning.samples_file import read_samples
    from voltloop.site import load_site

    loaded = load_site(site, tables=tables)
    meter = _point(loaded, point)
    readings, references, skipped = read_samples(samples, loaded.settings.tables)
    if skipped:
        cause = "is a total or lacks a number, and is left out"
        warn(f"{samples}, row {skipped[0]}: {cause} ({len(skipped)} in all).")
    try:
        fitted = fit_calibration(readings * meter.scale, references, degree=degree)
    except InputError as error:
        raise InputError(str(samples), error.faults[0].cause, error.faults[0].fix) from None
    if not fitted.monotonic:
        warn("The polynomial turns back within the samples' range. Check them, or lower --degree.")
    if fitted.error_after > 2 * (sigma := float(meter.sigma_at(references).mean())):
        warn(f"The error that is left is more than twice the point's sigma of {sigma:.3g}.")
    cell = " ".join(f"{coefficient:.10g}" for coefficient in fitted.coefficients)
    if as_json:
        about = {"point": meter.name, "unit": meter.unit, "calibration": cell}
        print_json(
            about | {"degree": fitted.degree, "error_after": fitted.error_after} | asdict(fitted)
        )
    else:
        _show(fitted, meter, cell, loaded.settings.points)


def _point(site: "Site", name: str) -> "Point":
    if (index := site.point_index.get(name.strip().lower())) is None:
        fix = did_you_mean(name, site.point_index, "Name a point of its first column.")
        raise InputError(name, f"is not in {site.settings.points}.", fix)
    if site.points[index].is_position:
        raise InputError(name, "is a position, which has no calibration.", "Name a measured value.")
    return site.points[index]


def _show(fitted: "Calibration", point: "Point", cell: str, points_file: str) -> None:
    table = Table("Degree", f"RMS error, {point.unit}", "", box=None)
    table.add_row("none", f"{fitted.error_before:.4g}")
    for degree, error in fitted.error_by_degree.items():
        table.add_row(str(degree), f"{error:.4g}", "chosen" if degree == fitted.degree else "")
    results.print(table)
    span = f"{fitted.lowest:.6g} to {fitted.highest:.6g} {point.unit}"
    results.print(f"From {fitted.samples} samples, {span}, each left out of its own fit.")
    where = f"In {points_file}, put this in the `calibration` column of {point.name}:"
    results.print(printable(where), soft_wrap=True)
    results.print(cell, soft_wrap=True)
