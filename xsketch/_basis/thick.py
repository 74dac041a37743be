"""Thick restarting: carry an invariant subspace of H into the next cycle."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .. import _small
from .._projection import Projection
from .._types import Host


@dataclass(frozen=True)
class Kept:
    """The k + 1 orthonormal rows Y that start a cycle, with A Y[:k] = Y leading."""

    leading: Host
    #: The vector that the error function acts on, in the coordinates of Y.
    start: Host
    values: Host
    #: Y[:k] in the orthonormal coordinates of the cycle that made it.
    vectors: Host
    #: The rounding errors that Y[:k] inherits; see `Projection.noise`.
    noise: Host

    @classmethod
    def nothing(cls, is_complex: bool) -> "Kept":
        dtype = complex if is_complex else float
        empty = np.zeros((0, 0), dtype)
        return cls(np.zeros((1, 0), dtype), np.ones(1, dtype), np.zeros(0), empty, empty)


def thick_restart(
    projection: Projection, count: int, priority: Callable[[Host], Host]
) -> tuple[Kept, Host]:
    """Keep the `count` Ritz values of lowest priority number; also return Y as weights of rows.

    A conjugate pair is never split, so real data keep one vector fewer where the cut meets one.
    """
    m = projection.dimension
    k = min(count, m - 1)
    dtype = projection.matrix.dtype
    triangle, vectors, values = np.zeros((0, 0)), np.zeros((m, 0), dtype), np.zeros(0)
    if k > 0:
        triangle, vectors, values = projection.schur
        selected = np.zeros(m, bool)
        selected[np.argsort(priority(values), kind="stable")[:k]] = True
        pairs = np.flatnonzero(np.diagonal(triangle, -1))
        selected[pairs] = selected[pairs + 1] = selected[pairs] & selected[pairs + 1]
        triangle, vectors, values = _small.reorder_schur(triangle, vectors, selected)
        k = int(selected.sum())
        if k and triangle[k, k - 1]:  # a failed swap left a pair across the cut
            k -= 1
    vectors = vectors[:, :k]

    # After a harmonic update v leans on the kept vectors; the last row of Y is the rest of it.
    rows = np.zeros((m + 1, k + 1), dtype)
    rows[:m, :k] = vectors
    overlap = rows[:, :k].conj().T @ projection.next_vector
    rest = projection.next_vector - rows[:, :k] @ overlap
    length = np.linalg.norm(rest)
    rows[:, k] = rest / length
    start = np.append(overlap, length)
    leading = np.outer(start, projection.exit_gain * vectors[-1])
    leading[:k] += triangle[:k, :k]
    noise = _small.triangular_factor(projection.noise @ vectors) if k else np.zeros((0, 0))
    return Kept(leading, start, values[:k], vectors, noise), (projection.to_rows @ rows).T
