"""How Offbeat compiles its kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compiles with numba on first call, and caches the result if any cache folder is writable.

    There is no fast-math, so NaN keeps its meaning and a result does not depend on where a loop was
    split. There are no bounds checks either: check shapes before the call.
    """
    try:
        return cast(Function, numba.njit(function, cache=True, error_model="numpy"))
    except RuntimeError:
        return cast(Function, numba.njit(function, error_model="numpy"))
