"""Callables that take their argument to be Hermitian, as one by `eigh` does.

The chain of cycles is not Hermitian, even if A is. Such an f is therefore given only diagonal
matrices, and the eigenvectors of the chain do the rest.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ... import _small
from ..._failure import Cause, Failure
from ..._types import Host

# An imaginary part below this share of the largest eigenvalue is taken for rounding.
_NEARLY_REAL = 1e-6
# The entry below the diagonal of the test matrix, beside the gap between its eigenvalues.
_COUPLING = 1 / 16
# A defect must stand out from f's own rounding by this factor.
_CLEARLY = 100
# f of a chain is about as large as f itself. This many times that is all rounding error.
_BLOWN_UP = 1e6
_EPS = float(np.finfo(np.float64).eps)
_UNDERFLOW = float(np.finfo(np.float64).tiny)
# It makes a symmetric matrix that is far from diagonal.
_ROTATION = np.array([[0.8, -0.6], [0.6, 0.8]])


class AnyArgument:
    """f for any square matrix. Until f has shown its kind, each call tests it."""

    def __init__(self, f: Callable[[Host], Any]) -> None:
        self._f = f
        #: None while f has been constant on all eigenvalues.
        self._is_hermitian_only: bool | None = None

    def __call__(self, X: Host) -> Host:
        if self._is_hermitian_only is None:
            self._is_hermitian_only = self._fails_on_triangles(np.linalg.eigvals(X.T))
        return self._by_eigenvectors(X) if self._is_hermitian_only else np.asarray(self._f(X))

    def check_defined_at(self, ritz_values: Host) -> None:
        if self._is_hermitian_only and not is_nearly_real(ritz_values).all():
            raise TypeError(
                "f is right only for a Hermitian argument, as one by eigh is, but tA has complex "
                "Ritz values. Write f with scipy.linalg's matrix functions; or, if tA is "
                "Hermitian, use the default method."
            )

    def _fails_on_triangles(self, eigenvalues: Host) -> bool | None:
        """A matrix function commutes with its argument. The test is where f differs most."""
        points = eigenvalues[is_nearly_real(eigenvalues)].real
        if len(points) < 2:
            return None if len(points) == len(eigenvalues) else False
        values = self._at(points)
        if values is None or not np.isfinite(values).all():
            return False  # the caller has messages for these
        low = int(np.abs(values).argmin())
        high = int(np.abs(values - values[low]).argmax())
        ends = points[[low, high]]
        coupling = _COUPLING * np.ptp(ends)
        symmetric = _ROTATION * ends @ _ROTATION.T
        rounding = _EPS * np.abs(values).max() + _UNDERFLOW
        try:
            backward_error = self._commutator(symmetric) + rounding * np.abs(ends).max()
        except Exception:  # an unstable f may fail on this test, and serve the chain
            return None
        if not coupling * abs(values[high] - values[low]) > _CLEARLY**2 * backward_error:
            return None
        triangle = np.array([[ends[0], 0.0], [coupling, ends[1]]])
        return not self._commutator(triangle) <= _CLEARLY * backward_error

    def _commutator(self, X: Host) -> float:
        value = np.asarray(self._f(X))
        return float(np.abs(value @ X - X @ value).max())

    def _at(self, points: Host) -> Any:
        """The values of f; None if it gives no matrix of the right shape."""
        value = np.asarray(self._f(np.diag(points)))
        return value.diagonal() if value.shape == (len(points),) * 2 else None

    def _by_eigenvectors(self, X: Host) -> Host:
        # The transpose of a chain is block upper triangular, which LAPACK keeps.
        eigenvalues, vectors = _small.eigenpairs(X.T)
        values = near_the_real_line(self._at, eigenvalues)
        result = np.linalg.solve(vectors.T, values[:, None] * vectors.T)
        if (
            np.isfinite(values).all()
            and not np.abs(result).max() <= _BLOWN_UP * np.abs(values).max()
        ):
            raise Failure(Cause.REPEATED_RITZ_VALUES)
        is_real = np.isrealobj(X) and np.isrealobj(self._at(eigenvalues[:1].real))
        return result.real if is_real else result


def near_the_real_line(at: Callable[[Host], Host], z: Host) -> Host:
    """From real points alone. Close eigenvalues may round to a pair x +- iy."""
    values = at(z.real)
    if not z.imag.any():
        return values
    above = at(z.real + z.imag)
    below = at(z.real - z.imag)
    return 2 * values - (above + below) / 2 + 0.5j * (above - below)  # Taylor's series to order 2


def is_nearly_real(values: Host) -> Host:
    return np.abs(values.imag) <= _NEARLY_REAL * np.abs(values).max()
