"""The `scheduling` section of site.yaml."""

from voltloop.site.settings.section import Section

__all__ = ["SchedulingSettings"]


class SchedulingSettings(Section):
    """The day-ahead plan of taps and capacitors."""
