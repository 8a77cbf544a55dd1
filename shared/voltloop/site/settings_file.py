"""Reading site.yaml."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from ruamel.yaml import YAML

from voltloop.errors import Fault, InputError
from voltloop.site.settings import Settings

__all__: list[str] = []


def read_settings_file(path: Path, changes: Mapping[str, Any]) -> Settings:
    return make_settings(YAML(typ="safe").load(path), changes)


def make_settings(keys: Mapping[str, Any], changes: Mapping[str, Any]) -> Settings:
    try:
        return Settings.model_validate(_merged(keys, changes))
    except ValidationError as error:
        faults = [Fault(".".join(map(str, e["loc"])), e["msg"]) for e in error.errors()]
        raise InputError.of(faults) from None


def _merged(keys: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(keys)
    for key, value in changes.items():
        both = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
        merged[key] = _merged(merged[key], value) if both else value
    return merged
