"""Gradient descent in torch. No other module imports torch, and services never import this one."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from voltloop.arrays import FloatArray, IntArray
from voltloop.learning.descent import Descent
from voltloop.learning.layers import GraphPruned, Perceptron, Wiring

__all__: list[str] = []

BATCH = 128
WARM_UP = 0.05  # of the steps


def epsilon_insensitive(errors: Tensor, epsilon: float) -> Tensor:
    """Mean of `max(|error|^2 - epsilon^2, 0)`: a case inside the ball costs nothing."""
    return torch.clamp(errors.square().sum(dim=1) - epsilon**2, min=0.0).mean()


class ShallowModule(nn.Module):
    """A `Perceptron` without bypass, whose outputs start near zero at the size of `scale`."""

    def __init__(self, inputs: int, neurons: int, scale: FloatArray) -> None:
        super().__init__()
        self.hidden = nn.Linear(inputs, neurons)
        self.output = nn.Linear(neurons, len(scale))
        self.scale = _tensor(scale)

    def forward(self, inputs: Tensor) -> Tensor:
        outputs: Tensor = self.output(torch.tanh(self.hidden(inputs)))
        return outputs * self.scale

    def export(self) -> Perceptron:
        return Perceptron(
            hidden_weights=_array(self.hidden.weight.T),
            hidden_bias=_array(self.hidden.bias),
            output_weights=_array(self.output.weight.T * self.scale),
            output_bias=_array(self.output.bias * self.scale),
        )


class GraphPrunedModule(nn.Module):
    """A `GraphPruned` network. The pruned blocks are not masked: they do not exist."""

    def __init__(self, wiring: Wiring, hidden_slots: Sequence[int], scale: FloatArray) -> None:
        super().__init__()
        self.wiring, self.scale = wiring, _tensor(scale)
        self.block_from = torch.as_tensor(wiring.block_from)
        self.block_to = torch.as_tensor(wiring.block_to)
        slots = [wiring.input_slot.max() + 1, *hidden_slots, wiring.output_slot.max() + 1]
        feeding = _tensor(np.bincount(wiring.block_to)[wiring.block_to])[:, None, None]
        self.blocks = nn.ParameterList(
            0.5 * torch.randn(len(feeding), into, out) / torch.sqrt(into * feeding)
            for into, out in pairwise(slots)
        )
        self.biases = nn.ParameterList(torch.zeros(wiring.vertices, 1, out) for out in slots[1:])

    def forward(self, inputs: Tensor) -> Tensor:
        wiring = self.wiring
        state = inputs.new_zeros(wiring.vertices, len(inputs), self.blocks[0].shape[1])
        state[wiring.input_vertex, :, wiring.input_slot] = inputs.T
        for layer, (blocks, bias) in enumerate(zip(self.blocks, self.biases, strict=True)):
            senders = (torch.tanh(state) if layer else state).index_select(0, self.block_from)
            state = bias.expand(-1, len(inputs), -1).index_add(0, self.block_to, senders @ blocks)
        return state[wiring.output_vertex, :, wiring.output_slot].T * self.scale

    def export(self) -> GraphPruned:
        blocks, biases = tuple(map(_array, self.blocks)), tuple(map(_array, self.biases))
        scale = _array(self.scale)
        return GraphPruned(self.wiring, blocks, biases, scale, np.zeros_like(scale))


def fit_shallow(
    inputs: FloatArray, targets: FloatArray, neurons: int, descent: Descent
) -> Perceptron:
    """Train one hidden layer on centred inputs and targets."""
    with _seeded(descent.seed):
        module = ShallowModule(inputs.shape[1], neurons, targets.std(axis=0))
        _descend(module, inputs, targets, descent)
    return module.export()


def fit_graph_pruned(
    inputs: FloatArray,
    targets: FloatArray,
    wiring: Wiring,
    hidden_slots: Sequence[int],
    descent: Descent,
) -> GraphPruned:
    """Train a graph-pruned network on centred inputs and targets."""
    with _seeded(descent.seed):
        module = GraphPrunedModule(wiring, hidden_slots, targets.std(axis=0))
        _descend(module, inputs, targets, descent)
    return module.export()


def _descend(module: nn.Module, inputs: FloatArray, targets: FloatArray, descent: Descent) -> None:
    """Adam on random batches, at a rate that warms up and then falls to zero."""
    x, y = _tensor(inputs), _tensor(targets)
    typical = y.square().sum(dim=1).mean().clamp(min=1e-30)
    optimiser = torch.optim.Adam(module.parameters(), fused=True)
    for step in range(descent.steps):
        done = (step + 0.5) / descent.steps
        optimiser.param_groups[0]["lr"] = descent.rate * min(done / WARM_UP, 1.0 - done)
        batch = torch.randint(len(x), (BATCH,))
        loss = epsilon_insensitive(module(x[batch]) - y[batch], descent.epsilon) / typical
        optimiser.zero_grad()
        torch.autograd.backward(loss)
        optimiser.step()
        if step % 100 == 0:
            descent.progress(done)


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """One thread, which is faster at these sizes and adds up in the same order each time."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            yield
    finally:
        torch.set_num_threads(threads)


def _tensor(array: FloatArray | IntArray) -> Tensor:
    return torch.as_tensor(np.ascontiguousarray(array, dtype=np.float32))


def _array(tensor: Tensor) -> FloatArray:
    return np.ascontiguousarray(tensor.detach().numpy(), dtype=np.float64)
