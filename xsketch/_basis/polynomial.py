"""A basis from a fixed three-term recurrence: no step needs an inner product."""

import numpy as np

from .._projection import Projection
from .process import Process


class PolynomialProcess(Process):
    """Keeps A B[:j] = B[:j + 1] H, where H is known in advance and B is measured afterwards.

    This is the truncated process with t = 0, shifted and scaled: the rows are Faber polynomials
    of an ellipse around the spectrum, from powers (a disc) to Chebyshev's (an interval).
    """

    def extend(self, dimension: int) -> None:
        self.basis.reserve(dimension + 1, self.dimension + 1)
        centre, back, radius = self.recipe.recurrence
        known = self._hessenberg
        hessenberg = np.zeros((dimension + 1, dimension), known.dtype)
        hessenberg[: len(known), : len(known) - 1] = known
        for j in range(self.dimension, dimension):
            above = back if j > self.kept else 0.0
            self.operator.step(
                self.basis.rows, j + 1, (1 / radius, -centre / radius, -above / radius)
            )
            hessenberg[j, j], hessenberg[j + 1, j] = centre, radius
            if above:
                hessenberg[j - 1, j] = above
        self._hessenberg, self.dimension = hessenberg, dimension


def fit_recurrence(projection: Projection) -> tuple[complex, complex, float]:
    """Average the three middle diagonals of H, which tend to the ellipse's (c, d, r)."""
    k = len(projection.kept_values)
    new = projection.matrix[k:, k:]
    below = np.append(np.abs(np.diagonal(new, -1)), abs(projection.exit_gain))
    radius = float(np.exp(np.log(below).mean()))
    back = np.diagonal(new, 1).sum().item() / max(len(new) - 1, 1)
    if abs(back) > radius:
        back *= radius / abs(back)
    return np.trace(new).item() / len(new), back, radius
