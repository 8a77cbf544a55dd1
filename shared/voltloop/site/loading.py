"""Finding a site on disk, and loading it with every fault reported at once."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from voltloop.errors import Fault, InputError, SolveError, did_you_mean
from voltloop.grid import Feeder, import_opendss
from voltloop.site.points_file import PointList, read_point_list
from voltloop.site.settings import Settings
from voltloop.site.settings.tables import TableSettings
from voltloop.site.settings_file import SettingsFile
from voltloop.site.site import Site, place_points
from voltloop.user_files import find_file, shown, similar_file

__all__ = ["example_names", "find_site", "load_site", "read_settings"]

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
SITE_FILES = ("site.yaml", "site.yml")


def example_names() -> list[str]:
    """The bundled sites."""
    return sorted((p.parent.name for p in EXAMPLES.glob("*/site.yaml")), key=lambda n: (len(n), n))


def find_site(where: str | Path) -> Path:
    """The site.yaml that a folder, a file or an example's name stands for."""
    path, name = find_file(str(where), Path()), str(where).lower()
    if path and path.suffix.lower() == ".dss" and path.is_file():
        fix = f"Make a site of it with: voltloop init {where} FOLDER"
        raise InputError(str(where), "is a model, not a site.", fix)
    if path and not path.is_dir():
        return path.absolute()
    for inside in SITE_FILES:
        if path and (file := find_file(inside, path)):
            return file.absolute()
    if name in example_names():
        return EXAMPLES / name / "site.yaml"
    if path:
        raise InputError(str(where), "has no site.yaml.", "Write one with voltloop init.")
    fix = f"Give a folder with a site.yaml, or one of {', '.join(example_names())}."
    raise InputError(str(where), "is not a site.", did_you_mean(name, example_names(), fix))


def read_settings(where: str | Path, /, **changes: Any) -> Settings:
    """A site's settings alone, without the cost of its model."""
    return SettingsFile.read(find_site(where)).settings(changes)


def load_site(where: str | Path, /, **changes: Any) -> Site:
    """Load a folder with a site.yaml, that file, or a bundled example.

    `changes` are keys of site.yaml, with a dict for a section. Raises `InputError` with the
    faults of all the site's files, or `SolveError` if OpenDSS cannot solve the model.
    """
    loaded = load_leniently(find_site(where), changes)
    if loaded.site:
        return loaded.site
    if loaded.unsolved and not loaded.faults:
        raise loaded.unsolved
    raise InputError.of(loaded.faults)


@dataclass
class Loaded:
    """A site, or else all that is wrong with it."""

    site: Site | None = None
    faults: list[Fault] = field(default_factory=list)
    unsolved: SolveError | None = None

    @contextmanager
    def gathering(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.faults += error.faults
        except SolveError as error:
            self.unsolved = error


def load_leniently(path: Path, changes: Mapping[str, Any]) -> Loaded:
    """Go on past each fault, as far as what is left allows."""
    loaded, file = Loaded(), SettingsFile(shown(path))
    settings: Settings | None = None
    feeder: Feeder | None = None
    listed = PointList()
    with loaded.gathering():
        file = SettingsFile.read(path)
        settings = file.settings(changes)
    keys = {**file.keys, **changes}

    with loaded.gathering():
        if points_path := _named_file(file, keys, "points", path.parent):
            listed = read_point_list(points_path, _table_settings(settings, keys))
    with loaded.gathering():
        if model_path := _named_file(file, keys, "model", path.parent):
            tapped = [point.at for point in listed.points if point.kind == "tap"]
            feeder = import_opendss(model_path, tapped)

    points, locations, misplaced = (
        place_points(feeder, listed.points, listed.places) if feeder else ((), (), [])
    )
    loaded.faults += sorted(listed.faults + misplaced, key=_row)
    if settings and feeder and not loaded.faults:
        warnings = tuple(listed.warnings)
        loaded.site = Site(settings, feeder, points, locations, path.parent, warnings)
    return loaded


def _named_file(file: SettingsFile, keys: Mapping[str, Any], key: str, folder: Path) -> Path | None:
    written = keys.get(key)
    if not written or not isinstance(written, str):
        return None
    if path := find_file(written, folder):
        return path
    fix = similar_file(folder / written.replace("\\", "/"))
    cause = f"{key} is {written[:200]}, which does not exist (paths start at {file.name})."
    raise InputError(file.place(key), cause, fix)


def _table_settings(settings: Settings | None, keys: Mapping[str, Any]) -> TableSettings:
    with suppress(ValueError):
        return settings.tables if settings else TableSettings.model_validate(keys.get("tables"))
    return TableSettings()


def _row(fault: Fault) -> int:
    match = re.search(r"row (\d+)$", fault.place)
    return int(match[1]) if match else 0
