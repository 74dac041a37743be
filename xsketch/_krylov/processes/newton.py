"""A Newton basis on the last cycle's Ritz values: no step needs an inner product."""

import numpy as np

from ..projection import Projection
from .process import Process, Recurrence

# A shift's distance from itself, in roundings: it is used again only when all others have been.
_OWN_DISTANCE = 1e-3
# The first shift is the one farthest from the mean; this weight lets that decide nothing else.
_TIE_BREAK = 1e-9


class NewtonProcess(Process):
    """Keeps A B[:j] = B[:j + 1] H, where H is known in advance and B is measured afterwards.

    This is the truncated process with t = 0, shifted and scaled so that B stays well conditioned.
    """

    def extend(self, dimension: int) -> None:
        self.basis.reserve(dimension + 1, self.dimension + 1)
        known = self._hessenberg
        rows = self.basis.vectors
        hessenberg = np.zeros((dimension + 1, dimension), known.dtype)
        hessenberg[: len(known), : len(known) - 1] = known
        steps = self.plan.recurrence[self.dimension - self.kept : dimension - self.kept]
        weights = [(1 / scale, -shift / scale, -back / scale) for shift, back, scale in steps]
        self.operator.steps(rows, self.dimension + 1, weights)
        for j, (shift, back, scale) in enumerate(steps, self.dimension):
            hessenberg[j, j] = shift
            hessenberg[j + 1, j] = scale
            if back:
                hessenberg[j - 1, j] = back
        self._hessenberg = hessenberg
        self.dimension = dimension


def newton_recurrence(projection: Projection, steps: int) -> Recurrence:
    """The Ritz values as shifts, in Leja order: each as far as can be from those before it.

    For real data a conjugate pair x +- iy takes two real steps, (A - x)^2 + y^2 in all.
    """
    values = projection.ritz_values
    is_real = projection.is_real
    scale = projection.capacity
    points = values[values.imag >= 0] if is_real else values
    distances = np.abs(points[:, None] - points)
    if is_real:
        distances *= np.where(points.imag > 0, np.abs(points[:, None] - points.conj()), 1)
    logs = np.log(distances.T + _OWN_DISTANCE * scale * projection.eps)
    score = _TIE_BREAK * np.abs(points - values.mean()) / scale
    recurrence: list[tuple[complex, complex, float]] = []
    while len(recurrence) < steps:
        i = score.argmax()
        score += logs[i]
        shift = complex(points[i])
        recurrence.append((shift.real if is_real else shift, 0.0, scale))
        if is_real and shift.imag:
            recurrence.append((shift.real, -(shift.imag**2) / scale, scale))
    return tuple(recurrence[:steps])
