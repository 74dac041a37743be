"""How every kernel of Numba is compiled.

A kernel is serial and releases the GIL; ``threads.py`` hands out the work. Loops run over slices
from zero or over unsigned indices, so that no test for a negative index stops vectorisation.
"""

from collections.abc import Callable
from typing import Any

import numba


def kernel(*liberties: str) -> Callable[[Callable[..., Any]], Any]:
    """Compile with fused multiply-adds and these other liberties; NaN and Inf must propagate."""
    options = {"nogil": True, "fastmath": {"contract", *liberties}, "error_model": "numpy"}

    def compiled(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # no folder for the cache is writable
            return numba.njit(**options)(function)

    return compiled
