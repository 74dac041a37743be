"""The sparse matrices of the CuPy stand-in, with the habits of the real ones."""

import numpy as np
import scipy.sparse
from cupy._array import launched, unwrap, wrap
from cupy.cuda import runtime

#: The conversions of format or dtype that products have made, and their scans for duplicates.
hidden_conversions = []


def _array(name):
    def set_array(self, array):
        setattr(self._host, name, unwrap(array))

    return property(lambda self: wrap(getattr(self._host, name), self._device), set_array)


class spmatrix:
    def __init__(self, arg1, shape=None):
        host = arg1.copy() if scipy.sparse.issparse(arg1) else unwrap(arg1)
        self._host = getattr(scipy.sparse, f"{self.format}_matrix")(host, shape=shape)
        self._device = runtime.getDevice()
        self._is_scanned = False
        if self.dtype.char not in "?fdFD":
            raise ValueError("Only bool, float32, float64, complex64 and complex128 are supported")

    shape = property(lambda self: self._host.shape)
    dtype = property(lambda self: self._host.dtype)
    data, indices, indptr = map(_array, ("data", "indices", "indptr"))

    @property
    def T(self):
        transpose = _like(self._host.T)
        transpose._is_scanned = self._is_scanned
        return transpose

    @property
    def nnz(self):
        if self.format == "dia":
            self._launch("nnz")
        return self._host.nnz

    @property
    def has_canonical_format(self):
        if not self._is_scanned:
            self._launch("scan")
            self._is_scanned = True
        return self._host.has_canonical_format

    @has_canonical_format.setter
    def has_canonical_format(self, value):
        assert value == self._host.has_canonical_format, "cuSPARSE would give wrong results"
        self._is_scanned = True

    def _launch(self, name, *vectors):
        launched(name, self.data[:0], *vectors)

    def get(self):
        return self._host.copy()

    def toarray(self):
        self._launch("toarray")
        return wrap(self._host.toarray())

    def copy(self):
        self._launch("sparse")
        return type(self)(self._host)

    def astype(self, t):
        self._launch("sparse")
        return type(self)(self._host.astype(t))

    def conj(self):
        self._launch("sparse")
        return _like(self._host.conj())

    def diagonal(self):
        self._launch("diagonal", diagonal := wrap(self._host.diagonal()))
        return diagonal

    def __add__(self, other):
        self._launch("sparse")
        return _like(self._host + other._host)

    def __rmul__(self, scalar):
        self._launch("sparse")
        return _like(scalar * self._host)

    def sum_duplicates(self):
        if not self.has_canonical_format:
            self._host.sum_duplicates()

    def tocsr(self):
        if self.format == "coo":
            self.sum_duplicates()
        return self if self.format == "csr" else csr_matrix(self._host)

    def __matmul__(self, x):
        if self.format not in ("csr", "csc") or self.dtype != x.dtype:
            hidden_conversions.append((self.format, self.dtype))
        matrix = self if self.format == "csc" else self.tocsr()
        if not matrix._is_scanned:
            hidden_conversions.append(("scan", self.shape))
        matrix.sum_duplicates()
        image = wrap(np.asarray(matrix._host @ unwrap(x)))
        self._launch("fill", image)
        self._launch("cusparse", x, image)
        return image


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
