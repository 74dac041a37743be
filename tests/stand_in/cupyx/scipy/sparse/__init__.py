"""The sparse matrices of the CuPy stand-in, with the habits of the real ones."""

import numpy as np
import scipy.sparse
from cupy._array import unwrap, wrap

#: The conversions of format or dtype that products have made.
hidden_conversions = []


class spmatrix:
    def __init__(self, arg1, shape=None):
        host = arg1.copy() if scipy.sparse.issparse(arg1) else unwrap(arg1)
        self._host = getattr(scipy.sparse, f"{self.format}_matrix")(host, shape=shape)
        if self.dtype.char not in "?fdFD":
            raise ValueError("Only bool, float32, float64, complex64 and complex128 are supported")

    shape = property(lambda self: self._host.shape)
    dtype = property(lambda self: self._host.dtype)
    nnz = property(lambda self: self._host.nnz)
    data = property(lambda self: wrap(self._host.data))
    indices = property(lambda self: wrap(self._host.indices))
    indptr = property(lambda self: wrap(self._host.indptr))
    T = property(lambda self: _like(self._host.T))
    has_canonical_format = property(lambda self: self._host.has_canonical_format)

    def get(self):
        return self._host.copy()

    def copy(self):
        return type(self)(self._host)

    def astype(self, t):
        return type(self)(self._host.astype(t))

    def conj(self):
        return _like(self._host.conj())

    def diagonal(self):
        return wrap(self._host.diagonal())

    def __add__(self, other):
        return _like(self._host + other._host)

    def __rmul__(self, scalar):
        return _like(scalar * self._host)

    def sum_duplicates(self):
        self._host.sum_duplicates()

    def tocsr(self):
        if self.format == "coo":
            self.sum_duplicates()
        return self if self.format == "csr" else csr_matrix(self._host)

    def __matmul__(self, x):
        if self.format not in ("csr", "csc") or self.dtype != x.dtype:
            hidden_conversions.append((self.format, self.dtype))
        matrix = self if self.format == "csc" else self.tocsr()
        matrix.sum_duplicates()
        return wrap(np.asarray(matrix._host @ unwrap(x)))


class csr_matrix(spmatrix):
    format = "csr"


class csc_matrix(spmatrix):
    format = "csc"


class coo_matrix(spmatrix):
    format = "coo"


class dia_matrix(spmatrix):
    format = "dia"


def _like(host):
    return globals()[f"{host.format}_matrix"](host)


def issparse(x):
    return isinstance(x, spmatrix)
