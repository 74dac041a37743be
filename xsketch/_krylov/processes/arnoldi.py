"""The Arnoldi process, with two passes over the basis and one reduction in a step."""

from ..._types import Host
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
            self._gram = self.space.gram(self.basis.vectors[first : self.kept, :])

    def extend(self, dimension: int) -> None:
        self.basis.reserve(dimension + 1, self.dimension + 1)
        while self.dimension < dimension:
            self._step()

    def _window_start(self) -> int:
        return 0

    def _step(self) -> None:
        rows = self.basis.vectors
        j = self.dimension
        first = self._window_start()
        self.operator.step(rows, j + 1)
        products = self.space.inner(rows[first : j + 2, :], rows[j : j + 2, :])
        self._gram, column = self.backend.arnoldi_column(self._gram, products, self.space.eps)
        self._finish_step(first, column)

    def _measure(self) -> Measurement:
        column = self.space.inner(self._rows(0), self._rows(self.dimension))[:, 0]
        hessenberg, gram = self._download(self.backend.bordered(self._gram, column))
        return Measurement(hessenberg, gram)
