"""The `scheduling` section of site.yaml."""

from pydantic import Field

from voltloop.site.settings.section import Section

__all__ = ["SchedulingSettings"]


class SchedulingSettings(Section):
    """The day-ahead plan of taps and capacitors."""

    slot_minutes: int = Field(default=30, ge=5, le=240)
    """Length of a slot, counted from midnight."""
    max_tap_steps: int = Field(default=24, ge=0, le=1000)
    """Steps that each regulator may make in a day."""
    max_capacitor_switchings: int = Field(default=6, ge=0, le=1000)
    """Times that each capacitor may open or close in a day."""
