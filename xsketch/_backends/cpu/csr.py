"""A CSR matrix on the host as its three arrays, on SciPy's compiled loops.

SciPy's public product allocates its result, and making a matrix object takes as long as ten
products of order 256. So the loops behind them are called directly, if they pass a test.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..._types import Host
from ..entries import Entries, longest_row

_INT32 = np.dtype(np.int32)
_INT64 = np.dtype(np.int64)


class Csr(NamedTuple):
    """Of a square matrix whose indices are checked: the loops follow them without looking."""

    indptr: Host
    indices: Host
    data: Host

    @classmethod
    def of(cls, A: Any, dtype: np.dtype[Any]) -> "Csr":
        """With values of `dtype` and native indices, sharing what needs no conversion."""
        index_dtype = _INT32 if A.indices.dtype == A.indptr.dtype == _INT32 else _INT64
        return cls(
            np.ascontiguousarray(A.indptr, index_dtype),
            np.ascontiguousarray(A.indices, index_dtype),
            np.ascontiguousarray(A.data, dtype),
        )

    @property
    def order(self) -> int:
        return len(self.indptr) - 1

    def unsigned(self) -> "Csr":
        """The same arrays, with indices that a kernel need not test for their sign."""
        dtype = f"u{self.indices.itemsize}"
        return Csr(self.indptr.view(dtype), self.indices.view(dtype), self.data)

    def as_matrix(self) -> Any:
        return scipy.sparse.csr_array(self[::-1], shape=(self.order, self.order))

    def plus_adjoint(self, sign: float) -> "Csr":
        """A + sign A^H."""
        n = self.order
        count = int(self.indptr[-1])
        transpose = Csr(
            *(
                np.empty_like(each[:size])
                for each, size in zip(self, (n + 1, count, count), strict=True)
            )
        )
        _loops().csr_tocsc(n, n, *self, *transpose)
        adjoint = transpose._replace(data=sign * transpose.data.conj())
        if np.array_equal(adjoint.indptr, self.indptr) and np.array_equal(
            adjoint.indices, self.indices
        ):
            return self._replace(data=self.data + adjoint.data)
        return Csr.of(self.as_matrix() + adjoint.as_matrix(), self.data.dtype)

    def adder(self, width: int = 1) -> Any:
        """(x, y) -> y += A x, for flattened blocks of `width` columns."""
        n = self.order
        if width == 1:
            return functools.partial(_loops().csr_matvec, n, n, *self)
        return functools.partial(_loops().csr_matvecs, n, n, width, *self)


class HostEntries(Entries):
    def __init__(self, csr: Csr, sign: float) -> None:
        super().__init__(csr.plus_adjoint(sign) if sign else csr, sign)

    @functools.cached_property
    def _moduli(self) -> Csr:
        return Csr(self._matrix.indptr, self._matrix.indices, np.abs(self._matrix.data))

    def diagonal(self) -> Host:
        n = self._matrix.order
        diagonal = np.zeros(n, self._matrix.data.dtype)
        _loops().csr_diagonal(0, n, n, *self._matrix, diagonal)
        return diagonal

    def longest_row(self) -> int:
        return longest_row(self._matrix.indptr)

    def sums(self, right: Host, left: Host) -> tuple[Host, Host]:
        moduli = self._moduli
        n = len(right)
        loops = _loops()
        rows = np.zeros(n, right.dtype)
        columns = np.zeros(n, right.dtype)
        loops.csr_matvec(n, n, *moduli, right, rows)
        loops.csc_matvec(n, n, *moduli, left, columns)
        return rows, columns


class PublicLoops:
    """Those loops through SciPy's public interface. Each takes sizes, A, and then its vectors."""

    @staticmethod
    def csr_matvec(*arguments: Any) -> None:
        *_, indptr, indices, data, x, y = arguments
        A = Csr(indptr, indices, data).as_matrix()
        y += (A @ x.reshape(A.shape[0], -1)).reshape(-1)

    csr_matvecs = csr_matvec

    @staticmethod
    def csc_matvec(*arguments: Any) -> None:
        *_, indptr, indices, data, x, y = arguments
        y += Csr(indptr, indices, data).as_matrix().T @ x

    @staticmethod
    def csr_tocsc(*arguments: Any) -> None:
        A = Csr(*arguments[2:5]).as_matrix().tocsc()
        for own, found in zip(arguments[5:], (A.indptr, A.indices, A.data), strict=True):
            own[:] = found

    @staticmethod
    def csr_diagonal(*arguments: Any) -> None:
        *_, indptr, indices, data, y = arguments
        y[:] = Csr(indptr, indices, data).as_matrix().diagonal()


@functools.cache
def _loops() -> Any:
    """They are private, so any release of SciPy may change them."""
    try:
        from scipy.sparse import _sparsetools

        return _sparsetools if _sample(_sparsetools) == _sample(PublicLoops) else PublicLoops
    except (ImportError, AttributeError, TypeError, ValueError):
        return PublicLoops


def _sample(loops: Any) -> list[list[float]]:
    A = Csr(np.array([0, 2, 3]), np.array([0, 1, 1]), np.array([2.0, 3.0, 5.0]))
    x = np.arange(1.0, 5.0)
    y = np.ones((4, 4))
    loops.csr_matvec(2, 2, *A, x[:2], y[0, :2])
    loops.csc_matvec(2, 2, *A, x[:2], y[1, :2])
    loops.csr_matvecs(2, 2, 2, *A, x, y[2])
    loops.csr_diagonal(0, 2, 2, *A, y[3, :2])
    transpose = Csr(*map(np.zeros_like, A))
    loops.csr_tocsc(2, 2, *A, *transpose)
    return [*y.tolist(), *(each.tolist() for each in transpose)]
