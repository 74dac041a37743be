"""CuPy vectors with the sparse matrices of cupyx. All work is queued on the current stream."""

from collections.abc import Callable
from typing import Any

import cupy
import cupyx.scipy.sparse

from .._types import Array, Host
from .generic import Backend
from .signs import SignPattern


class CupyBackend(Backend):
    # Large blocks: each costs a few kernel launches.
    block = 1 << 18

    def _to_host(self, small: Array) -> Host:
        return cupy.asnumpy(small)

    def capacity(self) -> float:
        _, total = cupy.cuda.runtime.memGetInfo()
        return float(cupy.get_default_memory_pool().get_limit() or total)

    def _multiplier(self, A: Any) -> Callable[[Array], Array]:
        if not cupyx.scipy.sparse.issparse(A):
            return super()._multiplier(A)
        # `A @ x` would convert the format and the dtype at every call, and it merges duplicates
        # in place, as does the conversion from COO. A canonical CSR matrix is used as it is.
        if A.format != "csr" or not A.has_canonical_format:
            A = A.copy().tocsr()
            A.sum_duplicates()
        matrix = A if A.dtype == self.dtype else A.astype(self.dtype)
        return lambda x: matrix @ x

    def sketch_matrix(self, pattern: SignPattern) -> Any:
        entries = pattern.columns * pattern.nonzeros
        if entries >= 2**31:  # CuPy before 14.1 would cast the indices to int32 unchecked
            raise ValueError(
                f"A sketch with {entries} entries exceeds CuPy's 32-bit indices; "
                "use a method without a sketch, such as Arnoldi()."
            )
        starts = cupy.arange(0, entries + 1, pattern.nonzeros, dtype=cupy.int32)
        by_columns = cupyx.scipy.sparse.csc_matrix(
            (*self.sign_entries(pattern, cupy.int32), starts),
            shape=(pattern.rows, pattern.columns),
        )
        # By rows, the product needs no atomic additions.
        return by_columns.tocsr()


def linear_operator_class() -> Any:
    # This module loads the CUDA libraries, so it waits until it is needed.
    import cupyx.scipy.sparse.linalg

    return cupyx.scipy.sparse.linalg.LinearOperator
