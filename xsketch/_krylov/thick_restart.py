"""Thick restarting: carry an invariant subspace of H into the next cycle."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .. import _small
from .._types import Host
from .projection import Projection

# Kept vectors may gather so many roundings, which those of an orthonormal basis never do.
_HARMLESS_ROUNDINGS = 1e3
# Whatever the tolerance, they may not cost more than this share of the digits.
_MOST_DIGITS_LOST = 0.7


@dataclass(frozen=True)
class KeptVectors:
    """The k + 1 orthonormal rows Y that start a cycle, with A Y[:k] = Y leading."""

    leading: Host
    #: The vector that the error function acts on, in the coordinates of Y.
    start: Host
    values: Host
    #: Y[:k] in the orthonormal coordinates of the cycle that made it.
    vectors: Host
    #: The rounding errors that Y[:k] inherits; see `Projection.backward_error`.
    backward_error: Host

    @classmethod
    def nothing(cls, is_complex: bool) -> "KeptVectors":
        dtype = complex if is_complex else float
        empty = np.zeros((0, 0), dtype)
        return cls(np.zeros((1, 0), dtype), np.ones(1, dtype), np.zeros(0), empty, empty)


def thick_restart(
    projection: Projection, count: int, priority: Callable[[Host], Host], roundings: float
) -> tuple[KeptVectors, Host]:
    """Keep the `count` Ritz values of lowest priority number; also return Y as weights of rows.

    A conjugate pair is never split, so real data keep one vector fewer where the cut meets one.
    New vectors that lean on the kept ones magnify their rounding errors from cycle to cycle, so
    none is kept once those exceed about `roundings` eps |A|.
    """
    m = projection.dimension
    v = projection.next_vector
    triangle, vectors, values = _invariant_subspace(projection, min(count, m - 1), priority)
    k = len(values)
    backward_error = (
        _small.triangular_factor(projection.backward_error.dot(vectors)) if k else triangle
    )
    eps = projection.basis_eps
    roundings = min(max(roundings, _HARMLESS_ROUNDINGS), eps**-_MOST_DIGITS_LOST)
    if k and _small.peak(backward_error) > roundings * eps * projection.norm:
        return thick_restart(projection, 0, priority, roundings)
    rows = np.zeros((m + 1, k + 1), v.dtype)
    start = np.zeros(k + 1, v.dtype)
    rows[:m, :k] = vectors
    rows[:, k] = v
    start[k] = 1
    if k and np.count_nonzero(v[:m]):
        # After a rank-1 update v leans on the kept vectors; the last row of Y is the rest of it.
        start[:k] = vectors.conj().T @ v[:m]
        rows[:m, k] -= vectors @ start[:k]
        start[k] = _small.norms(rows[:, k])
        rows[:, k] /= start[k]
    leading = start[:, None] * (projection.subdiagonal * vectors[-1])
    leading[:k] += triangle
    return KeptVectors(leading, start, values, vectors, backward_error), projection.to_basis.dot(
        rows
    ).T


def _invariant_subspace(
    projection: Projection, k: int, priority: Callable[[Host], Host]
) -> tuple[Host, Host, Host]:
    """The leading part of a reordered Schur form: (T, Z, eigenvalues)."""
    if k <= 0:
        return projection.matrix[:0, :0], projection.matrix[:, :0], np.zeros(0)
    triangle, vectors, values = projection.schur
    selected = np.zeros(len(values), bool)
    selected[priority(values).argsort(kind="stable")[:k]] = True
    for i in triangle.diagonal(-1).nonzero()[0].tolist():
        if selected[i] != selected[i + 1]:
            selected[i] = selected[i + 1] = False
            k -= 1
    triangle, vectors, values = _small.reorder_schur(triangle, vectors, selected)
    if k and triangle[k, k - 1]:  # a failed swap left a pair across the cut
        k -= 1
    return triangle[:k, :k], vectors[:, :k], values[:k]
