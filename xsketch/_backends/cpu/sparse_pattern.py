"""The stored pattern of a SciPy matrix, in the order of its values."""

from typing import Any

import numpy as np

from ..._types import Host
from ..pattern import SparsePattern


def sparse_pattern(A: Any) -> SparsePattern:
    """Stored zeros count. A place that is stored twice counts once."""
    own = A.copy()
    if A.format == "dia":  # whose conversion would drop the zeros
        own.data[...] = 1
    if A.format not in ("csr", "csc", "coo"):
        own = own.tocsr()
    if not own.has_canonical_format:
        merged = own.copy()
        merged.sum_duplicates()
        own = merged if merged.nnz < own.nnz else own

    def build(values: Host) -> Any:
        own.data = values
        return own.tobsr(A.blocksize) if A.format == "bsr" else own.asformat(A.format)

    places = own.tocoo(copy=False)
    return SparsePattern(A.shape[0], places.row, places.col, np.bincount, build)
