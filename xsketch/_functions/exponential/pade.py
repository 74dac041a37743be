"""The exponentials of Z = E^-1 F for small triangular E and F, where E may be singular.

A stiff mode's entry of E is about zero, of either sign, so Z is never formed. Scaling and squaring
starts from the (7, 8) Pade approximant, which is bounded in the left half-plane and 0 at infinity.
"""

import functools
import math

import numpy as np
from scipy.linalg import lapack

from ... import _small
from ..._krylov.shift_invert.region import NEGLIGIBLE
from ..._types import Host

# The approximant is exact to rounding within this radius.
_EXACT = 1.2
# Beyond this one it is below 0.1, on the right too.
_SMALL_AGAIN = 300.0
# This power of it is below rounding on the far negative axis.
_LEAST_STEPS = 16
# Beyond this one no digit is left.
_MOST_STEPS = 2**40


def _roots(degree: int) -> Host:
    """Those of the numerator; or for the degree 8, those of the denominator, negated."""
    f = math.factorial
    coefficients = np.array(
        [f(15 - j) * f(degree) // (f(j) * f(degree - j)) for j in range(degree, -1, -1)],
        np.longdouble,
    )
    roots = np.roots(coefficients.astype(float)).astype(np.clongdouble)
    roots -= np.polyval(coefficients, roots) / np.polyval(np.polyder(coefficients), roots)
    return np.sort(roots.astype(complex))


# The reciprocals of its zeros and poles, in pairs.
_ZEROS = np.append(1 / _roots(7), 0)[:, None, None]
_POLES = (-1 / _roots(8).conj())[:, None, None]


def phi(
    order: int, E: Host, F: Host, source: Host, rightmost: float, radius: float, extra: int
) -> Host:
    """phi_order(Z) source, for Ritz values left of `rightmost` that are damped or within `radius`.

    Those that lie further right are taken for stiff ones that have strayed. `extra` counts further
    squarings.
    """
    z = F.diagonal() / E.diagonal()
    is_credible = (z.real <= rightmost) & ((np.abs(z) <= radius) | (z.real < -np.abs(z.imag)))
    top = float(z.real[is_credible].max(initial=0.0 if order or not is_credible.any() else -np.inf))
    reach = np.abs(z - top)[is_credible & (z.real > top - NEGLIGIBLE)].max(initial=0.0)
    wanted = max(_LEAST_STEPS, 2 * order, reach / _EXACT, abs(top) / _EXACT * (order > 0))
    squarings = math.ceil(math.log2(min(wanted, _MOST_STEPS))) + extra
    strays = ~is_credible & (z.real > top) & (np.abs(z - top) < _SMALL_AGAIN * 2**squarings)
    if not strays.any():
        return _by_squaring(order, E, F, source, top, squarings)
    # Z is a function of E. With the strays first, the other invariant subspace is [X; I].
    k = strays.sum()
    (E, Q, _) = _small.reorder_schur(E, np.identity(len(E), complex), strays)
    F = np.triu(Q.conj().T @ F @ Q)
    source = Q.conj().T @ source
    x = np.zeros(len(E), complex)
    X = np.zeros((k, 0))
    if k < len(E):
        X, scale, _ = lapack.ztrsyl(E[:k, :k], E[k:, k:], -E[:k, k:], isgn=-1)
        X = X / scale
        x[k:] = _by_squaring(order, E[k:, k:], F[k:, k:], source[k:], top, squarings)
    # Without its exponential, phi_k(z) is -sum of z^-j / (k - j)!.
    term = source[:k] - X @ source[k:]
    x[:k] = X @ x[k:]
    for j in range(1, order + 1):
        term = lapack.ztrtrs(F[:k, :k], E[:k, :k] @ term)[0]
        x[:k] -= term / float(math.factorial(order - j))
    return Q @ x


def _by_squaring(order: int, E: Host, F: Host, source: Host, top: float, squarings: int) -> Host:
    """exp(top) R((Z - top) / n)^n source, with n = 2^squarings."""
    m = len(E)
    link = max(order / math.e, 1.0)
    if order:  # the last column of exp([[Z, source e_1^T], [0, J]]) holds phi_k(Z) source
        E, F = (np.pad(X, (0, order)) for X in (E, F))
        E[m:, m:] = np.identity(order)
        F[m:, m:] = link * np.eye(order, k=1)
        F[:m, m] = link * E[:m, :m] @ source
        source = np.eye(m + order)[-1]
    W = (F - top * E) / 2**squarings
    # NumPy's solver, since the threads of SciPy's BLAS would spin against those of the products.
    try:
        R = functools.reduce(np.matmul, np.linalg.solve(E - _POLES * W, E - _ZEROS * W))
    except np.linalg.LinAlgError:
        return np.full(m, np.nan)
    for _ in range(squarings):
        R = R @ R
    return R[:m] @ source * np.exp(top - order * math.log(link))
