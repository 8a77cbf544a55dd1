"""How `demo` and `simulate` end: a short table, or the same as JSON."""

from collections.abc import Mapping
from dataclasses import asdict

from rich import box
from rich.table import Table

from voltloop.simulation import Score
from voltloop.site import Site
from voltloop_services.cli.output import print_json, results
from voltloop_services.closed_loop.summary import RUN_NOTES, RUN_TITLES, accuracy, score_rows

__all__: list[str] = []


def print_scores(site: Site, scores: Mapping[str, Score], steps: str, *, as_json: bool) -> None:
    if as_json:
        runs = {name: asdict(score) for name, score in scores.items()}
        for name in runs.keys() - {"voltloop"}:
            del runs[name]["v_rmse_pu"], runs[name]["coverage_95"]
        print_json({"runs": runs})
        return
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    table.add_column("")
    for name in scores:
        table.add_column(RUN_TITLES[name], justify="right", style="bold" * (name == "voltloop"))
    for row in score_rows(scores):
        table.add_row(*row)
    limits = f"{site.settings.v_min_pu:g} to {site.settings.v_max_pu:g} pu"
    results.print(f"{site.name}: {steps}, limits {limits}\n")
    results.print(table)
    results.print()
    for name in scores:
        results.print(f"{RUN_TITLES[name]}: {RUN_NOTES[name]}", style="dim")
    results.print(
        "A node-minute is one phase of one bus outside the limits for a minute.", style="dim"
    )
    if "voltloop" in scores:
        results.print(f"\n{accuracy(scores['voltloop'])}")
