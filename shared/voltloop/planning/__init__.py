"""Where to put PMUs, and where to put a PV plant."""

from voltloop.planning.pmu_placement import PmuPlacement, place_pmus

__all__ = ["PmuPlacement", "place_pmus"]
