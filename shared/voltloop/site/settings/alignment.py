"""The `alignment` section of site.yaml."""

from voltloop.site.settings.section import Section

__all__ = ["AlignmentSettings"]


class AlignmentSettings(Section):
    """How readings become frames."""
