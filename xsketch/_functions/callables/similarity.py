"""Whether a callable is a matrix function, for which f(Q D Q^T) = Q f(D) Q^T."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from ... import _small
from ..._krylov.projection import Projection
from ..._operators.dense_matrix import random_signs
from ..._types import Host

# A smaller defect may be the rounding of an f that works in single precision.
_PLAIN_DEFECT = 1e-5
# f's own rounding is taken as this many times its change under a nudge.
_ROUNDING_MARGIN = 100
# That is of a few roundings.
_NUDGE = 2.0**-50
# Under this one f changes by its condition, and far more than by its own rounding.
_LARGE_NUDGE = 2.0**-30
# In a symmetric spectrum the middle Ritz value would lie just where a step function jumps.
_OFF_CENTRE = 2.0**-10


def block_of(value: complex, is_real: bool) -> Host:
    """A normal matrix with this eigenvalue; and with its conjugate, if it must be real."""
    if not is_real:
        return np.array([[value]])
    x = value.real
    y = value.imag
    return np.array([[x, -y], [y, x]] if y else [[x]])


def reflected(f: Callable[[Host], Any], seed: int, X: Host) -> Host:
    """Q f(Q X Q) Q for a random reflection Q. That is f(X) only if f is a matrix function."""
    u = random_signs(len(X), seed)
    v = 2 * u / (u @ u)

    def reflect(Y: Host) -> Host:
        Y = Y - np.outer(u, v @ Y)
        return Y - np.outer(Y @ v, u)

    return reflect(np.asarray(f(reflect(X))))


def require_matrix_function(f: Callable[[Host], Any], projection: Projection) -> None:
    if _defect(f, projection, _NUDGE) > _PLAIN_DEFECT:
        raise TypeError(
            "f is no matrix function, since f(Q D Q^T) differs from Q f(D) Q^T. Most likely it "
            "acts entry by entry. Write products with @ and use scipy.linalg's functions, as in "
            "`lambda X: X @ scipy.linalg.expm(-X)` in place of `lambda X: X * numpy.exp(-X)`. "
            "Or pass it as Scalar(f). If f uses eigh, then tA must be Hermitian."
        )


def own_error(f: Callable[[Host], Any], projection: Projection) -> float:
    """The relative defect that f's condition does not explain, as where it cancels."""
    defect = _defect(f, projection, _LARGE_NUDGE)
    return defect if defect > 0 else 0.0


def _defect(f: Callable[[Host], Any], projection: Projection, nudge: float) -> float:
    """D holds a few Ritz values, at which f has to be defined anyway."""
    values = projection.schur[2]
    values = np.sort(values[values.imag >= 0] if projection.is_real else values)
    chosen = values[np.unique([0, len(values) // 2, len(values) - 1])]
    chosen = chosen + _OFF_CENTRE * (values[-1] - chosen)
    D = _small.block_diagonal(*(block_of(z, projection.is_real) for z in chosen))
    defect = _defect_at(f, D, nudge)
    if defect > _PLAIN_DEFECT:  # on a branch cut, rounding picks the side
        lift = 1j * _OFF_CENTRE * np.abs(D).max() * np.identity(len(D))
        with contextlib.suppress(Exception):
            defect = _defect_at(f, D + lift, nudge)
    return defect


def _defect_at(f: Callable[[Host], Any], D: Host, nudge: float) -> float:
    """Less what f's change under this nudge explains, if that is scaled to a few roundings."""
    generator = np.random.default_rng(0)
    Q = np.linalg.qr(generator.standard_normal(D.shape))[0]
    turned = Q @ D @ Q.T
    wobble = generator.standard_normal(D.shape)
    nudged = turned + (wobble + wobble.T) * nudge * np.abs(D).max()
    plain, of_turned, of_nudged = (np.asarray(f(X)) for X in (D, turned, nudged))
    if plain.shape != D.shape:
        return 0.0  # the caller has a message for that
    size, mismatch, change = (
        _small.norms(X.ravel())
        for X in (of_turned, of_turned - Q @ plain @ Q.T, of_turned - of_nudged)
    )
    return float((mismatch - _ROUNDING_MARGIN * change * (_NUDGE / nudge)) / size)
