"""The two kinds of network, evaluated in NumPy. Cases may be rows."""

from dataclasses import dataclass

import numpy as np

from voltloop.arrays import FloatArray, IntArray

__all__: list[str] = []


@dataclass(frozen=True, eq=False)
class Perceptron:
    """One hidden layer: `y = tanh(x U + a) V + x W + b`. Without a `bypass`, `W` is zero."""

    hidden_weights: FloatArray
    hidden_bias: FloatArray
    output_weights: FloatArray
    output_bias: FloatArray
    bypass: FloatArray | None = None

    def __call__(self, inputs: FloatArray) -> FloatArray:
        outputs = self.hidden(inputs) @ self.output_weights + self.output_bias
        return outputs if self.bypass is None else outputs + inputs @ self.bypass

    def hidden(self, inputs: FloatArray) -> FloatArray:
        return np.tanh(inputs @ self.hidden_weights + self.hidden_bias)

    def changes(self, inputs: FloatArray, nudges: FloatArray) -> FloatArray:
        """To first order, how one case's outputs move for each row of changes to its inputs."""
        steepness = 1.0 - self.hidden(inputs) ** 2
        changes = (nudges @ self.hidden_weights * steepness) @ self.output_weights
        return changes if self.bypass is None else changes + nudges @ self.bypass


@dataclass(frozen=True, eq=False)
class Wiring:
    """Which blocks a graph-pruned layer has, and where its inputs and outputs sit.

    Each vertex has an equal number of slots. There is a block for each vertex and for each
    direction of each edge, sorted by the vertex that it feeds.
    """

    block_from: IntArray
    block_to: IntArray
    input_vertex: IntArray
    input_slot: IntArray
    output_vertex: IntArray
    output_slot: IntArray

    @property
    def vertices(self) -> int:
        return int(self.block_to[-1]) + 1


@dataclass(frozen=True, eq=False)
class GraphPruned:
    """The physics-aware network (PAWNN): a layer joins only vertices that a line joins.

    Only those blocks are stored, so an input reaches at most `depth` hops.
    """

    wiring: Wiring
    blocks: tuple[FloatArray, ...]  # for each layer: blocks, slots in, slots out
    biases: tuple[FloatArray, ...]  # for each layer: vertices, 1, slots out
    output_scale: FloatArray
    output_bias: FloatArray

    @property
    def depth(self) -> int:
        return len(self.blocks)

    def __call__(self, inputs: FloatArray) -> FloatArray:
        wiring, cases = self.wiring, np.atleast_2d(inputs)
        first_blocks = np.flatnonzero(np.diff(wiring.block_to, prepend=-1))
        state = np.zeros((wiring.vertices, len(cases), self.blocks[0].shape[1]))
        state[wiring.input_vertex, :, wiring.input_slot] = cases.T
        for layer, (blocks, bias) in enumerate(zip(self.blocks, self.biases, strict=True)):
            sent = (np.tanh(state) if layer else state)[wiring.block_from] @ blocks
            state = np.add.reduceat(sent, first_blocks) + bias
        outputs = state[wiring.output_vertex, :, wiring.output_slot].T
        return (outputs * self.output_scale + self.output_bias).reshape(*inputs.shape[:-1], -1)
