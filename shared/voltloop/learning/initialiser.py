"""A start for Gauss-Newton from one frame's readings (Zamzam, Fu and Sidiropoulos)."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from voltloop.arrays import ComplexArray, FloatArray
from voltloop.learning.inputs import Inputs
from voltloop.learning.layers import GraphPruned, Perceptron
from voltloop.learning.screen import Screen

__all__ = ["Initialiser", "Start"]


@dataclass(frozen=True, eq=False)
class Start:
    """Near the state, but not a solution of the network's equations."""

    voltage_pu: ComplexArray  # each node
    port_kva: ComplexArray  # what each port really draws


@dataclass(frozen=True, eq=False)
class Initialiser:
    """The shallow or the graph-pruned network for the voltages, and a line for the powers."""

    _inputs: Inputs = field(repr=False)
    _screen: Screen = field(repr=False)
    _network: Perceptron | GraphPruned = field(repr=False)  # real and imaginary parts, in turns
    _port_weights: FloatArray = field(repr=False)
    _port_bias: FloatArray = field(repr=False)

    @property
    def depth(self) -> int | None:
        """How many lines away a reading can move a voltage. None if there is no such limit."""
        return self._network.depth if isinstance(self._network, GraphPruned) else None

    def start(self, values: Mapping[str, float]) -> Start:
        """From readings by point name, in each point's unit. Missing ones are filled in."""
        inputs = self._screen.filled(self._inputs.of_frame(values))
        powers = inputs @ self._port_weights + self._port_bias
        return Start(_complex(self._network(inputs)), _complex(powers))


def _complex(parts: FloatArray) -> ComplexArray:
    return np.ascontiguousarray(parts).view(np.complex128)
