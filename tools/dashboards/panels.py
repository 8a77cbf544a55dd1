"""The few kinds of panel that both dashboards are made of."""

from collections.abc import Mapping, Sequence
from string import ascii_uppercase

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, table, timeseries
from grafana_foundation_sdk.models import common as options
from grafana_foundation_sdk.models import dashboard as model
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

SOURCE = options.DataSourceRef(type_val="prometheus", uid="${datasource}")

# Blue and orange stay apart under every common colour blindness.
CALM = "blue"
ATTENTION = "orange"


def page(uid: str, title: str, description: str) -> dashboard.Dashboard:
    """An empty dashboard that links to its sibling and lets the viewer choose a Prometheus."""
    siblings = dashboard.DashboardLink("Voltloop").type(model.DashboardLinkType.DASHBOARDS)
    return (
        dashboard.Dashboard(title)
        .uid(uid)
        .description(description)
        .tags(["voltloop"])
        .time("now-30m", "now")
        .refresh("10s")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .link(siblings.tags(["voltloop"]).keep_time(True))
        .with_variable(
            dashboard.DatasourceVariable("datasource").label("Source").type("prometheus")
        )
    )


def choice(label: str, metric: str) -> dashboard.QueryVariable:
    """A drop-down list of the values that `label` takes on `metric`."""
    return (
        dashboard.QueryVariable(label)
        .label(label.capitalize())
        .datasource(SOURCE)
        .query(f"label_values({metric}, {label})")
        .refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(model.VariableSort.NATURAL_ASC)
    )


def figure(
    title: str,
    description: str,
    query: str,
    *,
    unit: str = "short",
    decimals: int = 0,
    attention_from: float | None = None,
    words: Sequence[str] = (),
) -> stat.Panel:
    """One present value. `words` replace the values 0, 1 and so on."""
    steps = [model.Threshold(color=CALM)]
    if attention_from is not None:
        steps.append(model.Threshold(value=attention_from, color=ATTENTION))
    panel = (
        stat.Panel()
        .title(title)
        .description(description)
        .datasource(SOURCE)
        .with_target(_target(query).instant())
        .unit(unit)
        .decimals(decimals)
        .thresholds(dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(steps))
        .graph_mode(options.BigValueGraphMode.NONE)
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .span(4)
        .height(4)
    )
    results = {str(value): model.ValueMappingResult(text=word) for value, word in enumerate(words)}
    return panel.mappings([model.ValueMap(options=results)]) if words else panel


def chart(
    title: str,
    description: str,
    queries: Mapping[str, str],
    *,
    unit: str = "short",
    span: int = 8,
    stepped: bool = False,
    dashed: str = "",
) -> timeseries.Panel:
    """Lines over time. `queries` are by legend; legends that match `dashed` are references."""
    interpolation = options.LineInterpolation
    panel = (
        timeseries.Panel()
        .title(title)
        .description(description)
        .datasource(SOURCE)
        .unit(unit)
        .line_width(2)
        .line_interpolation(interpolation.STEP_AFTER if stepped else interpolation.LINEAR)
        .show_points(options.VisibilityMode.NEVER)
        .legend(common.VizLegendOptions().show_legend(True))
        .tooltip(common.VizTooltipOptions().mode(options.TooltipDisplayMode.MULTI))
        .span(span)
        .height(8)
    )
    for name, (legend, query) in zip(ascii_uppercase, queries.items(), strict=False):
        panel.with_target(_target(query, name).legend_format(legend).range())
    if dashed:
        dashes = model.DynamicConfigValue("custom.lineStyle", {"fill": "dash", "dash": [8, 8]})
        panel.override_by_regexp(f"/{dashed}/", [dashes])
    return panel


def listing(title: str, description: str, query: str, *, empty: str) -> table.Panel:
    """The labels of each series that exists now, as rows."""
    labels_only = {"excludeByName": {"Time": True, "Value": True}}
    return (
        table.Panel()
        .title(title)
        .description(description)
        .datasource(SOURCE)
        .with_target(_target(query).instant().format(PromQueryFormat.TABLE))
        .with_transformation(model.DataTransformerConfig(id_val="organize", options=labels_only))
        .no_value(empty)
        .span(8)
        .height(8)
    )


def _target(query: str, name: str = "A") -> prometheus.Dataquery:
    return prometheus.Dataquery().datasource(SOURCE).expr(query).ref_id(name)
