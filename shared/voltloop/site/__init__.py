"""A site: site.yaml, the point list, and tables as people save them."""

from voltloop.site.loading import example_names, find_site, load_site, read_settings
from voltloop.site.location import Location, Term, locate
from voltloop.site.point import Point, PointKind
from voltloop.site.profile import Profile
from voltloop.site.profile_file import read_profile
from voltloop.site.readings import ReadingRow, read_readings
from voltloop.site.settings import Settings
from voltloop.site.site import Site

__all__ = [
    "Location",
    "Point",
    "PointKind",
    "Profile",
    "ReadingRow",
    "Settings",
    "Site",
    "Term",
    "example_names",
    "find_site",
    "load_site",
    "locate",
    "read_profile",
    "read_readings",
    "read_settings",
]
