"""The short arithmetic between the long operations of a step. It stays on the device."""

import abc
from typing import Any, NamedTuple

from .._types import Array


class Column(NamedTuple):
    """A new column of H."""

    #: The weights of the earlier rows, and then the norm of what is left.
    entries: Array
    #: One over that norm.
    scale: Array


class Coefficients(abc.ABC):
    """The part of `Backend` that never sees a long vector."""

    xp: Any

    @abc.abstractmethod
    def zeros(self, *shape: int) -> Array: ...

    @abc.abstractmethod
    def cast(self, array: Array) -> Array: ...

    @abc.abstractmethod
    def conj(self, array: Array) -> Array: ...

    @abc.abstractmethod
    def real(self, array: Array) -> Array: ...

    def column(self, weights: Array, norm: Array) -> Column:
        # After an exact breakdown the row stays zero; it is found when the cycle is measured.
        norm = self._nonzero(self.cast(norm))
        return Column(self.xp.concat([weights, norm[None]]), 1 / norm)

    def bordered(self, gram: Array, products: Array) -> Array:
        """The Gram matrix of the last rows of `gram` and a new row, which has these products."""
        n = products.shape[0] - 1
        known = gram.shape[0]
        bordered = self.zeros(n + 1, n + 1)
        if n:
            bordered[:n, :n] = gram[known - n :, known - n :]
        bordered[n, :] = self.conj(products)
        bordered[:, n] = products
        return bordered

    def arnoldi_column(self, gram: Array, products: Array, eps: float) -> tuple[Array, Column]:
        """Two rounds of Gram-Schmidt for w = A b[j], and the Gram matrix of the window up to b[j].

        `products` are those of the window's rows and w, with b[j] and with w.
        """
        xp = self.xp
        overlaps = products[:-1, 1]
        square = self.real(products[-1, 1])
        weights = overlaps
        if overlaps.shape[0]:
            gram = self.bordered(gram, products[:-1, 0])
            diagonal = self._nonzero(xp.linalg.diagonal(gram))
            weights = overlaps / diagonal
            weights += (overlaps - gram @ weights) / diagonal
            # Pythagoras, kept above its own rounding error. The next step sees the true norm.
            remainder = square - self.real(self.conj(overlaps) @ weights)
            square = xp.maximum(remainder, eps * square)
        return gram, self.column(weights, xp.sqrt(square))

    def add_dual(self, sketches: Array, duals: Array, test: Array, mends_earlier: bool) -> None:
        """Write the last row of W^H from a test vector, so that W^H P = I for the sketches P.

        Unless `mends_earlier`, the last sketch is orthogonal to the earlier duals already.
        """
        j = duals.shape[0] - 1
        dual = self.conj(test)
        if j:
            dual = dual - (sketches[:j, :] @ dual) @ duals[:j, :]
        duals[j, :] = dual / self._nonzero(dual @ sketches[j, :])
        if j and mends_earlier:
            duals[:j, :] -= (duals[:j, :] @ sketches[j, :])[:, None] * duals[j : j + 1, :]

    def sketched_column(self, sketches: Array, duals: Array, image: Array) -> Column:
        """h = W^H image in two rounds, and the norm of image - P h."""
        weights = duals @ image
        remainder = image - weights @ sketches
        correction = duals @ remainder
        remainder = remainder - correction @ sketches
        return self.column(weights + correction, self.xp.linalg.vector_norm(remainder))

    def _nonzero(self, divisor: Array) -> Array:
        return divisor + self.cast(divisor == 0)
