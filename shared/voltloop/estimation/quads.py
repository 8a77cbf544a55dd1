"""Four floats in one register, for kernels that work on 4x4 blocks.

Numba vectorises long loops but not fixed, short ones. These few operations are LLVM's own vector
instructions, so they compile on any processor. Arrays must be C-contiguous, with a last axis of
four; `row` counts such rows from the start, whatever the other axes are, and is not checked.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.extending import intrinsic, models, register_model

from voltloop.arrays import FloatArray

__all__: list[str] = []

_VECTOR = ir.VectorType(ir.DoubleType(), 4)
_LANE = ir.IntType(32)
_FUSE = ("contract", "nsz")


class QuadType(types.Type):  # type: ignore[misc]
    """Numba's name for the register."""

    def __init__(self) -> None:
        super().__init__("quad")


_QUAD = QuadType()
register_model(QuadType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def aligned(rows: int) -> FloatArray:
    """Rows of zeros, none of which straddles two cache lines."""
    memory = np.zeros(4 * rows + 8)
    first = -memory.ctypes.data % 64 // 8
    return memory[first : first + 4 * rows].reshape(rows, 4)


def _instruction(typing: Callable[..., Any]) -> Callable[..., Any]:
    compiled: Callable[..., Any] = intrinsic(typing)
    return compiled


def _is_rows(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype == types.float64


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [arguments[1]])


def _repeat(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(_VECTOR(ir.Undefined), scalar, _LANE(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_LANE, 4)([0] * 4))


@_instruction
def zero(_: Any) -> Any:
    """Four zeros."""
    return _QUAD(), lambda *_: _VECTOR([0.0] * 4)


@_instruction
def load(_: Any, array: Any, row: Any) -> Any:
    """One row of an array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return (_QUAD(array, types.intp), emit) if _is_rows(array) else None


@_instruction
def store(_: Any, array: Any, row: Any, quad: Any) -> Any:
    """Overwrite one row of an array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return (types.none(array, types.intp, _QUAD), emit) if _is_rows(array) else None


@_instruction
def add_scaled(_: Any, total: Any, factor: Any, quad: Any) -> Any:
    """`total + factor * quad`, for a scalar factor."""

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        product = builder.fmul(_repeat(builder, arguments[1]), arguments[2], flags=_FUSE)
        return builder.fadd(arguments[0], product, flags=_FUSE)

    return _QUAD(_QUAD, types.float64, _QUAD), emit


@_instruction
def add_product(_: Any, total: Any, first: Any, second: Any) -> Any:
    """`total + first * second`, lane by lane."""

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        product = builder.fmul(arguments[1], arguments[2], flags=_FUSE)
        return builder.fadd(arguments[0], product, flags=_FUSE)

    return _QUAD(_QUAD, _QUAD, _QUAD), emit


@_instruction
def lane_sum(_: Any, quad: Any) -> Any:
    """The sum of the four floats."""

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        a, b, c, d = (builder.extract_element(arguments[0], _LANE(lane)) for lane in range(4))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return types.float64(_QUAD), emit


@_instruction
def lane_sums(_: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    """The sums of four registers, in one."""

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        def add_neighbours(a: Any, b: Any) -> Any:
            masks = (ir.VectorType(_LANE, 4)(lanes) for lanes in ([0, 2, 4, 6], [1, 3, 5, 7]))
            return builder.fadd(*(builder.shuffle_vector(a, b, mask) for mask in masks))

        return add_neighbours(add_neighbours(*arguments[:2]), add_neighbours(*arguments[2:]))

    return _QUAD(_QUAD, _QUAD, _QUAD, _QUAD), emit
