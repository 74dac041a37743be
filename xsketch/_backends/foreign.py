"""Objects of the libraries that users build matrices with, known by duck typing alone."""

from typing import Any

import scipy.sparse


def native_matrix(A: Any) -> Any:
    """The entries from QuTiP, QuSpin or pydata/sparse, shared if they can be; or else A itself."""
    A = _data_of(A)
    if _is_qutip_data(A):
        views = (name for name in ("as_scipy", "as_ndarray") if hasattr(A, name))
        return getattr(A, next(views, "to_array"))()
    if _has(A, "tocsr", "dot") and not hasattr(A, "__matmul__"):  # QuSpin's A(v) is no product
        if getattr(A, "dynamic", None):
            raise TypeError(
                "A depends on time; pass its value at one time, such as A.tocsr(time=0.0)."
            )
        return A.tocsr()
    if _has(A, "asformat", "fill_value"):
        return A.asformat("coo").to_scipy_sparse()
    if _has(A, "dims", "isconstant"):
        raise TypeError("A depends on time; pass its value at one time, such as A(0.0).")
    if _has(A, "adj", "is_directed"):
        raise TypeError(
            "A is a graph; pass one of its matrices, such as networkx.laplacian_matrix(A) or "
            "networkx.adjacency_matrix(A)."
        )
    if isinstance(A, list | tuple) and len(A) == 2 and all(map(_is_matrix, A)):
        raise TypeError("A is a pair of matrices; for a stiffness and a mass matrix, pass K, M=M.")
    if isinstance(A, list) and A and _data_of(A[0]) is not A[0]:
        raise TypeError("A is a list of terms; pass their sum, such as qutip.QobjEvo(A)(0.0).")
    return A


def native_vectors(b: Any) -> Any:
    """A ket of QuTiP as an array of shape (N, 1); or else b itself."""
    data = _data_of(b)
    return data.to_array() if _is_qutip_data(data) else b


def _data_of(value: Any) -> Any:
    return value.data if _has(value, "dims", "full", "data") else value


def _is_qutip_data(value: Any) -> bool:
    return _has(value, "to_array", "adjoint", "shape")


def _is_matrix(value: Any) -> bool:
    shape: Any = getattr(value, "shape", ())
    return scipy.sparse.issparse(value) or (len(shape) == 2 and shape[0] == shape[1] > 1)


def _has(value: Any, *names: str) -> bool:
    return all(hasattr(value, name) for name in names)
