"""The one detector of a changed matrix, for all that is kept between calls."""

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
    """Of a matrix as the user has `given` it, and as a backend has `stored` it.

    It is a copy of the bytes of a matrix on the host, if that is small or `is_exact` is asked for.
    Otherwise it is a product with a fixed vector, which shows what rounding would not hide.
    """

    def __init__(self, space: Space, given: Any, stored: Any, is_exact: bool) -> None:
        self._space = space
        self.is_exact = is_exact
        self._bytes = None
        if space.comm.size == 1 and (is_exact or choice.is_small(given)):
            self._bytes = choice.snapshot(given)
        if self._bytes is None:
            self._probe = space.random_vector(0)
            self._image = self._image_under(stored)

    def matches(self, given: Any, stored: Any) -> bool:
        if self._bytes is not None:
            return self._bytes == choice.snapshot(given)
        space = self._space
        change = space.backend.xp.abs(self._image_under(stored) - self._image)
        if space.largest_entries([change])[0] <= 0:
            return True
        if all(space.comm.allgather(lambda: choice.is_stored_on_host(stored))):
            return False
        # cuSPARSE, for one, adds a row's terms in no fixed order.
        rounding = _ROUNDINGS * space.eps * self._row_sizes(stored)
        return bool(space.largest_entries([change - rounding])[0] <= 0)

    def _image_under(self, matrix: Any) -> Array:
        return self._space.image(self._space.backend.product(matrix), self._probe)

    def _row_sizes(self, matrix: Any) -> Array:
        space = self._space
        if not all(space.comm.allgather(lambda: choice.has_entries(matrix))):
            return sampled_row_sizes(space, matrix)
        ones = space.backend.real_ones(space.length)
        return space.backend.entries(matrix).sums(ones, ones)[0]
