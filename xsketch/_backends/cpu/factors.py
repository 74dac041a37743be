"""LU factors of a matrix on the host: SuperLU's for a sparse one, LAPACK's for a dense one."""

import abc
import math
import re
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from scipy.sparse.csgraph import structural_rank

from ..._types import Host
from ..memory import host_capacity

# Diagonal pivots keep the fill as predicted, and the digits of a graded matrix. They are given up
# if they leave this backward error in a row.
_UNSTABLE = 1e-9
# A row with more than this many times sqrt(N) entries makes minimum degree take quadratic time.
_DENSE_ROW = 10
# Pivots by size double the thickness of each separator, and so multiply the fill by this.
_PIVOTING_FILL = 4
#: While it works, SuperLU holds about this many times its factors.
WORKSPACE = 1.5
# SuperLU counts in 32 bits.
_LARGEST_COUNT = 2**31 - 1
# It first makes room for this many times the entries of A.
_FIRST_ROOM = 30
# Narrow panels and supernodes are about a fifth faster on meshes than SuperLU's defaults.
_SUPERLU: dict[str, Any] = {"panel_size": 8, "relax": 2}


class Singular(Exception):
    """A pivot is zero."""


class Factors(abc.ABC):
    nbytes: int

    @abc.abstractmethod
    def solve(self, v: Host) -> Host: ...

    def solve_transposed(self, v: Host) -> Host:
        raise NotImplementedError

    @abc.abstractmethod
    def inertia(self) -> int:
        """The sign of the pivots, if all are diagonal and agree in it; or else 0."""


def factorise(matrix: Any) -> Factors:
    if not scipy.sparse.issparse(matrix):
        return _Dense(matrix)
    diagonal = matrix.diagonal()
    if np.count_nonzero(diagonal) == np.count_nonzero(matrix.data):
        return _Diagonal(diagonal)
    return _Sparse(matrix)


def superlu_can_count(entries: float, fill: float) -> bool:
    """For a matrix with so many entries, whose factors have `fill`."""
    return max(_FIRST_ROOM * entries, fill) <= _LARGEST_COUNT


def dense_rows(matrix: Any) -> Host:
    """Which indices of a CSR matrix have a dense row or column."""
    n = matrix.shape[0]
    counts = np.maximum(np.diff(matrix.indptr), np.bincount(matrix.indices, minlength=n))
    return counts > _DENSE_ROW * math.sqrt(n)


def _superlu(matrix: Any, **options: Any) -> Any:
    try:
        return scipy.sparse.linalg.splu(matrix, **options, **_SUPERLU)
    except RuntimeError as error:
        # SuperLU's other complaints are of a missing pivot, in various words.
        if re.search("alloc|memory", str(error), re.IGNORECASE):
            raise MemoryError(f"SuperLU is out of memory: {error}") from None
        raise Singular from None


def _common_sign(pivots: Host) -> int:
    return int((pivots.real > 0).all()) - int((pivots.real < 0).all())


class _Diagonal(Factors):
    def __init__(self, diagonal: Host) -> None:
        if not diagonal.all():
            raise Singular
        self._diagonal = diagonal
        self.nbytes = diagonal.nbytes

    def solve(self, v: Host) -> Host:
        return (v.T / self._diagonal).T

    solve_transposed = solve

    def inertia(self) -> int:
        return _common_sign(self._diagonal)


class _Dense(Factors):
    def __init__(self, matrix: Host) -> None:
        self._matrix = matrix
        self.nbytes = 2 * matrix.nbytes
        getrf = scipy.linalg.get_lapack_funcs("getrf", (matrix,))
        self._lu, self._pivots, failed = getrf(matrix)
        if failed:
            raise Singular

    def solve(self, v: Host, trans: int = 0) -> Host:
        # SciPy renumbers the pivots in place while it solves, and threads share these factors.
        return scipy.linalg.lu_solve((self._lu, self._pivots.copy()), v, trans, check_finite=False)

    def solve_transposed(self, v: Host) -> Host:
        return self.solve(v, 1)

    def inertia(self) -> int:
        sign = _common_sign(self._matrix.diagonal())
        potrf = scipy.linalg.get_lapack_funcs("potrf", (self._matrix,))
        is_definite = scipy.linalg.ishermitian(self._matrix) and not potrf(sign * self._matrix)[1]
        return sign * is_definite


class _Sparse(Factors):
    """Those of the transpose, which a CSR matrix's arrays hold; its solve is the faster, too."""

    def __init__(self, matrix: Any) -> None:
        matrix = scipy.sparse.csr_array(matrix)
        indices = (each.astype(np.intc, copy=False) for each in (matrix.indices, matrix.indptr))
        transpose = scipy.sparse.csc_array((matrix.data, *indices), shape=matrix.shape)
        # SuperLU may crash if no permutation fills the diagonal.
        if not transpose.diagonal().all() and structural_rank(transpose.T) < matrix.shape[0]:
            raise Singular
        has_dense_row = dense_rows(matrix).any()
        ordering = "COLAMD" if has_dense_row else "MMD_AT_PLUS_A"
        diagonal_pivots = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
        self._lu = _superlu(transpose, permc_spec=ordering, **diagonal_pivots)
        entry_bytes = matrix.dtype.itemsize + 4
        # A dense row that is taken as a pivot fills all that follows.
        pivoted = matrix.shape[0] ** 2 if has_dense_row else _PIVOTING_FILL * self._lu.nnz
        if not self._is_stable(matrix) and WORKSPACE * entry_bytes * pivoted < host_capacity():
            del self._lu  # the first factors go before the second are made
            self._lu = _superlu(transpose)
        self.nbytes = self._lu.nnz * entry_bytes

    def solve(self, v: Host) -> Host:
        return self._lu.solve(v, "T")

    def solve_transposed(self, v: Host) -> Host:
        return self._lu.solve(v)

    def inertia(self) -> int:
        lu = self._lu
        if not np.array_equal(lu.perm_r, lu.perm_c):
            return 0
        self.nbytes *= 2  # SciPy keeps the copy that shows U
        return _common_sign(lu.U.diagonal())

    def _is_stable(self, matrix: Any) -> bool:
        v = np.random.default_rng(0).uniform(1, 2, matrix.shape[0]).astype(matrix.dtype)
        x = self.solve(v)
        terms = abs(matrix) @ np.abs(x) + np.abs(v)
        return bool((np.abs(matrix @ x - v) <= _UNSTABLE * terms).all())
