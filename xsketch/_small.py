"""Small dense linear algebra, straight from LAPACK.

At the order of a short cycle, SciPy's checks and workspace queries cost more than the work.
"""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from ._types import Host


def _routine(name: str, matrix: Host) -> Any:
    return getattr(lapack, ("z" if np.iscomplexobj(matrix) else "d") + name)


def norms(columns: Host) -> Host:
    """The norm of a vector, or of each column, without overflow or underflow."""
    sizes = np.abs(columns)
    peak = sizes.max(axis=0, initial=1e-300)
    result: Host = peak * np.sqrt(((sizes / peak) ** 2).sum(axis=0))
    return result


def triangular_inverse(upper: Host) -> Host:
    """The inverse; columns from a zero pivot on come out huge or not finite."""
    safe = upper.copy()
    pivots = np.diagonal(upper)
    np.fill_diagonal(safe, np.where(pivots == 0, 1e-150, pivots))
    inverse: Host = _routine("trtri", safe)(safe)[0]
    return inverse


def cholesky(gram: Host) -> Host:
    """Upper R with R^H R = gram, cut after the first dependent column, whose pivot is zero."""
    factor: Host
    factor, failed = _routine("potrf", gram)(gram)
    if not failed:
        return factor
    j = failed - 1
    factor = np.zeros((j + 1, j + 1), gram.dtype)
    if j:
        leading = cholesky(gram[:j, :j])
        if len(leading) < j or leading[-1, -1] == 0:
            return leading
        factor[:j, :j] = leading
        factor[:j, j] = triangular_inverse(leading).conj().T @ gram[:j, j]
    return factor


def triangular_factor(columns: Host) -> Host:
    """R of a QR factorisation, with a non-negative diagonal."""
    factor = np.triu(_routine("geqrf", columns)(columns)[0][: columns.shape[1]])
    result: Host = factor * np.where(np.diagonal(factor).real < 0, -1, 1)[:, None]
    return result


def schur(matrix: Host) -> tuple[Host, Host, Host]:
    """(T, Z, eigenvalues), real for a real matrix."""
    out = _routine("gees", matrix)(lambda *_: None, matrix, lwork=64 * len(matrix))
    if out[-1]:
        raise np.linalg.LinAlgError("The Schur form of the projected matrix did not converge.")
    values = out[2] if np.iscomplexobj(matrix) else out[2] + 1j * out[3]
    return out[0], out[-3], values


def reorder_schur(triangle: Host, vectors: Host, selected: Host) -> tuple[Host, Host, Host]:
    """Bring the selected eigenvalues to the front. If a swap fails it is still a Schur form."""
    out = _routine("trsen", triangle)(selected.astype(np.int32), triangle, vectors, job="N")
    values = out[2] if np.iscomplexobj(triangle) else out[2] + 1j * out[3]
    return out[0], out[1], values


def complex_schur(triangle: Host, vectors: Host) -> tuple[Host, Host]:
    """Rotate away the 2 x 2 blocks of a real Schur form, all at once."""
    i = np.flatnonzero(np.diagonal(triangle, -1))
    if not len(i):
        return triangle, vectors
    # A block [[a, b], [c, a]] with b c < 0 has the eigenvector (sign(b) sqrt|b|, i sqrt|c|).
    b, c = triangle[i, i + 1], triangle[i + 1, i]
    total = np.abs(b) + np.abs(c)
    rotation = np.eye(len(triangle), dtype=complex)
    rotation[i, i] = rotation[i + 1, i + 1] = np.sign(b) * np.sqrt(np.abs(b) / total)
    rotation[i + 1, i] = rotation[i, i + 1] = 1j * np.sqrt(np.abs(c) / total)
    return rotation.conj().T @ triangle @ rotation, vectors @ rotation
