"""`voltloop plan`: studies of where to put new equipment."""

import typer

from voltloop_services.cli import plan_pmus, plan_pv

__all__ = ["command"]

command = typer.Typer(no_args_is_help=True, help="Find where to put PMUs, or a PV plant.")
command.command("pmus")(plan_pmus.command)
command.command("pv")(plan_pv.command)
