"""A function of a nearly defective matrix, where it need be analytic only on a pseudospectrum.

The Schur form is split into ill-conditioned eigenvalues and the others (Parlett). A random change
of size e gives the first block eigenvectors of condition about 1 / e (Davies). f(T + z E) is
analytic in z, so its mean over a circle is f(T).
"""

from functools import cache, partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ... import _small
from ..._types import Host
from .sampling import Values, where_defined

# An eigenvalue up to this condition number is split off, as one beside a pole must be.
_SEPARATE = 1e2
# The circle has so many points, and the first of these radii that serves, beside the norm.
_POINTS = 6
_RADII = (1e-4, 1e-6)
# It serves if the Fourier coefficient of 1 / z is below so many roundings of the eigenvectors.
_ROUNDINGS = 10
_EPS = 2.0**-52


class Evaluation(NamedTuple):
    matrix: Host
    #: In norm, as far as the method shows it.
    error: float = 0.0


class SplitSchur:
    def __init__(self, X: Host) -> None:
        T, Z = _small.complex_schur(*_small.schur(X.T)[:2])  # a chain's is block triangular
        T = np.triu(T).astype(complex)
        _, left, right = scipy.linalg.eig(T, left=True)
        cosines = np.abs(np.sum(left.conj() * right, axis=0))  # 1 / each condition number
        is_ill = cosines <= max(1 / _SEPARATE, cosines.min())  # the block is never empty
        T, self._Z, _ = _small.reorder_schur(T, Z.astype(complex), is_ill)
        k = int(is_ill.sum())
        self._ill = T[:k, :k]
        self._separate = _diagonalised(T[k:, k:])
        #: Y with T_11 Y - Y T_22 = T_12.
        self._coupling = T[:k, k:]
        if self._coupling.size:
            Y, scale, _ = scipy.linalg.lapack.ztrsyl(self._ill, T[k:, k:], T[:k, k:], isgn=-1)
            self._coupling = Y / scale
        self._on_circle = cache(partial(_on_circle, self._ill))

    def apply(self, values: Values) -> Evaluation | None:
        """f(X), or None if f is not analytic far enough."""
        means = (_mean(values, self._on_circle(radius), radius) for radius in _RADII)
        mean = next(filter(None, means), None)
        if mean is None:
            return None
        F_11 = mean.matrix
        F_22 = _by_eigenvectors(values, *self._separate)
        Y = self._coupling
        F = np.block([[F_11, F_11 @ Y - Y @ F_22], [np.zeros(Y.T.shape), F_22]])
        return Evaluation((self._Z @ F @ self._Z.conj().T).T, mean.error)


def _diagonalised(X: Host) -> tuple[Host, Host, Host]:
    eigenvalues, V = np.linalg.eig(X)
    return eigenvalues, V, np.linalg.inv(V)


def _by_eigenvectors(values: Values, eigenvalues: Host, V: Host, W: Host) -> Host:
    return np.asarray((V * where_defined(values, eigenvalues)) @ W)


def _on_circle(T: Host, radius: float) -> list[tuple[Host, Host, Host]]:
    E = np.random.default_rng(0).standard_normal(T.shape) / len(T) ** 0.5
    return [_diagonalised(T + z * radius * _small.peak(T) * E) for z in _roots_of_unity()]


def _mean(
    values: Values, on_circle: list[tuple[Host, Host, Host]], radius: float
) -> Evaluation | None:
    """What aliases the mean is of higher order in z than what aliases the coefficient of 1 / z.

    Their rounding errors are alike.
    """
    samples = np.array([_by_eigenvectors(values, *each) for each in on_circle])
    defect = np.tensordot(_roots_of_unity(), samples, 1) / _POINTS
    condition = max(np.linalg.norm(W) for *_, W in on_circle)
    # The coefficient of z shows how far f moves with the residuals of the eigenvectors.
    slope = np.tensordot(_roots_of_unity().conj(), samples, 1) / (_POINTS * radius)
    rounding = _ROUNDINGS * _EPS * condition * (np.abs(samples).max() + np.abs(slope).max())
    if not np.abs(defect).max() <= rounding:
        return None
    return Evaluation(samples.mean(axis=0), float(_small.norms(defect.ravel())))


def _roots_of_unity() -> Host:
    return np.exp(2j * np.pi * np.arange(_POINTS) / _POINTS)
