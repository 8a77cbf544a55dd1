"""What could not be used."""

from typing import Literal

from pydantic import Field

from voltloop_schemas.message import Message

__all__ = ["DeadLetter", "DeadLetterCode"]

DeadLetterCode = Literal[
    "malformed",
    "too-large",
    "unknown-feeder",
    "wrong-key",
    "unknown-point",
    "bad-value",
    "future-time",
    "service-failed",
    "send-rejected",
]


class DeadLetter(Message):
    """A message, or a part of one, that was set aside. `feeder` is empty where it is unknown."""

    service: str
    """The service that set it aside."""
    topic: str
    """Where it came from, without the prefix."""
    code: DeadLetterCode
    cause: str
    """What is wrong and how to mend it, for a person."""
    points: list[str] = Field(default_factory=list)
    """The points that were dropped, where the rest of the reading was used."""
    payload: str = ""
    """The message as it arrived, or the part that was dropped; cut at 64 KiB."""
