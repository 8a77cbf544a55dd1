"""HTML documents from templates. A name from a user's file stays text in all of them."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

__all__: list[str] = []

STATIC = Path(__file__).with_name("static")
PLOTLY = "plotly.min.js"


def asset_path(name: str) -> Path:
    """A style sheet or script of ours, or the charting library in the installed plotly."""
    if name != PLOTLY:
        return STATIC / name
    plotly = find_spec("plotly")
    assert plotly is not None
    assert plotly.origin is not None
    return Path(plotly.origin).with_name("package_data") / PLOTLY


def render(template: str, *, standalone: bool, **values: object) -> str:
    """A document. A `standalone` one holds its styles and scripts, and so needs no server."""
    return _environment().get_template(template).render(standalone=standalone, **values)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.globals["inline"] = lambda name: Markup(asset_path(name).read_text("utf-8"))
    return environment
