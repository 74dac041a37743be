"""The entries of a stored matrix, behind the few operations that `Structure` needs."""

import abc
from typing import Any

from array_api_compat import array_namespace

from .._types import Array

# Entries of a dense matrix that are copied at once.
_BLOCK = 1 << 18


class Entries(abc.ABC):
    """Those of B = A + sign A^H, for a sign of 0, 1 or -1. |B| is taken entry by entry."""

    def __init__(self, matrix: Any, sign: float) -> None:
        self._matrix = matrix
        self._sign = sign

    @abc.abstractmethod
    def diagonal(self) -> Array: ...

    def longest_row(self) -> int:
        """The most entries that a row stores."""
        return int(self._matrix.shape[0])

    @abc.abstractmethod
    def sums(self, right: Array, left: Array) -> tuple[Array, Array]:
        """|B| right and |B|^T left."""


class DenseEntries(Entries):
    def diagonal(self) -> Array:
        diagonal = array_namespace(self._matrix).linalg.diagonal(self._matrix)
        return diagonal + self._sign * self._conj(diagonal)

    def sums(self, right: Array, left: Array) -> tuple[Array, Array]:
        xp = array_namespace(right)
        n = right.shape[0]
        rows = xp.zeros_like(right)
        columns = xp.zeros_like(left)
        height = _BLOCK // (n + 1) + 1
        for first in range(0, n, height):
            own = slice(first, min(first + height, n))
            block = self._matrix[own, :]
            if self._sign:
                block = block + self._sign * self._conj(self._matrix[:, own]).T
            moduli = xp.abs(block)
            rows[own] = moduli @ right
            columns += left[own] @ moduli
        return rows, columns

    def _conj(self, array: Array) -> Array:
        xp = array_namespace(array)
        return xp.conj(array) if xp.isdtype(array.dtype, "complex floating") else array


def longest_row(starts: Array) -> int:
    """Of a CSR matrix with these index pointers."""
    return int((starts[1:] - starts[:-1]).max()) if starts.shape[0] > 1 else 0
