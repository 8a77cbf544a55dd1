"""The `estimation` section of site.yaml."""

from voltloop.site.settings.section import Section

__all__ = ["EstimationSettings"]


class EstimationSettings(Section):
    """How the refiner weighs and checks readings."""
