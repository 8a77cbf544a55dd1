"""Forecasts, and the plans made from them."""

from voltloop_schemas.message import Message

__all__ = ["Forecast", "Schedule"]


class Forecast(Message):
    """Load and sun for the hours ahead."""


class Schedule(Message):
    """Taps and capacitors for the hours ahead."""
