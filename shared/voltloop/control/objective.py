"""What Var control minimises."""

from dataclasses import dataclass
from math import inf

import numpy as np

from voltloop.arrays import FloatArray

__all__: list[str] = []


@dataclass(frozen=True, eq=False)
class Bands:
    """Soft limits on the judged voltages, as bands by voltages.

    Leaving one costs its square up to the knee, and rises in a straight line from there (Huber's
    loss). So a voltage that is out of reach cannot outbid those that can be held.
    """

    low_pu: FloatArray
    high_pu: FloatArray
    price: FloatArray  # for each pu squared
    knee_pu: FloatArray | float = inf

    def excess_pu(self, v_pu: FloatArray) -> FloatArray:
        """How far above (positive) or below (negative) each band each voltage is."""
        return v_pu - np.minimum(np.maximum(v_pu, self.low_pu), self.high_pu)

    def felt_pu(self, excess_pu: FloatArray) -> FloatArray:
        """The part of an excess that lies before the knee."""
        return np.minimum(np.maximum(excess_pu, -self.knee_pu), self.knee_pu)

    def piece(self, excess_pu: FloatArray) -> FloatArray:
        """Which piece of the cost holds: 0 inside, 1 before the knee, 2 beyond; below, negative."""
        return np.asarray(np.sign(excess_pu) * (1.0 + (np.abs(excess_pu) > self.knee_pu)))

    def cost(self, v_pu: FloatArray) -> float:
        excess_pu = self.excess_pu(v_pu)
        felt_pu = self.felt_pu(excess_pu)
        return float(np.vdot(self.price, felt_pu * (2 * excess_pu - felt_pu)))


@dataclass(frozen=True, eq=False)
class Objective:
    """`w VD / VD* + (1 - w) PL / PL*`, plus the bands, plus a weak pull to preferred Vars.

    VD is the mean squared deviation of the voltages and PL the losses; a star marks the best
    that each could be alone. Vars are counted as parts of each inverter's kVA rating.
    """

    v_target_pu: float
    deviation_price: float  # w / VD*
    loss_price: float  # (1 - w) / PL*, for each kW
    bands: Bands
    preferred: FloatArray
    pull: FloatArray  # the price of each inverter's squared distance from `preferred`

    def cost(self, share: FloatArray, v_pu: FloatArray, losses_kw: float) -> float:
        deviation = np.square(v_pu - self.v_target_pu).mean()
        return float(
            self.deviation_price * deviation
            + self.loss_price * losses_kw
            + self.bands.cost(v_pu)
            + self.pull @ np.square(share - self.preferred)
        )
