"""What every message has in common."""

from typing import Annotated

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, field_validator

__all__ = ["MAX_MESSAGE_BYTES", "SCHEMA_VERSION", "Message", "Part"]

SCHEMA_VERSION = 1
MAX_MESSAGE_BYTES = 8 * 2**20


class Part(BaseModel):
    """A message, or a record inside one. Readers ignore keys that they do not know."""

    model_config = ConfigDict(
        extra="ignore",
        frozen=True,
        serialize_by_alias=True,
        validate_by_name=True,
        use_attribute_docstrings=True,
    )


class Message(Part):
    """One record on a topic."""

    schema_version: Annotated[int, Field(alias="schema", ge=1)] = SCHEMA_VERSION
    """Version of the format. It rises only when older readers would misread a message."""
    feeder: Annotated[str, Field(max_length=200)]
    """The feeder's id in site.yaml, which is also the record's key."""
    time: AwareDatetime
    """The moment on the feeder that the message is about, not when it was sent."""

    @field_validator("schema_version")
    @classmethod
    def _refuse_newer(cls, version: int) -> int:
        if version > SCHEMA_VERSION:
            raise ValueError(f"this Voltloop reads schema {SCHEMA_VERSION} only; upgrade it")
        return version

    def to_json(self) -> bytes:
        """The message as it travels."""
        return self.__pydantic_serializer__.to_json(self, by_alias=True)
