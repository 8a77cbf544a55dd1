"""The `dispatch` section of site.yaml."""

from voltloop.site.settings.section import Section

__all__ = ["DispatchSettings"]


class DispatchSettings(Section):
    """The optimal power flow and its costs."""
