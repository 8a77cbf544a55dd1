"""What the aligner makes of readings."""

from pydantic import Field

from voltloop_schemas.message import Message
from voltloop_schemas.readings import Quality

__all__ = ["Frame"]


class Frame(Message):
    """Everything that is known of a feeder's points at one moment. Frame times only rise."""

    values: dict[str, float]
    """By point name: finite, scaled and calibrated into the point's unit. Others are missing."""
    sigma_factor: dict[str, float] = Field(default_factory=dict)
    """What to multiply the sigma of a carried-forward or questionable point by; else 1."""
    age_s: dict[str, float] = Field(default_factory=dict)
    """How long before the frame a carried-forward value was measured; else 0."""
    quality: dict[str, Quality] = Field(default_factory=dict)
    """The meter's own mark, where it is not good."""
    complete: bool = True
    """Whether every point that was due arrived within the allowed lateness."""
    missing_points: int = 0
    """How many of the site's points have no value."""
    readings: int = 0
    """How many readings went into the frame, duplicates included."""
    late_readings: int = 0
    """How many readings arrived after their own frame had left, since the frame before."""
