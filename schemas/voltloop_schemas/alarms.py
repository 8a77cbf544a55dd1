"""What needs a person's attention."""

from typing import Literal

from voltloop_schemas.message import Message

__all__ = ["Alarm", "Severity"]

Severity = Literal["info", "warning", "critical"]


class Alarm(Message):
    """A condition that began or ended. Service, code and subject together identify it."""

    service: str
    """The service that noticed, such as `refiner`."""
    code: str
    """The kind of condition, such as `estimate-stale`. Codes are stable; texts are not."""
    subject: str = ""
    """The point, node or device concerned. Empty for the whole feeder."""
    severity: Severity = "warning"
    text: str
    """What is wrong and what to do, for a person."""
    state: Literal["raised", "cleared"] = "raised"
