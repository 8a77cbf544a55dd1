"""Zones, and the networks that estimate their loads and start the refiner.

Using trained networks needs NumPy only. `voltloop.learning.training` makes them, with torch.
"""

from voltloop.learning.calibration import Calibration, fit_calibration
from voltloop.learning.initialiser import Initialiser, Start
from voltloop.learning.networks import Networks, find_networks
from voltloop.learning.zone import Zone, ZoneResult

__all__ = [
    "Calibration",
    "Initialiser",
    "Networks",
    "Start",
    "Zone",
    "ZoneResult",
    "find_networks",
    "fit_calibration",
]
