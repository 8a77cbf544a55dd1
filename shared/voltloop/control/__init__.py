"""Real-time Var control, and the limits that all controllers share."""

from voltloop.control.inverter_control import Commands, InverterControl, Shortfall, VarResult
from voltloop.control.limits import InverterRatings, voltage_band_pu

__all__ = [
    "Commands",
    "InverterControl",
    "InverterRatings",
    "Shortfall",
    "VarResult",
    "voltage_band_pu",
]
