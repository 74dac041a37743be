"""NumPy vectors with SciPy's sparse matrices."""

import functools
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from ..._types import Array, Host
from ..entries import CsrEntries, Entries
from ..generic import Backend
from ..indices import check_compressed, check_range
from ..signs import SignPattern
from .petsc import is_petsc_matrix, petsc_multiplier

# The least ratio of two weights that `recur` divides by.
_LEAST_RATIO = 1e-6


class ScipyBackend(Backend):
    block = 1 << 13

    def zeros(self, *shape: int) -> Array:
        return np.zeros(shape, self.dtype)

    def empty(self, *shape: int) -> Array:
        return np.empty(shape, self.dtype)

    def cast(self, array: Array) -> Array:
        return np.asarray(array, dtype=self.dtype)

    def copy(self, array: Array) -> Array:
        return np.array(array, dtype=self.dtype)

    def download(self, *arrays: Array) -> list[Host]:
        wide = np.result_type(self.dtype, np.float64)
        return [np.array(array, dtype=wide) for array in arrays]

    def capacity(self) -> float:
        return _memory()

    def stored(self, A: Any) -> Any:
        if not scipy.sparse.issparse(A):
            return A
        if A.format in ("csr", "csc"):
            check_compressed(A.indptr, A.indices, len(A.data), A.shape)
        elif A.format == "bsr":
            blocks = [n // size for n, size in zip(A.shape, A.blocksize, strict=True)]
            check_compressed(A.indptr, A.indices, len(A.data), blocks)
        elif A.format == "coo":
            check_range(A.row, A.shape[0])
            check_range(A.col, A.shape[0])
        return A.tocsr()

    def entries(self, A: Any, sign: float = 0.0) -> Entries:
        if scipy.sparse.issparse(A):
            return CsrEntries(as_csr(A, self.entry_dtype(A)), sign)
        return super().entries(A, sign)

    def _takes_blocks(self, A: Any) -> bool:
        return scipy.sparse.issparse(A) or super()._takes_blocks(A)

    def _multiplier(self, A: Any) -> Callable[[Array], Array]:
        if scipy.sparse.issparse(A):
            matrix = as_csr(A, self.dtype)
            return lambda x: matrix @ x
        if is_petsc_matrix(A):
            return petsc_multiplier(A, self.dtype)
        return super()._multiplier(A)

    def _checked_product(self, w: Any, x: Array) -> Array:
        if type(w) is np.ndarray and w.shape == x.shape and w.dtype == self.dtype:
            return w
        return super()._checked_product(np.asarray(w) if isinstance(w, list | np.matrix) else w, x)

    def recur(self, w: Array, rows: Array, j: int, weights: tuple[complex, ...]) -> None:
        # Horner's rule needs no temporary; but no ratio of weights may overflow.
        terms = [(weights[back], rows[j - back]) for back in (2, 1) if weights[back]]
        if not terms or (len(terms) == 2 and abs(weights[1]) < _LEAST_RATIO * abs(weights[2])):
            super().recur(w, rows, j, weights)
            return
        row, (factor, total) = rows[j], terms[0]
        for weight, term in (*terms[1:], (weights[0], w)):
            total, factor = np.multiply(total, factor / weight, out=row), weight
            row += term
        row *= factor

    def column_squares(self, rows: Array, width: int) -> Array:
        parts = np.ascontiguousarray(rows).view(self.real_dtype)
        if width == 1:
            return np.array([[part.dot(part)] for part in parts])
        parts = parts.reshape(len(rows), rows.shape[1] // width, width * (1 + self.is_complex))
        return np.einsum("rnc,rnc->rc", parts, parts).reshape(len(rows), width, -1).sum(axis=2)

    def inner(self, rows: Array, others: Array) -> Array:
        products = np.empty((len(others), len(rows)), self.dtype)
        for other, own in zip(self.conj(others), products, strict=True):
            rows.dot(other, out=own)
        return self.conj(products.T)

    def sketch_matrix(self, pattern: SignPattern) -> Any:
        entries = pattern.columns * pattern.nonzeros
        index_dtype = np.int32 if entries < 2**31 else np.int64
        starts = np.arange(0, entries + 1, pattern.nonzeros, dtype=index_dtype)
        # By columns, the product streams through x and scatters into a vector that stays in cache.
        return scipy.sparse.csc_array(
            (*self.sign_entries(pattern, index_dtype), starts), (pattern.rows, pattern.columns)
        )


def as_csr(csr: Any, dtype: np.dtype[Any]) -> Any:
    """The matrix with values of `dtype` and native indices, sharing what needs no conversion."""
    index_dtype = np.dtype(np.int32 if csr.indices.dtype == csr.indptr.dtype == "i4" else np.int64)
    if csr.dtype == dtype and csr.indices.dtype == csr.indptr.dtype == index_dtype:
        return csr
    # Not `csr.astype`, which sorts and merges the entries of the user's matrix in place.
    indices = (each.astype(index_dtype, copy=False) for each in (csr.indices, csr.indptr))
    return scipy.sparse.csr_array((csr.data.astype(dtype, copy=False), *indices), shape=csr.shape)


@functools.cache
def _memory() -> float:
    """The physical memory, or a container's limit where that is lower."""
    try:
        physical = float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    except (AttributeError, ValueError):  # Windows, whose allocator refuses by itself
        return math.inf
    try:
        return min(physical, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return physical
