"""The bundled sites, and the larger reference feeders with the points that `init` proposes."""

from functools import cache
from pathlib import Path

from voltloop.grid import import_opendss
from voltloop.site import Point, Site, example_names, load_site
from voltloop.site.proposal import propose_points

FEEDERS = Path(__file__).resolve().parents[3] / "shared" / "data" / "feeders"


@cache
def site_named(name):
    """Without zone networks. A name that ends in ` metered` has a voltage meter at every load."""
    if name in example_names():
        return load_site(name, learning={"enabled": False})
    path = FEEDERS / name.split()[0] / "Master.dss"
    feeder = import_opendss(path)
    points = propose_points(feeder)
    if name.endswith(" metered"):
        buses = dict.fromkeys(load.bus for load in feeder.loads)
        points += [Point(bus, "v_mag", f"bus.{bus}", "a", 0.005, relative=True) for bus in buses]
    return Site.of(feeder, points, model_path=path, learning={"enabled": False})
