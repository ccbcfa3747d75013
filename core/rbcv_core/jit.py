"""The one way that rbcv compiles a function."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile serially and without the GIL, so any number of threads may call the result.

    There is no `fastmath`: a failed factorisation must come out as NaN.
    """
    try:
        return cast(Function, njit(nogil=True, error_model="numpy", cache=True)(function))
    except RuntimeError:  # No writable folder for the cache.
        return cast(Function, njit(nogil=True, error_model="numpy")(function))
