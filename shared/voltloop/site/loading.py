"""Finding a site on disk, and loading it."""

from pathlib import Path
from typing import Any

from voltloop.errors import InputError, did_you_mean
from voltloop.grid import import_opendss
from voltloop.site.points_file import read_points
from voltloop.site.settings import Settings
from voltloop.site.settings_file import read_settings_file
from voltloop.site.site import Site

__all__ = ["example_names", "find_site", "load_site", "read_settings"]

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"


def example_names() -> list[str]:
    """The bundled sites."""
    return sorted((p.parent.name for p in EXAMPLES.glob("*/site.yaml")), key=lambda n: (len(n), n))


def find_site(where: str | Path) -> Path:
    """The site.yaml that a folder, a file or an example's name stands for."""
    path = Path(where)
    for candidate in (path, path / "site.yaml", EXAMPLES / str(where).lower() / "site.yaml"):
        if candidate.is_file():
            return candidate.absolute()
    raise InputError(str(where), "is not a site.", did_you_mean(str(where), example_names()))


def read_settings(where: str | Path, /, **changes: Any) -> Settings:
    """A site's settings alone, without the cost of its model."""
    return read_settings_file(find_site(where), changes)


def load_site(where: str | Path, /, **changes: Any) -> Site:
    """Load a folder with a site.yaml, that file, or a bundled example."""
    path = find_site(where)
    settings = read_settings_file(path, changes)
    points = read_points(path.parent / settings.points)
    tapped = [point.at for point in points if point.kind == "tap"]
    feeder = import_opendss(path.parent / settings.model, tapped)
    return Site(settings, feeder, (), (), path.parent).with_points(points)
