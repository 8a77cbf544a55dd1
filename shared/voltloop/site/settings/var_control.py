"""The `var_control` section of site.yaml."""

from voltloop.site.settings.section import Section

__all__ = ["VarControlSettings"]


class VarControlSettings(Section):
    """Real-time reactive power control."""
