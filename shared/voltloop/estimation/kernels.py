"""Kernels that allocate nothing, and so need not count references to their arrays.

Counting is atomic. In a loop over a tuple of arrays it costs more than the arithmetic.
"""

from collections.abc import Callable
from typing import cast

import numba
import numpy as np

from voltloop.compiled import _OPTIONS, Function

__all__: list[str] = []


def bare_kernel(function: Function) -> Function:
    """A kernel that neither makes nor returns an array."""
    return cast(Function, numba.njit(_nrt=False, no_cfunc_wrapper=True, **_OPTIONS)(function))


def helper(function: Function) -> Function:
    """A bare kernel for other kernels only. It becomes part of each caller."""
    options = _OPTIONS | {"cache": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(_nrt=False, forceinline=True, **options)(function))


@helper
def dot(a: complex, b: complex) -> float:
    """The scalar product of two phasors as vectors in the plane."""
    return a.real * b.real + a.imag * b.imag


@helper
def scaled(factor: float, a: complex) -> complex:
    """`factor * a` without the two multiplications by zero."""
    return complex(factor * a.real, factor * a.imag)


@helper
def span(first: int, last: int) -> range:
    """A range of unsigned numbers, so that indexing by them needs no test for negatives."""
    return range(np.uint64(first), np.uint64(last))


wide = cast(Callable[[int], int], np.int64)
"""Makes an index 64 bits wide. A constant then no longer compiles its callee a second time."""
