"""How every kernel of Numba is compiled.

A kernel is serial and releases the GIL; ``threads.py`` hands out the work. Loops run over slices
from zero or over unsigned indices, so that no test for a negative index stops vectorisation.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numba


def kernel(*liberties: str) -> Callable[[Callable[..., Any]], Any]:
    """Compile with fused multiply-adds and these other liberties; NaN and Inf must propagate."""
    options = {"nogil": True, "fastmath": {"contract", *liberties}, "error_model": "numpy"}

    def compiled(function: Callable[..., Any]) -> Any:
        try:
            dispatcher = numba.njit(cache=True, **options)(function)
        except RuntimeError:  # no folder for the cache is writable
            return numba.njit(**options)(function)
        with contextlib.suppress(AttributeError):  # Numba may rename its private cache
            cache = dispatcher._cache
            cache.load_overload = _despite_the_disk(cache.load_overload)
            cache.save_overload = _despite_the_disk(cache.save_overload)
        return dispatcher

    return compiled


def inlined(function: Callable[..., Any]) -> Any:
    """A part of a kernel, which is compiled and cached with it."""
    return numba.njit(inline="always")(function)


def _despite_the_disk(access: Callable[..., Any]) -> Callable[..., Any]:
    """A full disk or a quota should cost a compilation, and not the user's call."""

    def guarded(*arguments: Any) -> Any:
        try:
            return access(*arguments)
        except OSError:
            return None

    return guarded
