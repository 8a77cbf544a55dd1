"""One way to compile a numerical kernel."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

__all__: list[str] = []

Function = TypeVar("Function", bound=Callable[..., Any])

# Without "nnan" and "ninf": a kernel must not report a NaN as converged.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}
_OPTIONS = {"cache": True, "nogil": True, "error_model": "numpy", "fastmath": _FAST_MATH}


def kernel(function: Function) -> Function:
    """Compile with numba on first use, and keep the machine code on disk."""
    return cast(Function, numba.njit(**_OPTIONS)(function))


def inline_kernel(function: Function) -> Function:
    """A small kernel whose body is pasted into the kernels that call it."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))
