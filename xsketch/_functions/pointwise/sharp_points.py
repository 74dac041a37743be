"""The error where f changes on a finer scale than the gaps between the Ritz values.

That is so beside a singularity at zero, and within a cluster that one Ritz value stands for.
"""

from collections.abc import Callable

import numpy as np

from ..._krylov.lanczos.tridiagonal import Tridiagonal
from ..._types import Host
from .sampling import GOLDEN_SECTION, Values, where_defined

# The distances from a Ritz value that are tried, beside |A|. They reach down to rounding.
_DISTANCES = 16.0 ** -np.arange(1, 13)
# An effect is taken this many times, since the worst distance lies between two of those.
_MARGIN = 4.0


def beside_zero(
    T: Tridiagonal, values: Values, at: Host, bounds: tuple[float, float], norms: Host
) -> Host:
    """The effect of an eigenvalue as near to zero as the bounds, or else rounding, allow."""
    nearest = np.abs(T.ritz_values).argmin()
    theta = T.ritz_values[nearest]
    clearance = max(bounds[0], -bounds[1], 0.0)
    point = np.copysign(min(clearance or T.backward_error, abs(theta)), theta)
    points = np.array([point] if clearance else [point, -point])
    found = where_defined(values, points, len(at))
    if not clearance:  # a flat power reaches its value at zero only far below rounding
        found = np.pad(found, ((0, 0), (0, 1)))
    changes = np.abs(found - at[:, nearest, None])
    share = np.fmin(T.least_residual(point), 1.0)
    return T.effect_at_pole(share, np.fmax.reduce(changes, axis=1), norms, clearance)


def within_clusters(
    T: Tridiagonal,
    values: Values,
    at: Host,
    bounds: tuple[float, float],
    negligible: Host,
    error_function: Callable[[Host, Host], Host],
) -> Host:
    """The effect of eigenvalues beside an isolated Ritz value, with the share its residual allows.

    Its own term gives that, but ignores how the terms of a smooth f cancel. The error function
    there knows it, but that of a Gauss rule magnifies the Ritz values' rounding. The less counts.
    """
    theta, S = T.ritz_pairs
    residuals = np.abs(T.betas[-1] * S[-1])
    gaps = np.diff(theta, prepend=-np.inf, append=np.inf)
    reaches = GOLDEN_SECTION / 2 * np.maximum(gaps[:-1], gaps[1:])
    is_isolated = (T.backward_error < residuals) & (residuals < reaches) & (np.abs(S[0]) > T.eps)
    tried = T.norm * _DISTANCES[T.norm * _DISTANCES > T.backward_error]
    own, levels = np.nonzero(is_isolated[:, None] & (tried < reaches[:, None]))
    if not len(own):
        return np.zeros(len(at))
    spreads = tried[levels]
    points = np.clip([theta[own] - spreads, theta[own] + spreads], *bounds)
    found = where_defined(values, points.ravel(), len(at)).reshape(len(at), 2, -1)
    changes = np.where(np.isfinite(found), found - at[:, None, own], np.nan)
    shares = np.abs(S[0, own]) * np.minimum(residuals[own] / spreads, 1.0)
    if T.is_quadratic:  # the weights on the two sides keep their mean
        distances = np.abs(points - theta[own])[::-1]
        terms = shares**2 * np.abs((changes * (distances / distances.sum(axis=0))).sum(axis=1))
        nearest = np.minimum(spreads, residuals[own])
        noise = terms * (T.betas[-1] / nearest) * (T.backward_error / nearest)
    else:
        terms = shares * np.abs(changes).max(axis=1)
        noise = 0 * terms
    effects = _MARGIN * is_isolated.sum() * terms
    matters = (effects > negligible[:, None]).any(axis=0)
    if matters.any():
        sampled = points[:, matters].ravel()
        errors = error_function(sampled, found[..., matters].reshape(len(at), -1))
        errors = (errors + np.tile(noise[:, matters], 2)) * _exposures(T, sampled)
        effects[:, matters] = np.minimum(effects[:, matters], np.fmax(*np.hsplit(errors, 2)))
    return np.fmax.reduce(effects, axis=1, initial=0.0)


def _exposures(T: Tridiagonal, points: Host) -> Host:
    """The most weight that the error function can have there, since b's share is at most 1."""
    shares = T.shares(points)
    if T.is_quadratic:
        shares = shares * T.leading.shares(points)
    return 1 / np.maximum(shares, 1.0)
