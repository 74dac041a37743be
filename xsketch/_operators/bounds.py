"""A rectangle around the eigenvalues of M^-1 A, from entries on the host.

It holds the eigenvalues alone, not the numerical range, and so is far smaller than an `Enclosure`
for a decay chain, a reversible Markov chain or a graded mesh.
"""

from typing import Any, NamedTuple

import numpy as np

from .._types import Host
from .gershgorin import disc_reaches
from .graph import Forest, components, row_numbers, with_data

# A matrix whose entries are this near to those of its adjoint is Hermitian but for rounding.
_ROUNDING = 1e-11


class Bounds(NamedTuple):
    #: The largest real part of z times an eigenvalue, for each z of `AXES`.
    reaches: Host
    #: A diagonal similarity makes the pencil Hermitian, block by block, with M positive definite.
    is_real: bool
    #: It is Hermitian as it stands, and M is the identity.
    is_normal: bool = False

    @property
    def radius(self) -> float:
        return float(np.hypot(*np.abs(self.reaches).reshape(2, 2).max(axis=1)))

    def clipped(self, points: Host) -> Host:
        """The nearest points of the rectangle."""
        right, left, down, up = self.reaches.tolist()
        return np.clip(points.real, -left, right) + 1j * np.clip(points.imag, -down, up)

    def rate(self, z: complex) -> float:
        """The largest real part of z times an eigenvalue."""
        weights = (z.real, -z.real, z.imag, -z.imag)
        return sum(w * r for w, r in zip(weights, self.reaches.tolist(), strict=True) if w > 0)


def without_one_way_couplings(A: Any, M: Any) -> tuple[Any, Any]:
    """The diagonal blocks of a block triangular form, which have the same eigenvalues."""
    graph = abs(A) if M is None else abs(A) + abs(M)
    graph.eliminate_zeros()
    count, labels = components(graph, "strong")

    def blocks(matrix: Any) -> Any:
        is_inside = labels[row_numbers(matrix)] == labels[matrix.indices]
        matrix = with_data(matrix, matrix.data * is_inside).copy()
        matrix.eliminate_zeros()
        return matrix

    return (A, M) if count == 1 else (blocks(A), M if M is None else blocks(M))


def is_hermitian(matrix: Any) -> bool:
    """Up to rounding. The CSR matrix has sorted indices and no duplicates."""
    adjoint = matrix.T.tocsr()
    if not have_one_pattern(matrix, adjoint):  # an entry may have cancelled on one side only
        pattern = with_data(matrix, 1.0) + with_data(adjoint, 1.0)
        where = row_numbers(pattern), pattern.indices
        matrix, adjoint = (with_data(pattern, np.ravel(X[where])) for X in (matrix, adjoint))
    gaps = np.abs(matrix.data - adjoint.data.conj())
    (own,) = (gaps > _ROUNDING * np.abs(matrix.data)).nonzero()
    scales = np.sqrt(np.abs(matrix.diagonal()))
    rows = matrix.indptr.searchsorted(own, "right") - 1
    return bool((gaps[own] <= _ROUNDING * scales[rows] * scales[matrix.indices[own]]).all())


def have_one_pattern(X: Any, Y: Any) -> bool:
    return np.array_equal(X.indptr, Y.indptr) and np.array_equal(X.indices, Y.indices)


def of_lumped(A: Any, masses: Host, is_adjoint: bool) -> Bounds:
    """For a diagonal M. A is in diagonal blocks, and may be known to be its own adjoint."""
    C = with_data(A, A.data / np.repeat(masses, np.diff(A.indptr)))
    reaches = np.minimum(_discs(C), _discs(C.T))
    is_positive = bool(np.isreal(masses).all() and masses.real.min() > 0)
    if is_positive and is_adjoint:
        return Bounds(reaches * [1, 1, 0, 0], True)
    if (balanced := _symmetrised(C)) is not None and is_hermitian(balanced):
        return Bounds(np.minimum(reaches, _discs(balanced)) * [1, 1, 0, 0], is_positive)
    for similar in (C,) if balanced is None else (C, balanced):
        reaches = np.minimum(reaches, _parts(similar, np.ones(len(masses))))
    return Bounds(reaches, False)


def of_consistent(A: Any, masses: Host, least: float, is_adjoint: bool) -> Bounds:
    """For a Hermitian M >= least diag(masses): an eigenvalue is x^H A x / x^H M x."""
    if is_adjoint:
        reaches = _discs(A, masses) * [1, 1, 0, 0]
        return Bounds(np.maximum(reaches, 0) / least, True)
    return Bounds(np.maximum(_parts(A, masses), 0) / least, False)


def _discs(matrix: Any, masses: Host | float = 1.0) -> Host:
    """How far Gershgorin's discs reach along `AXES`, with the rows divided by the masses."""
    centres = matrix.diagonal()
    matrix = matrix.tocsr()
    moduli = np.abs(matrix.data) * (matrix.indices != row_numbers(matrix))  # a penalty would cancel
    radii = with_data(matrix, moduli) @ np.ones(len(centres))
    return np.array([(reaches / masses).max() for reaches in disc_reaches(np, centres, radii)])


def _parts(matrix: Any, masses: Host) -> Host:
    """Bendixson's bounds, through the discs of the Hermitian and the skew part."""
    adjoint = matrix.T.conj().tocsr()
    real, imaginary = (_discs(matrix + sign * adjoint, 2 * masses) for sign in (1, -1))
    return np.append(real[:2], imaginary[2:])


def _symmetrised(C: Any) -> Any:
    """The diagonal similarity with |c_ij| = |c_ji| along a spanning tree; None if there is none."""
    transpose = C.T.tocsr()
    rows = row_numbers(C)
    if not have_one_pattern(C, transpose):
        return None
    forest = Forest.of(C)
    steps = np.zeros(C.shape[0])
    upward = (C.indices == forest.parents[rows]).nonzero()
    steps[rows[upward]] = (np.log(np.abs(C.data[upward] / transpose.data[upward]))) / 2
    logarithms = forest.path_sums(steps)
    data = C.data * np.exp(logarithms[C.indices] - logarithms[rows])
    return with_data(C, data) if np.isfinite(data).all() else None
