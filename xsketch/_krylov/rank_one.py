"""The rank-1 updates of an Arnoldi-like decomposition (the paper's Section 2.3).

An update moves a multiple of the basis B from the last vector v into the last column of H, until
v meets one of four conditions. Here S is the sketch.

    v orthogonal to B, (2.6)          `orthogonal_update`, with R from the Gram matrix of B
    S v orthogonal to S B, (2.12)     `orthogonal_update`, with R from the QR factors of S B
    v orthogonal to A B, (2.8)        the first, then `harmonic_update`
    S v orthogonal to S A B, (2.14)   the second, then `harmonic_update`

`move_ritz_values` is a fifth, which the paper does not have. After the first update, c is what is
added to the last column of H: the paper's c times h, in orthonormal coordinates.
"""

from dataclasses import replace

import numpy as np

from .. import _small
from .._types import Host
from .projection import Projection, schur_rounding


def orthogonal_update(images: Host, inverse: Host, m: int) -> tuple[Host, complex]:
    """H and h after the update, in orthonormal coordinates, from `images` = R H and R^-1.

    With B = V R the decomposition A B[:m] = B H reads A V[:m] = V (R H R^-1). That is the update
    by B[:m]^+ b[m], or (S B[:m])^+ S b[m], and a change of basis in one.
    """
    return images[:m, :m].dot(inverse[:m, :m]), images[m, m - 1] * inverse[m - 1, m - 1]


def harmonic_update(projection: Projection, limit: float = np.inf) -> Projection:
    """Make v orthogonal to A V, by c = |h|^2 H^-H e_m. With a singular H there is no such v.

    The update is left out if it would exceed `limit` |A|, or cost half the digits of H.
    """
    if projection.invariant:
        return projection
    last = np.zeros(projection.dimension)
    last[-1] = abs(projection.subdiagonal)
    try:
        c = np.linalg.solve(projection.matrix.conj().T, last) * abs(projection.subdiagonal)
    except np.linalg.LinAlgError:
        return projection
    is_modest = _small.norms(c) < min(limit, projection.basis_eps**-0.5) * projection.norm
    return _update(projection, c) if is_modest else projection


def move_ritz_values(projection: Projection, which: Host, targets: Host) -> Projection:
    """Move some Ritz values to the targets and leave the others (pole placement).

    With c = sum a_i u_i over Ritz pairs (x_i, u_i),
    det(z - H - c e_m^T) = det(z - H) (1 - sum a_i u_i[m] / (z - x_i)).
    """
    values, vectors, _ = projection.ritz_pairs
    values = values[which]
    vectors = vectors[:, which]
    gaps = values[:, None] - values
    np.fill_diagonal(gaps, 1)
    residues = np.prod((values[:, None] - targets) / gaps, axis=1)
    c = -vectors @ (residues / vectors[-1])
    if not np.isfinite(c).all():
        return projection
    moved = _update(projection, c.real if projection.is_real else c)
    return replace(moved, unmoved=projection.unmoved or projection)


def _update(projection: Projection, c: Host) -> Projection:
    """A V = V (H + c e_m^T) + (h v - V c) e_m^T."""
    matrix = projection.matrix.copy()
    matrix[:, -1] += c
    residual = projection.subdiagonal * projection.next_vector - np.append(c, 0)
    gain = float(_small.norms(residual))
    # c rounds in its own column, and the Schur form spreads its size over all the others.
    rounding = np.identity(len(c)) * schur_rounding(len(c))
    rounding[-1, -1] = projection.basis_eps
    rounding *= _small.norms(c)
    return replace(
        projection,
        matrix=matrix,
        subdiagonal=gain,
        next_vector=residual / gain,
        backward_error=np.vstack([projection.backward_error, rounding]),
        is_galerkin=False,
    )
