"""The `tables` section of site.yaml."""

from typing import Literal

from voltloop.site.settings.section import Section

__all__ = ["TableSettings"]


class TableSettings(Section):
    """What settles a table that could be read in two ways."""

    date_order: Literal["auto", "dmy", "mdy", "ymd"] = "auto"
    """Whether 01/02/2026 is in February (`dmy`) or January (`mdy`)."""
    repeated_hour: Literal["auto", "first", "second"] = "auto"
    """Which is meant by a local time that comes twice when daylight saving ends."""
    decimal: Literal["auto", "point", "comma"] = "auto"
    """The decimal mark: whether 1,234 is a thousand and more (`point`) or about one (`comma`)."""
    encoding: str = "auto"
    """Code page of a file that is neither UTF-8 nor UTF-16, such as `cp1250`."""
    sheet: str | None = None
    """The sheet to read from an xlsx workbook in which several would fit."""
