"""The base of every part of site.yaml."""

import re
from collections.abc import Iterator
from typing import Any, Literal, get_args, get_origin
from unicodedata import normalize

from pydantic import BaseModel, ConfigDict, model_validator

__all__ = ["Section"]


class Section(BaseModel):
    """A group of settings. The docstring under each field is its line in the manual."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )

    @model_validator(mode="before")
    @classmethod
    def _as_people_type(cls, given: Any) -> Any:
        """Letter case and hyphens do not matter in keys or choices, and a section may be empty."""
        if not isinstance(given, dict):
            return {} if given is None else given
        keys = {key_name(str(key)): value for key, value in given.items()}
        for key, value in keys.items():
            if isinstance(value, str) and key in cls.model_fields:
                choices = {key_name(c): c for c in choices_of(cls.model_fields[key].annotation)}
                keys[key] = choices.get(key_name(value), value)
        return keys


def key_name(typed: str) -> str:
    return re.sub(r"[\s-]+", "_", normalize("NFKC", typed).strip().lower())


def choices_of(annotation: Any) -> Iterator[str]:
    """The words that a setting may be."""
    for part in get_args(annotation):
        if get_origin(annotation) is Literal:
            yield str(part)
        else:
            yield from choices_of(part)
