"""Whether a matrix is still the one for which a plan or a factorisation was made."""

import math
from typing import Any

from .._backends import choice
from .._backends.space import Space
from .._types import Array

# Two products with one matrix may differ by this many roundings of a row's terms.
_ROUNDINGS = 16
# Products that show the size of each row, where there are no entries to tell it.
_SAMPLES = 8


def sampled_row_sizes(space: Space, matrix: Any) -> Array:
    """About the 2-norms of the rows, from products with random vectors."""
    product = space.backend.product(matrix)
    images = (space.image(product, space.random_vector(seed)) for seed in range(_SAMPLES))
    return sum(map(space.backend.xp.abs, images)) / _SAMPLES


class Fingerprint:
    """A product with a fixed random vector, which shows any change that rounding would not hide.

    With `keeps_bytes`, a matrix on the host is copied instead, and every change shows.
    """

    def __init__(self, space: Space, matrix: Any, *, keeps_bytes: bool) -> None:
        self._space = space
        is_copied = keeps_bytes and space.comm.size == 1
        self._bytes = choice.snapshot(matrix, math.inf) if is_copied else None
        if self._bytes is None:
            self._probe = space.random_vector(0)
            self._image = self._image_under(matrix)

    def matches(self, matrix: Any) -> bool:
        if self._bytes is not None:
            return self._bytes == choice.snapshot(matrix, math.inf)
        space = self._space
        change = space.backend.xp.abs(self._image_under(matrix) - self._image)
        if space.largest_entries([change])[0] <= 0:
            return True
        if all(space.comm.allgather(lambda: choice.is_stored_on_host(matrix))):
            return False
        # cuSPARSE, for one, adds a row's terms in no fixed order.
        rounding = _ROUNDINGS * space.eps * self._row_sizes(matrix)
        return bool(space.largest_entries([change - rounding])[0] <= 0)

    def _image_under(self, matrix: Any) -> Array:
        return self._space.image(self._space.backend.product(matrix), self._probe)

    def _row_sizes(self, matrix: Any) -> Array:
        space = self._space
        if not all(space.comm.allgather(lambda: choice.has_entries(matrix))):
            return sampled_row_sizes(space, matrix)
        ones = space.backend.real_ones(space.length)
        return space.backend.entries(matrix).sums(ones, ones)[0]
