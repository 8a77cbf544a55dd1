"""Ports: the legs of loads and inverters, each with its own current."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from voltloop.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from voltloop.grid.elements import Device
from voltloop.grid.load_models import model_table, power_multiples

__all__ = ["Ports"]


@dataclass(frozen=True, eq=False)
class Ports:
    """Every leg of every device, in the order of `Feeder.devices`."""

    from_node: IntArray
    to_node: IntArray  # GROUND for a grounded wye
    device: IntArray
    share: FloatArray  # of the device's power
    rated_pu: FloatArray  # rated voltage across the port
    is_load: BoolArray
    models: FloatArray

    @classmethod
    def of(cls, devices: Sequence[Device], base_volts: FloatArray) -> "Ports":
        owner = np.array([k for k, d in enumerate(devices) for _ in d.legs], dtype=np.int64)
        legs = np.array([leg for d in devices for leg in d.legs], dtype=np.int64).reshape(-1, 2)
        return cls(
            from_node=legs[:, 0].copy(),
            to_node=legs[:, 1].copy(),
            device=owner,
            share=np.array([1.0 / len(devices[k].legs) for k in owner]),
            rated_pu=np.array([devices[k].leg_volts for k in owner]) / base_volts[legs.max(axis=1)],
            is_load=np.array([devices[k].kind == "load" for k in owner], dtype=bool),
            models=model_table([devices[k].model for k in owner]),
        )

    def __len__(self) -> int:
        return len(self.device)

    def of_device(self, device: int) -> IntArray:
        """Indices of one device's ports."""
        first, last = np.searchsorted(self.device, [device, device + 1])
        return np.arange(first, last)

    def spread(self, device_kva: ComplexArray) -> ComplexArray:
        """Each device's power shared equally among its legs. Cases may be columns."""
        return np.asarray((device_kva[self.device].T * self.share).T, dtype=np.complex128)

    def total(self, port_kva: ComplexArray) -> ComplexArray:
        """Each device's power, summed over its legs. Cases may be columns."""
        return np.add.reduceat(port_kva, self._first_of_device, axis=0)

    def drawn_kva(self, rated_kva: ComplexArray, across_pu: ComplexArray) -> ComplexArray:
        """What ports draw at these voltages, given what they draw at rated voltage."""
        multiples = self._multiples(across_pu)
        return np.asarray(rated_kva.real * multiples.real + 1j * rated_kva.imag * multiples.imag)

    def rated_kva(self, drawn_kva: ComplexArray, across_pu: ComplexArray) -> ComplexArray:
        """The inverse of `drawn_kva`. A port without voltage gets zero."""
        multiples = self._multiples(across_pu)
        p_multiple, q_multiple = (
            np.where(np.abs(part) > 1e-9, part, np.inf) for part in (multiples.real, multiples.imag)
        )
        return drawn_kva.real / p_multiple + 1j * (drawn_kva.imag / q_multiple)

    @cached_property
    def _first_of_device(self) -> IntArray:
        return np.flatnonzero(np.diff(self.device, prepend=-1))

    def _multiples(self, across_pu: ComplexArray) -> ComplexArray:
        columns = np.abs(across_pu if across_pu.ndim == 2 else across_pu[:, None])
        relative = np.ascontiguousarray(columns / self.rated_pu[:, None])
        return power_multiples(self.models, relative).reshape(across_pu.shape)
