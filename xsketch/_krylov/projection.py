"""A cycle's Arnoldi-like decomposition in orthonormal coordinates: all that the host knows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import _small
from .._types import Host


def schur_rounding(m: int) -> float:
    """The Schur form of H of order m is exact for a matrix within this times |H| of H."""
    return float((1 + 1.5 * m**0.5) * 2.0**-52)


@dataclass(frozen=True)
class Projection:
    """A V = V H + h v e_m^T, where V is orthonormal (exactly, or after sketching).

    V and v are never formed: `to_basis` turns coordinates into weights of the stored rows.
    """

    #: H, of order m; Hessenberg apart from the block of kept vectors.
    matrix: Host
    #: h.
    subdiagonal: complex
    #: v, a unit vector, in the m + 1 orthonormal coordinates.
    next_vector: Host
    #: The first k + 1 stored rows (kept vectors, then one more) in the coordinates of V.
    leading_vectors: Host
    #: The vector that the error function acts on, in the coordinates of V.
    start: Host
    #: The Ritz values that the k kept vectors had in the cycle before.
    kept_values: Host
    #: The kept vectors in the coordinates of the cycle before.
    kept_vectors: Host
    to_basis: Host
    #: D such that rounding makes the relation, applied to y, wrong by about |D y|.
    backward_error: Host
    #: |A|, as far as products have shown it.
    norm: float
    #: The problem's precision, which decides what can be told from zero.
    eps: float
    #: That of this cycle's basis and products. It is coarser if the cycle is relaxed.
    basis_eps: float
    #: The Krylov space is invariant, up to rounding.
    invariant: bool
    #: v is orthogonal to V, so the Ritz values lie in the numerical range of A.
    is_galerkin: bool
    #: What a breakdown has dropped of the last product, if that may lead out of the Krylov space,
    #: in roundings of that product.
    dropped_residual: float = 0.0
    #: This projection before any Ritz value was moved, if one was.
    unmoved: "Projection | None" = None

    @property
    def dimension(self) -> int:
        return len(self.matrix)

    @property
    def is_real(self) -> bool:
        return self.matrix.dtype.kind != "c"

    @cached_property
    def subdiagonals(self) -> Host:
        """The subdiagonal of H in the columns of the new steps, with h as its last entry."""
        below = self.matrix.diagonal(-1)[len(self.kept_values) :]
        return np.concatenate((below, [self.subdiagonal]))

    @property
    def capacity(self) -> float:
        """The typical subdiagonal entry, by which good polynomials on the spectrum grow."""
        subdiagonals: list[float] = np.abs(self.subdiagonals).tolist()
        return sorted(subdiagonals)[len(subdiagonals) // 2]

    @property
    def all_dropped(self) -> float:
        """That residual; or a whole rounding, if the run has gone on past a near breakdown.

        The Schur form then takes a rounding from that subdiagonal entry, alike in every run.
        """
        k = len(self.kept_values)
        diagonal = np.abs(self.matrix.diagonal()[k:])
        neighbours = diagonal[:-1] + diagonal[1:]
        is_slight = np.abs(self.matrix.diagonal(-1)[k:]) < self.eps**0.5 * neighbours
        return max(self.dropped_residual, float(is_slight.any()))

    @cached_property
    def schur(self) -> tuple[Host, Host, Host]:
        """(T, Z, Ritz values) with H = Z T Z^H. For real H, T is real and has 2 x 2 blocks."""
        return _small.schur(self.matrix)

    @property
    def ritz_values(self) -> Host:
        """From whichever factorisation is at hand."""
        return self.ritz_pairs[0] if "ritz_pairs" in vars(self) else self.schur[2]

    @cached_property
    def ritz_pairs(self) -> tuple[Host, Host, Host]:
        """Ritz values, unit Ritz vectors and residual norms. They steer; f never uses them."""
        values, vectors = np.linalg.eig(self.matrix)
        return values.astype(complex), vectors, np.abs(self.subdiagonal * vectors[-1])
