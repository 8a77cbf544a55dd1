"""What Var control minimises."""

from dataclasses import dataclass

import numpy as np

from voltloop.arrays import FloatArray

__all__: list[str] = []


@dataclass(frozen=True, eq=False)
class Bands:
    """Soft limits on the judged voltages, as bands by voltages. Leaving one costs its square."""

    low_pu: FloatArray
    high_pu: FloatArray
    price: FloatArray  # for each pu squared

    def excess_pu(self, v_pu: FloatArray) -> FloatArray:
        """How far above (positive) or below (negative) each band each voltage is."""
        return v_pu - np.minimum(np.maximum(v_pu, self.low_pu), self.high_pu)

    def cost(self, v_pu: FloatArray) -> float:
        return float(np.vdot(self.price, np.square(self.excess_pu(v_pu))))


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
