"""What the refiner knows of a feeder."""

from voltloop_schemas.message import Message

__all__ = ["Estimate"]


class Estimate(Message):
    """The state of the whole feeder at the frame of `time`."""
