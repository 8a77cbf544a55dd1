"""What controllers know of a feeder at one moment."""

from dataclasses import dataclass

from voltloop.arrays import ComplexArray, FloatArray
from voltloop.grid.elements import Positions

__all__ = ["FeederState"]


@dataclass(frozen=True, eq=False)
class FeederState:
    """An operating point. A constant-power flow with these powers gives these voltages."""

    positions: Positions
    voltage_pu: ComplexArray  # each node, to ground; zero where de-energised
    port_kva: ComplexArray  # what each port really draws; production is negative
    source_emf_pu: ComplexArray
    judged_sigma_pu: FloatArray  # of each magnitude in `Feeder.judged`
    available_kw: FloatArray  # what each of `Feeder.inverters` could produce uncurtailed
