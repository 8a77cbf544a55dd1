"""How far voltages wander between frames while the inverters and taps stand still."""

from dataclasses import replace

import numpy as np

from voltloop.arrays import ComplexArray, FloatArray
from voltloop.control.response import Sensitivities, inverter_output_kva
from voltloop.grid import Feeder, FeederState

__all__: list[str] = []

MEMORY_FRAMES = 30
LINEAR_UP_TO_PU = 0.01  # beyond this, the error of the sensitivities would pass for drift


class LoadDrift:
    """A setpoint acts after its frame, so its margin must cover what the loads do meanwhile."""

    def __init__(self, feeder: Feeder, rating_kva: FloatArray) -> None:
        self._feeder, self._rating_kva = feeder, rating_kva
        self._variance = np.zeros(len(feeder.judged))
        self._last: tuple[FeederState, FloatArray, ComplexArray] | None = None

    def learn(self, state: FeederState, slopes: Sensitivities | None) -> None:
        """Take a frame's state, and the sensitivities that held for the one before."""
        v_pu = self._feeder.judged.magnitude_pu(state.voltage_pu)
        output = inverter_output_kva(self._feeder, state) / self._rating_kva
        last, self._last = self._last, (state, v_pu, output)
        if last is None or slopes is None:
            return
        before, before_pu, before_output = last
        if not before.positions == state.positions == slopes.around.positions:
            return
        change, live = output - before_output, slopes.live
        by_inverters_pu = slopes.to_kw_pu @ change.real + slopes.to_kvar_pu @ change.imag
        if np.abs(by_inverters_pu).max() < LINEAR_UP_TO_PU:
            drift_pu = (v_pu - before_pu)[live] - by_inverters_pu
            self._variance[live] += (drift_pu**2 - self._variance[live]) / MEMORY_FRAMES

    def widen(self, state: FeederState) -> FeederState:
        """The state with the sigmas of the next frame. The drift holds two estimates' errors."""
        own = np.square(state.judged_sigma_pu)
        return replace(state, judged_sigma_pu=np.sqrt(np.maximum(own, self._variance - own)))
