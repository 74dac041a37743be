"""The Arnoldi process, with two passes over the basis and one reduction in a step."""

from .._types import Array, Host
from .process import CyclePlan, Measurement, Process


class ArnoldiProcess(Process):
    """Keeps A B[:j] = B[:j + 1] H, each row of B orthogonal to the `window` rows before it.

    The pass that takes the products of A b[j] with the basis also takes those of b[j]. With that
    Gram matrix the second round of Gram-Schmidt runs on the small coefficients alone.
    """

    def begin(self, plan: CyclePlan, leading: Host) -> None:
        super().begin(plan, leading)
        first = self._window_start()
        self._gram = self.backend.zeros(0, 0)
        if first < self.kept:
            self._gram = self.space.gram(self.basis.rows[first : self.kept, :])

    def extend(self, dimension: int) -> None:
        self.basis.reserve(dimension + 1, self.dimension + 1)
        while self.dimension < dimension:
            self._step()

    def _window_start(self) -> int:
        return 0

    def _step(self) -> None:
        xp, backend, j, first = self.xp, self.backend, self.dimension, self._window_start()
        rows = self.basis.rows
        self.operator.step(rows, j + 1)
        products = self.space.inner(rows[first : j + 2, :], rows[j : j + 2, :])
        overlaps, square = products[:-1, 1], backend.real(products[-1, 1])
        weights = overlaps
        if first <= j:
            gram = self._gram = self._bordered(products[:-1, 0])
            diagonal = self._nonzero(xp.linalg.diagonal(gram))
            weights = overlaps / diagonal
            weights += (overlaps - gram @ weights) / diagonal
            # Pythagoras, kept above its own rounding error. The next step sees the true norm.
            remainder = square - backend.real(backend.conj(overlaps) @ weights)
            square = xp.maximum(remainder, self.space.eps * square)
        self._finish_step(first, weights, xp.sqrt(square))

    def _bordered(self, column: Array) -> Array:
        """The Gram matrix of the window whose last row has these products with the others."""
        n, known = column.shape[0] - 1, self._gram.shape[0]
        gram = self.backend.zeros(n + 1, n + 1)
        if n:
            gram[:n, :n] = self._gram[known - n :, known - n :]
        gram[n, :] = self.backend.conj(column)
        gram[:, n] = column
        return gram

    def _measure(self) -> Measurement:
        column = self.space.inner(self._rows(0), self._rows(self.dimension))[:, 0]
        hessenberg, gram = self._download(self._bordered(column))
        return Measurement(hessenberg, gram)
