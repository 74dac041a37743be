"""The transpose of a matrix or of a `LinearOperator`."""

from typing import Any

from array_api_compat import array_namespace

from .._types import Array

_NO_ADJOINT = "A has no adjoint; pass a matrix, or a LinearOperator with rmatvec."


def transposed(A: Any, known: Any = None) -> Any:
    """Of a `Matrix.current`. It is `known`, an earlier result for this A, if that still holds."""
    if getattr(A, "format", None) == "csr":  # then it is a copy, for a few products' time
        fresh = A.T.tocsr()
        return known if known is not None and _are_equal(fresh, known) else fresh
    if known is not None:
        return known
    if "sparse" in str(getattr(A, "layout", "")):
        return A.to_sparse_coo().t().to_sparse_csr()
    if hasattr(A, "rmatvec"):
        return _TransposedOperator(A)
    if hasattr(A, "T"):
        return A.T
    raise NotImplementedError(_NO_ADJOINT)


def _are_equal(A: Any, B: Any) -> bool:
    pairs = ((A.indptr, B.indptr), (A.indices, B.indices), (A.data, B.data))
    return all(x.shape == y.shape and bool((x == y).all()) for x, y in pairs)


class _TransposedOperator:
    def __init__(self, A: Any) -> None:
        self._A = A
        self.shape = A.shape
        self.dtype = A.dtype

    def __matmul__(self, x: Array) -> Array:
        xp = array_namespace(x)
        try:
            return xp.conj(self._A.rmatvec(xp.conj(x)))
        except NotImplementedError as error:
            raise NotImplementedError(_NO_ADJOINT) from error
