"""The study's results as Markdown."""

from collections.abc import Iterable, Sequence

import pandas as pd

from benchmarks.study.trials import VARIANTS

GIVEN_DAY = "day_cloudy.csv"
SUMMED = ["violation_node_minutes", "tap_steps", "losses_kwh", "curtailed_kwh", "available_kwh"]
HEADER = ["Violation node-minutes", "Tap steps", "Losses, kWh", "Curtailed", "Coverage"]


def totals(trials: pd.DataFrame) -> pd.DataFrame:
    """A row for each variant, over all its days."""
    by_variant = trials.groupby("variant")
    summed = by_variant[SUMMED].sum().assign(coverage_95=by_variant["coverage_95"].mean())
    return summed.loc[[name for name in VARIANTS if name in summed.index]]


def cells(row: pd.Series) -> list[str]:
    return [
        f"{row.violation_node_minutes:,.0f}",
        f"{row.tap_steps:,.0f}",
        f"{row.losses_kwh:,.0f}",
        f"{row.curtailed_kwh / row.available_kwh:.2%}",
        "" if pd.isna(row.coverage_95) else f"{row.coverage_95:.1%}",
    ]


def runs_table(trials: pd.DataFrame) -> str:
    rows = [
        [feeder, str(of_feeder.day.nunique()), name, *cells(row)]
        for feeder, of_feeder in trials.groupby("feeder", sort=False)
        for name, row in totals(of_feeder).iterrows()
    ]
    return markdown(["Feeder", "Days", "Run", *HEADER], rows)


def days_table(trials: pd.DataFrame) -> str:
    rows = [[trial.day, trial.variant, *cells(trial)] for _, trial in trials.iterrows()]
    return markdown(["Day", "Run", *HEADER], rows)


def targets_table(trials: pd.DataFrame) -> str:
    rows = []
    for feeder, of_feeder in trials.groupby("feeder", sort=False):
        if feeder == "ieee34":
            rows += _all_targets("ieee34, all days", totals(of_feeder))
            if len(given := of_feeder[of_feeder.day == GIVEN_DAY]):
                rows += _all_targets(f"ieee34, {GIVEN_DAY}", totals(given))
        else:
            rows += [_share(feeder, totals(of_feeder), k, 1.0) for k in (0, 1)]
    return markdown(["Case", "Measure", "Target", "Measured", "Met"], rows)


def outages_table(trials: pd.DataFrame) -> str:
    local = trials[trials.variant == "local"].set_index("day")[SUMMED[:2]]
    rows = []
    for name, row in totals(trials).iterrows():
        own = trials[trials.variant == name].set_index("day")[SUMMED[:2]]
        worse = (own > local.loc[own.index]).any(axis=1).sum()
        rows.append([name, *cells(row), f"{worse} of {len(own)}"])
    return markdown(["Run", *HEADER, "Days worse than local"], rows)


def _all_targets(case: str, total: pd.DataFrame) -> list[list[str]]:
    ours = total.loc["voltloop"]
    curtailed, coverage = ours.curtailed_kwh / ours.available_kwh, ours.coverage_95
    return [
        *(_share(case, total, k, most) for k, most in enumerate((0.25, 0.25, 1.10))),
        [case, "Curtailed", "at most 2%", f"{curtailed:.2%}", _met(curtailed <= 0.02)],
        [case, "Coverage", "92-98%", f"{coverage:.1%}", _met(0.92 <= coverage <= 0.98)],
    ]


def _share(case: str, total: pd.DataFrame, measure: int, most: float) -> list[str]:
    ours, theirs = total.loc[["voltloop", "ieee1547"], SUMMED[measure]]
    measured = f"{ours / theirs:.1%}" if theirs else f"{ours:,.0f} against 0"
    target = f"at most {most:.0%} of ieee1547"
    return [case, HEADER[measure].partition(",")[0], target, measured, _met(ours <= most * theirs)]


def _met(holds: bool) -> str:
    return "yes" if holds else "**no**"


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) + "\n"
