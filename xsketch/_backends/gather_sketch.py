"""The sketch of a library that has no sparse matrices."""

from array_api_compat import array_namespace, device

from .._types import Array
from .signs import SignPattern


class GatherSketch:
    """The sparse sign matrix as rows padded to one length: the Array API has no scatter-add."""

    def __init__(self, values: Array, rows: Array, pattern: SignPattern) -> None:
        """From `Backend.sign_entries`, with 64-bit row numbers."""
        xp = array_namespace(values)
        place = device(values)
        self._xp = xp
        self.shape = (pattern.rows, pattern.columns)
        order = xp.argsort(rows, stable=True)
        numbers = xp.arange(pattern.rows + 1, dtype=xp.int64, device=place)
        starts = xp.searchsorted(xp.take(rows, order), numbers)
        width = int(xp.max(starts[1:] - starts[:-1]))
        places = starts[:-1][:, None] + xp.arange(width, dtype=xp.int64, device=place)
        filled = places < starts[1:][:, None]
        entries = xp.take(order, xp.reshape(xp.where(filled, places, 0 * places), (-1,)))
        self._columns = entries // pattern.nonzeros
        self._values = xp.reshape(xp.take(values, entries), places.shape)
        self._values *= xp.astype(filled, values.dtype)

    def __matmul__(self, x: Array) -> Array:
        xp = self._xp
        if x.ndim not in (1, 2) or x.shape[0] != self.shape[1]:
            raise ValueError(f"x must have {self.shape[1]} rows, not shape {tuple(x.shape)}.")
        if x.ndim == 2:
            return xp.stack([self @ x[:, i] for i in range(x.shape[1])], axis=1)
        gathered = xp.reshape(xp.take(x, self._columns), self._values.shape)
        return xp.sum(self._values * gathered, axis=1)
