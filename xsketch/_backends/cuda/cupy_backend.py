"""CuPy vectors with the sparse matrices of cupyx. All work is queued on the current stream."""

import math
import os
from collections.abc import Callable
from typing import Any

import cupy
import cupyx.scipy.sparse
import numpy as np

from ..._types import Array, Host
from ..entries import Entries, longest_row
from ..generic import GPU_HOST_WEIGHT, Backend
from ..indices import check_compressed
from ..pattern import Pattern, SparsePattern
from ..signs import SignPattern

# By columns, by rows, and cuSPARSE's buffer between them.
_SKETCH_COPIES = 3


class CupyBackend(Backend):
    # Large blocks: each costs a few kernel launches.
    block = 1 << 18
    host_weight = GPU_HOST_WEIGHT

    def _set_dtype(self, dtype: np.dtype[Any]) -> None:
        super()._set_dtype(dtype)
        is_single = np.finfo(dtype).bits == 32
        self.flushes = is_single  # CuPy compiles every kernel with -ftz=true
        has_tf32 = is_single and os.environ.get("CUPY_TF32", "0") not in ("", "0")
        self.roundoff_factor = 2.0**13 if has_tf32 else 1.0  # it keeps 10 of the 23 bits

    def _to_host(self, small: Array) -> Host:
        return cupy.asnumpy(small)

    def capacity(self) -> float:
        free, total = cupy.cuda.runtime.memGetInfo()
        pool: Any = getattr(cupy.cuda.get_allocator(), "__self__", None)
        if not hasattr(pool, "free_bytes"):
            # Another allocator, such as RMM's, may hold most of the device without using it.
            return total
        return min(free + pool.free_bytes(), (pool.get_limit() or math.inf) - pool.used_bytes())

    def stored(self, A: Any) -> Any:
        if not cupyx.scipy.sparse.issparse(A):
            return A
        if A.format in ("csr", "csc"):
            check_compressed(A.indptr, A.indices, A.data.shape[0], A.shape)
        # `A @ x` would convert the format at every call, and it merges duplicates in place, as
        # does the conversion from COO. A canonical CSR matrix is used as it is.
        if A.format != "csr" or not A.has_canonical_format:
            A = A.copy().tocsr()
            A.sum_duplicates()
        return A

    def entries(self, A: Any, sign: float = 0.0) -> Entries:
        if not cupyx.scipy.sparse.issparse(A):
            return super().entries(A, sign)
        dtype = self.entry_dtype(A)
        return _CsrEntries(A if A.dtype == dtype else A.astype(dtype), sign)

    def dense(self, A: Any) -> Array:
        return self.cast(A.toarray() if cupyx.scipy.sparse.issparse(A) else A)

    def pattern(self, A: Any) -> Pattern:
        if not cupyx.scipy.sparse.issparse(A):
            return super().pattern(A)
        A = self.stored(A)
        entries = cupy.arange(A.nnz, dtype=A.indptr.dtype)
        rows = cupy.searchsorted(A.indptr, entries, "right") - 1
        columns = A.indices[: A.nnz]

        def build(values: Array) -> Any:
            return type(A)((values, columns.copy(), A.indptr.copy()), shape=A.shape)

        return SparsePattern(A.shape[0], rows, columns, cupy.bincount, build)

    def _takes_blocks(self, A: Any) -> bool:
        return cupyx.scipy.sparse.issparse(A) or super()._takes_blocks(A)

    def _multiplier(self, A: Any) -> Callable[[Array], Array]:
        if isinstance(A, cupy.ndarray) and not A.flags.f_contiguous:
            A = cupy.ascontiguousarray(A, self.dtype)  # or each product would copy a strided one
        if not cupyx.scipy.sparse.issparse(A):
            return super()._multiplier(A)
        matrix = A if A.dtype == self.dtype else A.astype(self.dtype)
        return lambda x: matrix @ x

    def sketch_matrix(self, pattern: SignPattern) -> Any:
        entries = pattern.columns * pattern.nonzeros
        if entries >= 2**31:  # CuPy before 14.1 would cast the indices to int32 unchecked
            raise ValueError(
                f"A sketch with {entries} entries exceeds CuPy's 32-bit indices; "
                "use a method without a sketch, such as Arnoldi()."
            )
        if (needed := _SKETCH_COPIES * entries * (self.dtype.itemsize + 4)) > self.capacity():
            raise MemoryError(
                f"Building the sketch needs {needed / 2**30:,.1f} GiB, which the GPU has not free; "
                "use a method without a sketch, such as Arnoldi()."
            )
        starts = cupy.arange(0, entries + 1, pattern.nonzeros, dtype=cupy.int32)
        by_columns = cupyx.scipy.sparse.csc_matrix(
            (*self.sign_entries(pattern, cupy.int32), starts),
            shape=(pattern.rows, pattern.columns),
        )
        # By rows, the product needs no atomic additions.
        matrix = by_columns.tocsr()
        matrix.has_canonical_format = True  # or the first product would scan it, a thread a row
        return matrix


class _CsrEntries(Entries):
    def __init__(self, matrix: Any, sign: float) -> None:
        A = matrix + sign * matrix.T.conj().tocsr() if sign else matrix
        super().__init__(A, sign)
        # Not abs(A), which merges duplicates in the user's arrays.
        self._moduli = type(A)((abs(A.data), A.indices, A.indptr), shape=A.shape)
        self._moduli.has_canonical_format = True

    def diagonal(self) -> Array:
        return self._matrix.diagonal()

    def longest_row(self) -> int:
        return longest_row(self._matrix.indptr)

    def sums(self, right: Array, left: Array) -> tuple[Array, Array]:
        return self._moduli @ right, self._moduli.T @ left


def linear_operator_class() -> Any:
    # This module loads the CUDA libraries, so it waits until it is needed.
    import cupyx.scipy.sparse.linalg

    return cupyx.scipy.sparse.linalg.LinearOperator
