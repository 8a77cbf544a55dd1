"""The `simulation` section of site.yaml."""

from voltloop.site.settings.section import Section

__all__ = ["SimulationSettings"]


class SimulationSettings(Section):
    """The simulated feeder."""
