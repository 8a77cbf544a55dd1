"""Where to put PMUs, and where to put a PV plant."""

from voltloop.planning.pmu_placement import PmuPlacement, place_pmus
from voltloop.planning.siting import BusScore, PvSiting, rank_pv_buses

__all__ = ["BusScore", "PmuPlacement", "PvSiting", "place_pmus", "rank_pv_buses"]
