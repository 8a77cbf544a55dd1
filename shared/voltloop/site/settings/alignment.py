"""The `alignment` section of site.yaml."""

from pydantic import Field

from voltloop.site.settings.section import Section

__all__ = ["AlignmentSettings"]


class AlignmentSettings(Section):
    """How readings become frames."""

    allowed_lateness_s: float = Field(default=0.25, ge=0, le=3600)
    """How long a frame waits for points that are due, once most of them have arrived."""
    max_future_s: float = Field(default=300.0, ge=0)
    """A reading stamped further than this after its arrival goes to `dead-letters`."""
    max_clock_skew_s: float = Field(default=5.0, gt=0, le=3600)
    """A meter further than this, and three frames, from the other meters has a wrong clock."""
    max_age_s: float = Field(default=1800.0, ge=0)
    """The longest that a value is carried forward. Taps and switch states have no such limit."""
    sigma_doubling_s: float = Field(default=10.0, gt=0)
    """A carried value's sigma is multiplied by 1 + age / this."""
    questionable_sigma_factor: float = Field(default=10.0, ge=1)
    """What the sigma of a value that its meter marks `questionable` is multiplied by."""
