"""The `learning` section of site.yaml."""

from voltloop.site.settings.section import Section

__all__ = ["LearningSettings"]


class LearningSettings(Section):
    """Zones and their networks."""
