"""A report as one HTML file that works offline: headline figures, then charts and tables."""

import html
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from voltloop_services.web.documents import render

__all__ = ["Chart", "Headline", "Table", "render_report"]


@dataclass(frozen=True)
class Headline:
    """One of the few figures at the top."""

    label: str
    value: str
    note: str = ""


@dataclass(frozen=True)
class Chart:
    """Plotly traces and layout, as plain data. Arrays and times may be left as they are.

    A time is shown on its own clock. All text is escaped, but for `hovertemplate`.
    """

    title: str
    traces: Sequence[Mapping[str, Any]]
    layout: Mapping[str, Any] = field(default_factory=dict)
    note: str = ""
    wide: bool = False  # the page's whole width, not half
    height_px: int = 300


@dataclass(frozen=True)
class Table:
    """Cells are shown as given. The first column is set to the left and the rest to the right."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    note: str = ""
    wide: bool = False


def render_report(
    title: str,
    subtitle: str,
    blocks: Sequence[Chart | Table],
    *,
    headlines: Sequence[Headline] = (),
) -> str:
    """The HTML of a report."""
    figures = [
        _chart_data({"traces": block.traces, "layout": block.layout})
        for block in blocks
        if isinstance(block, Chart)
    ]
    return render(
        "report.html",
        standalone=True,
        title=title,
        subtitle=subtitle,
        headlines=headlines,
        blocks=blocks,
        figures=figures,
    )


def _chart_data(value: Any) -> Any:
    """Strict JSON in which no text is markup to Plotly, which obeys tags such as `<a>`."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {k: item if k == "hovertemplate" else _chart_data(item) for k, item in value.items()}
    if isinstance(value, str):
        return html.escape(value, quote=False)
    if isinstance(value, Sequence):
        return [_chart_data(item) for item in value]
    if isinstance(value, datetime):
        return value.replace(tzinfo=None).isoformat()
    return None if isinstance(value, float) and not math.isfinite(value) else value
