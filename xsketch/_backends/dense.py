"""Arithmetic on dense matrices of order N in b's library. Leading axes hold several at once."""

from collections.abc import Sequence

from .._types import Array, Host
from .generic import Backend


class Algebra:
    """Sums and multiples are those of the arrays; these are the other operations."""

    def __init__(self, backend: Backend, order: int, scales: float | Array = 1.0) -> None:
        """A matrix is inverted at its scale, which changes only the roundings.

        A pivot that cancels takes few values, so without that two evaluations may share its error.
        """
        self._scales = scales
        self.backend = backend
        self.xp = backend.xp
        self.eps = backend.eps
        self.identity = backend.identity(order)

    def product(self, left: Array, right: Array) -> Array:
        return left @ right

    def inverse(self, matrices: Array) -> Array:
        """Not finite if one of them is singular."""
        return self._scales * self.backend.inverse(self._scales * matrices)

    def norm(self, matrices: Array) -> float:
        """The largest 1-norm."""
        return self.backend.one_norm(matrices)

    def stacked(self, matrices: Sequence[Array]) -> Array:
        """The others may lack leading axes of the first."""
        stack = self.backend.empty(len(matrices), *matrices[0].shape)
        for i, matrix in enumerate(matrices):
            stack[i, ...] = self.backend.cast(matrix)
        return stack

    def combined(self, weights: Host, terms: Array) -> Array:
        """Sums over the first axis of `terms`, one for each row of weights."""
        xp = self.xp
        flat = xp.reshape(terms, (terms.shape[0], -1))
        sums = self.backend.upload(weights.reshape(-1, terms.shape[0])) @ flat
        return xp.reshape(sums, (*weights.shape[:-1], *terms.shape[1:]))


class DualAlgebra(Algebra):
    """Pairs (X, E) on the third last axis, which stand for [[X, E], [0, X]].

    A function of that matrix is the pair of f(X) and the Frechet derivative L(X, E).
    """

    def __init__(self, backend: Backend, order: int, scales: Array) -> None:
        super().__init__(backend, order, scales)
        self.identity = self.xp.stack([self.identity, self.xp.zeros_like(self.identity)])

    def product(self, left: Array, right: Array) -> Array:
        pairs = left[..., :1, :, :] @ right
        pairs[..., 1, :, :] += left[..., 1, :, :] @ right[..., 0, :, :]
        return pairs

    def inverse(self, matrices: Array) -> Array:
        inverses = super().inverse(matrices[..., 0, :, :])
        derivatives = -(inverses @ matrices[..., 1, :, :] @ inverses)
        return self.xp.stack([inverses, derivatives], axis=-3)

    def norm(self, matrices: Array) -> float:
        return super().norm(matrices[..., 0, :, :])
