"""Builds the chart's Grafana dashboards: `python -m tools.dashboards`."""

import json
from pathlib import Path

from grafana_foundation_sdk.builders.dashboard import Dashboard
from grafana_foundation_sdk.cog.encoder import JSONEncoder

from tools.dashboards.feeder import feeder_dashboard
from tools.dashboards.pipeline import pipeline_dashboard

FOLDER = Path(__file__).resolve().parents[2] / "helm" / "voltloop" / "dashboards"


def dashboard_files() -> dict[Path, str]:
    """What each dashboard's file should hold."""
    return {
        FOLDER / "feeder.json": _text(feeder_dashboard()),
        FOLDER / "pipeline.json": _text(pipeline_dashboard()),
    }


def _text(builder: Dashboard) -> str:
    dashboard = builder.build()
    # The builder leaves panels unnumbered, and hides links in a menu.
    for number, panel in enumerate(dashboard.panels, start=1):
        panel.id_val = number
    for link in dashboard.links:
        link.placement = None
    return json.dumps(dashboard, cls=JSONEncoder, indent=1, sort_keys=True) + "\n"
