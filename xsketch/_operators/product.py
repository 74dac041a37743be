"""Plain products with the user's A, outside any run."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._backends import choice
from .._backends.generic import Backend, NeedsWiderType, Product, floating_type
from .._types import Array

Map = Callable[[Array], Array]


def multiplier(A: Any) -> Map:
    """x -> A x for vectors of any dtype, which is promoted where A needs that."""
    prepared: dict[Any, tuple[Backend, Product]] = {}

    def prepare(x: Array, needed: Any) -> None:
        dtype = np.result_type(floating_type(x.dtype, "b"), needed)
        backend = choice.fastest_backend(x, dtype)
        prepared[x.dtype] = backend, backend.product(backend.stored(A))

    def multiply(x: Array) -> Array:
        if x.dtype not in prepared:
            is_complex = choice.has_entries(A) and not choice.is_real(A)
            prepare(x, np.complex64 if is_complex else bool)
        backend, product = prepared[x.dtype]
        try:
            product(backend.copy(x), image := backend.empty(1, x.shape[0]), 0, (1.0, 0.0, 0.0))
        except NeedsWiderType as wider:
            prepare(x, wider.dtype)
            return multiply(x)
        return image[0, :]

    return multiply
