"""Jumps of the sun between frames. A setpoint acts after its frame, so it must allow for them."""

from math import exp

import numpy as np

from voltloop.arrays import FloatArray

__all__: list[str] = []

NOISE = 0.04  # of the rating: a smaller jump is a meter's noise or the sun's daily course
DIFFUSE = 0.15  # the part of the sun that a cloud still lets through
FELT = 0.1  # an inverter is left alone if it moves a voltage this much less than another does


class SunSwings:
    """Remembers the largest recent jump of each inverter's available power."""

    def __init__(self, rated_kw: FloatArray, memory_s: float) -> None:
        self._rated_kw, self._memory_s = rated_kw, memory_s
        self._available_kw: FloatArray | None = None
        self._jump_kw: FloatArray = np.zeros_like(rated_kw)

    def expect(self, available_kw: FloatArray, elapsed_s: float) -> tuple[FloatArray, FloatArray]:
        """Take a frame's available power, and give how far it may rise and fall by the next."""
        if self._memory_s and self._available_kw is not None:
            fading = exp(-elapsed_s / self._memory_s)
            self._jump_kw = fading * np.maximum(
                self._jump_kw, np.abs(available_kw - self._available_kw)
            )
        self._available_kw = available_kw
        jump_kw = np.where(self._jump_kw > NOISE * self._rated_kw, self._jump_kw, 0.0)
        return (
            np.minimum(jump_kw, np.maximum(self._rated_kw - available_kw, 0.0)),
            np.minimum(jump_kw, (1 - DIFFUSE) * available_kw),
        )


def bearable_part(rise_pu: FloatArray, headroom_pu: FloatArray) -> FloatArray:
    """The part of each inverter's rise that the voltages have room for.

    `rise_pu` is voltages by inverters: what each inverter's whole rise would add to each.
    """
    rise_pu = np.maximum(rise_pu, 0.0)
    total_pu = rise_pu.sum(axis=1)
    tight = np.flatnonzero(total_pu > np.maximum(headroom_pu, 0.0))
    part = np.maximum(headroom_pu[tight], 0.0) / total_pu[tight]
    felt = rise_pu[tight] >= FELT * rise_pu[tight].max(axis=1, keepdims=True)
    return np.where(felt, part[:, None], 1.0).min(axis=0, initial=1.0)  # type: ignore[no-any-return]
