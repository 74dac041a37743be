"""Small dense linear algebra, straight from LAPACK.

At the order of a short cycle, SciPy's checks and workspace queries cost more than the work, and
NumPy's reductions take several times as long as an `argmax` or a product.
"""

import contextlib
import functools
import math
from typing import Any

import numpy as np
from scipy.linalg import lapack

from ._types import Host

# From so many complex multiplications on, OpenBLAS wakes its threads for a product with a vector.
_THREADED_VECTOR = 1 << 12
# And for one with a matrix.
_THREADED_MATRIX = 1 << 16
# Up to this many times as many, they save less than they cost.
_WORTH_THREADS = 32
# From this order on, SciPy's LAPACK wakes its threads. They go on spinning against those of NumPy's
# own BLAS, which then takes several times as long for the long vectors. So NumPy's LAPACK is used.
_THREADED_ORDER = 64
# The projection of a Hermitian matrix on an orthonormal basis is asymmetric by so many roundings.
_ASYMMETRY = 4 * 2.0**-52


def _routine(name: str, matrix: Host) -> Any:
    return getattr(lapack, ("z" if matrix.dtype.kind == "c" else "d") + name)


def largest(values: Host) -> float:
    """Of real values; NaN if one is."""
    return float(values.item(values.argmax()))


def least(values: Host) -> float:
    return float(values.item(values.argmin()))


def peak(values: Host) -> float:
    """The largest modulus."""
    return largest(np.abs(values))


def norms(columns: Host) -> Host:
    """The norm of a vector, or of each column, without overflow or underflow."""
    return np.hypot.reduce(np.abs(columns), axis=0)


def quick_norms(columns: Host) -> Host:
    """The norm of each column, for entries whose squares are in range."""
    squares = (columns * columns.conj()).real if columns.dtype.kind == "c" else columns * columns
    lengths: Host = np.sqrt(_ones(len(columns)).dot(squares))
    return lengths


@functools.lru_cache(maxsize=64)
def _ones(n: int) -> Host:
    return np.ones(n)


def block_diagonal(*blocks: Host) -> Host:
    n = sum(map(len, blocks))
    matrix = np.zeros((n, n), np.result_type(*{block.dtype for block in blocks}))
    start = 0
    for block in blocks:
        end = start + len(block)
        matrix[start:end, start:end] = block
        start = end
    return matrix


def is_serial(entries: int) -> bool:
    """Whether BLAS multiplies a vector by a matrix with so many on one thread."""
    return entries < _THREADED_VECTOR


def serial_dot(a: Host, b: Host) -> Host:
    """a @ b for a matrix b, on one thread: BLAS's would go on spinning against the kernels'."""
    work = a.size * b.shape[1]
    limit = _THREADED_MATRIX if a.ndim == 2 else _THREADED_VECTOR
    if not limit <= work < _WORTH_THREADS * limit:
        return a.dot(b)
    step = max(len(b) * (limit - 1) // work, 1)
    parts = [a[..., i : i + step].dot(b[i : i + step]) for i in range(0, len(b), step)]
    return sum(parts[1:], parts[0])


def triangular_inverse(upper: Host) -> Host:
    """X with R X - I small; columns from a zero pivot on come out huge or not finite.

    LAPACK makes X R - I small instead, which leaves R X - I of order eps cond(R)^2. So it gets R^T.
    """
    if not upper.diagonal().all():
        upper = upper + np.diag(1e-150 * (upper.diagonal() == 0))
    if len(upper) >= _THREADED_ORDER:
        return np.linalg.inv(upper)
    inverse: Host = _routine("trtri", upper)(upper.T, lower=1)[0]
    return inverse.T


def cholesky(gram: Host) -> Host:
    """Upper R with R^H R = gram, cut after the first dependent column, whose pivot is zero."""
    if len(gram) >= _THREADED_ORDER:
        with contextlib.suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(gram.T).T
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
    """R of a QR factorisation."""
    n = columns.shape[1]
    if n >= _THREADED_ORDER:
        return np.asarray(np.linalg.qr(columns, mode="r"))
    return _routine("geqrf", columns)(columns)[0][:n] * upper_triangle(n)


@functools.lru_cache(maxsize=64)
def upper_triangle(n: int) -> Host:
    return np.triu(np.ones((n, n), bool))


def schur(matrix: Host) -> tuple[Host, Host, Host]:
    """(T, Z, eigenvalues), real for a real matrix."""
    if len(matrix) >= _THREADED_ORDER and _is_hermitian(matrix):
        values, vectors = np.linalg.eigh(matrix)
        return np.diag(values).astype(matrix.dtype), vectors, values + 0j
    out = _routine("gees", matrix)(lambda *_: None, matrix, lwork=64 * len(matrix))
    if out[-1]:
        raise np.linalg.LinAlgError("The Schur form of the projected matrix did not converge.")
    values = out[2] if np.iscomplexobj(matrix) else out[2] + 1j * out[3]
    return out[0], out[-3], values


def _is_hermitian(matrix: Host) -> bool:
    return bool(norms((matrix - matrix.conj().T).ravel()) <= _ASYMMETRY * norms(matrix.ravel()))


def reorder_schur(triangle: Host, vectors: Host, selected: Host) -> tuple[Host, Host, Host]:
    """Bring the selected eigenvalues to the front. If a swap fails it is still a Schur form."""
    out = _routine("trsen", triangle)(selected.astype(np.int32), triangle, vectors, job="N")
    values = out[2] if np.iscomplexobj(triangle) else out[2] + 1j * out[3]
    return out[0], out[1], values


def complex_schur(triangle: Host, vectors: Host) -> tuple[Host, Host]:
    """Rotate away the 2 x 2 blocks of a real Schur form."""
    (blocks,) = triangle.diagonal(-1).nonzero()
    if not len(blocks):
        return triangle, vectors
    rotation = np.zeros(triangle.shape, complex)
    rotation.flat[:: len(triangle) + 1] = 1
    for i in blocks.tolist():
        # [[a, b], [c, a]] with b c < 0 has the eigenvector (sign(b) sqrt|b|, i sqrt|c|).
        b = triangle.item(i, i + 1)
        c = triangle.item(i + 1, i)
        rotation[i, i] = rotation[i + 1, i + 1] = math.copysign(math.sqrt(b / (b - c)), b)
        rotation[i + 1, i] = rotation[i, i + 1] = 1j * math.sqrt(c / (c - b))
    return rotation.conj().T.dot(triangle).dot(rotation), vectors.dot(rotation)


def eigenpairs(matrix: Host) -> tuple[Host, Host]:
    """By the Schur form, since LAPACK's `geev` would balance a graded matrix and lose digits."""
    triangle, vectors, values = schur(matrix)
    triangle, vectors = complex_schur(triangle, vectors)
    triangle = np.triu(triangle, 1) + np.diag(values if values.imag.any() else values.real)
    values, own_vectors = np.linalg.eig(triangle)
    return values, vectors @ own_vectors


def departure(triangle: Host) -> float:
    """Henrici's departure from normality, of a complex Schur form."""
    return float(norms(triangle.T[~upper_triangle(len(triangle))]))
