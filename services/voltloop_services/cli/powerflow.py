"""`voltloop powerflow`: the voltages of an OpenDSS model, by Voltloop's own power flow."""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from voltloop.errors import SolveError
from voltloop.grid import import_opendss, power_flow
from voltloop.site import example_names, load_site
from voltloop_services.cli.output import JsonOption, print_csv, print_json, warn

__all__: list[str] = []

HEADER = ("node", "v_volts", "v_pu", "angle_deg")


def command(
    model: Annotated[
        Path, typer.Argument(metavar="MODEL.dss", help="The OpenDSS master file, or a site.")
    ],
    as_json: JsonOption = False,
) -> None:
    """Print each node's voltage, with taps and capacitors as the model's controls settle them."""
    is_site = model.is_dir() or model.suffix.lower() == ".yaml" or str(model) in example_names()
    feeder = load_site(model).feeder if is_site else import_opendss(model)
    for warning in feeder.warnings:
        warn(warning)
    flow = power_flow(feeder.network(), feeder.demand_kva, tolerance_pu=1e-10)
    if not flow.converged:
        raise SolveError(
            f"{model}: the power flow does not converge. "
            "Check that loads are in kW, and that the lines can carry them."
        )
    v_pu = np.abs(flow.voltage_pu)
    rows = zip(
        feeder.nodes,
        (v_pu * feeder.base_volts).round(8).tolist(),
        v_pu.round(10).tolist(),
        (np.angle(flow.voltage_pu, deg=True).round(8) + 0.0).tolist(),
        strict=True,
    )
    if as_json:
        print_json(
            {
                "losses_kw": flow.losses_kw,
                "taps": dict(zip(feeder.regulator_index, feeder.positions.taps, strict=True)),
                "opened": sorted(feeder.positions.opened),
                "nodes": [dict(zip(HEADER, row, strict=True)) for row in rows],
            }
        )
    else:
        print_csv(HEADER, rows)
