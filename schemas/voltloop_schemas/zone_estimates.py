"""What a zone estimator knows of its zone."""

from voltloop_schemas.message import Message

__all__ = ["ZoneEstimate"]


class ZoneEstimate(Message):
    """The loads and voltages of one zone at the frame of `time`."""
