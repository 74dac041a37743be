"""f(T) e_1 by the Ritz pairs, and its error from f between and beyond the Ritz values.

The error is e(A) v for the next Lanczos vector v, where e(x) is the sum of u_j f[theta_j, x] and
u_j = beta S_1j S_mj. So it is at most the largest |e| wherever an eigenvalue may lie.

For b^H f(A) b, interpolate f at the Ritz values of T and of its leading part. The Gauss rule is
exact for that polynomial, and the remainder has the same form, with u_j = +-beta S_1j^2.
"""

import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ... import _small
from ..._failure import Cause, Failure
from ..._krylov.lanczos.tridiagonal import Assessment, LanczosRule, Tridiagonal
from ..._problem.approximation import HOST_UNDERFLOW, Errors
from ..._problem.tolerance import Tolerance
from ..._types import Host
from . import sampling, sharp_points
from .sampling import FINE, GOLDEN_SECTION, Values

# The Ritz vectors of this order take 200 MB, and some seconds.
_MOST_STEPS = 5000
# Beyond the Ritz values, the points lie at distances of this ratio, up to so many times |A|.
_RATIO = 1.4
_FARTHEST = 1e3
# The error function is formed for so many pairs of a point and a Ritz value at a time.
_PAIRS = 1 << 20
# Where f is this many times its values at the Ritz values, its own term outweighs all others.
_HUGE = 2.0
# The error function's terms round so many times.
_TERM_ROUNDINGS = 8
# A random vector's share in an eigenvector is below this times N^(-1/2) once in a hundred times,
# and no N is so large that it is below this.
_LEAST_RANDOM_SHARE = 1e-7
# A Ritz value between two eigenvalues moves on, so f may be undefined at one in so many checks.
_PATIENCE = 3
# f may have a pole or a jump where rounding changes it by this share of its largest value. From the
# second on, the user is told so.
_ABRUPT = 1e-3
_SINGULAR = 0.1
# An error function within this many times the effect of rounding has ended once it stops falling.
_NOISE = 10.0
_EPS = 2.0**-52


class Pointwise(NamedTuple):
    """The outputs as functions of an eigenvalue of T."""

    values: Values
    #: From an eigenvalue of T to f's argument.
    factors: Host
    #: If it may be rough: the roughest among so many points of an interval.
    features: Callable[[float, float, int], Host] | None
    #: And its poles and peaks in an interval.
    singularities: Callable[[float, float], Host]
    #: For each output: that a cut ends at zero; and, if asked, that f has no value there.
    has_cut: Host
    has_pole: Callable[[], Host]


class RitzRule(LanczosRule):
    most_steps = _MOST_STEPS

    def __init__(self, f: Pointwise, bounds: tuple[float, float]) -> None:
        self._f = f
        self._bounds = bounds
        self._features: Host = np.zeros(0)
        self._rounding: Host = np.zeros(len(f.factors))
        self._noise = self._rounding
        #: The order at which the rounding errors were last found.
        self._rounded_at = 0
        self._previous: Host = np.full(len(f.factors), np.inf)
        self._undefined: Host = np.zeros(len(f.factors), int)
        self._singular: dict[int, Failure] = {}
        self._hardest: complex = 0.0

    def assess(self, T: Tridiagonal, probe: Tridiagonal | None, aim: Tolerance) -> Assessment:
        at = self._at(T)
        is_undefined = ~np.isfinite(at).all(axis=1)
        failures = self._undefined_outputs(T, at) | self._outputs_at_pole(T, aim.rtol)
        at[is_undefined] = 0.0
        sizes = self._sizes(T, at)
        values = self._forms(T, at)
        norms = sizes if values is None else np.abs(values)
        points = np.append(self._points(T), probe.ritz_values if probe else [])
        krylov, hidden = self._largest_errors(T, probe, at, points)
        sharp = self._beside_zero(T, at, norms)
        target = aim.target(Errors.of(len(norms), rounding=self._rounding), norms)
        is_open = ~is_undefined & (np.maximum(krylov, sharp) > np.maximum(target, self._noise))
        is_open[list(self._singular | failures)] = False
        if not is_open.any() and T.betas[-1]:
            if self._f.features:
                self._features = self._find_features(T, self._f.features)
                points = np.append(points, self._features)
                krylov, hidden = self._largest_errors(T, probe, at, points)
            sharp = np.maximum(sharp, self._within_clusters(T, at, krylov))
        if not is_open.any() or T.order >= 2 * self._rounded_at:
            krylov = krylov + self._find_rounding(T, at, aim.allowed(norms))
        is_noise = (krylov <= self._noise) & (sharp <= _NOISE * self._rounding)
        krylov = np.maximum(krylov, sharp)
        has_ended = is_noise & (krylov > self._previous / 2)
        self._previous = krylov
        rounding = self._rounding + np.where(has_ended, krylov, 0.0)
        krylov = np.where(is_undefined, np.inf, np.where(has_ended, 0.0, krylov))
        krylov[list(failures)] = np.inf
        return Assessment(krylov, rounding, norms, hidden, failures | self._singular, sizes, values)

    def coordinates(self, T: Tridiagonal, count: int) -> Host:
        _, S = T.ritz_pairs
        at = self._at(T)
        at[~np.isfinite(at).all(axis=1)] = 0.0
        return (at * S[0]) @ S[:count].T

    def hardest_point(self) -> complex:
        return self._hardest

    def _at(self, T: Tridiagonal) -> Host:
        return sampling.beside_gaps(self._f.values, T.ritz_pairs[0], T.backward_error)

    def _sizes(self, T: Tridiagonal, at: Host) -> Host:
        return _small.norms((at * T.ritz_pairs[1][0]).T)

    def _forms(self, T: Tridiagonal, at: Host) -> Host | None:
        if not T.is_form:
            return None
        _, S = T.ritz_pairs
        return at @ (S[0] * (S[0] if T.overlaps is None else T.overlaps @ S))

    def _argument(self, output: int, point: float) -> complex:
        z = complex(self._f.factors[output] * point)
        return z if z.imag else z.real

    def _undefined_outputs(self, T: Tridiagonal, at: Host) -> dict[int, Failure]:
        """At once for a Ritz value that has converged or is extreme: the spectrum reaches there."""
        theta = T.ritz_values
        is_bad = ~np.isfinite(at)
        is_certain = _has_converged(T)
        is_certain[[0, -1]] = True
        self._undefined = (self._undefined + 1) * is_bad.any(axis=1)
        failing = (is_bad & is_certain).any(axis=1) | (self._undefined >= _PATIENCE)
        return {
            i: Failure(Cause.NOT_FINITE, point=self._argument(i, theta[is_bad[i].argmax()]))
            for i in np.flatnonzero(failing).tolist()
        }

    def _outputs_at_pole(self, T: Tridiagonal, rtol: float) -> dict[int, Failure]:
        """Rounding leaves f finite there, and a small weight keeps that within the tolerance."""
        shares = np.abs(T.ritz_pairs[1][0, _is_near_zero(T) & _has_converged(T)])
        if not (shares > max(rtol, _NOISE * T.eps)).any():
            return {}
        outputs = np.flatnonzero(self._f.has_pole()).tolist()
        return dict.fromkeys(outputs, Failure(Cause.SINGULAR_POINT, point=0.0))

    # The Krylov error

    def _points(self, T: Tridiagonal) -> Host:
        theta = T.ritz_values
        gaps = np.diff(theta)
        is_wide = gaps > _FARTHEST * T.backward_error
        shares = [GOLDEN_SECTION / 2, 1 - GOLDEN_SECTION]
        inside = theta[:-1][is_wide] + np.outer(shares, gaps[is_wide])
        return np.concatenate([inside.ravel(), *self._outside(T), self._features])

    def _outside(self, T: Tridiagonal) -> list[Host]:
        """For each end of the spectrum, points from the Ritz value outwards."""
        theta = T.ritz_values
        nearest = max(T.betas.max() / (10 * T.order) ** 2, T.backward_error)
        farthest = min(_FARTHEST * T.norm, sys.float_info.max / 4)
        rays = []
        for end, bound, side in zip(theta[[0, -1]], self._bounds, (-1, 1), strict=True):
            # The bound itself is left out, since f may have a pole where Gershgorin's discs end.
            length = min(side * (bound - end), farthest) * (1 - 1 / _FARTHEST)
            count = int(math.log(length / nearest, _RATIO)) + 1 if length > nearest > 0 else 0
            rays.append(end + side * length * _RATIO ** -np.arange(count)[::-1])
        return rays

    def _find_features(self, T: Tridiagonal, features: Callable[..., Host]) -> Host:
        theta = T.ritz_values
        segments = [(theta[0], theta[-1], FINE)]
        for end, ray in zip(theta[[0, -1]], self._outside(T), strict=True):
            if len(ray):
                within_reach = int((T.shares(ray) > T.eps).sum())
                segments.append((end, ray[min(within_reach, len(ray) - 1)], FINE // 4))
        points = np.concatenate([features(*_rounded_out(a, b), count) for a, b, count in segments])
        interval = _rounded_out(*np.clip(self._bounds, -2 * T.norm, 2 * T.norm))
        singular = self._f.singularities(*interval)
        points = np.concatenate([points, singular - T.backward_error, singular + T.backward_error])
        points = points[(self._bounds[0] < points) & (points < self._bounds[1])]
        return np.append(points, sampling.landmarks(*self._bounds, T.norm))

    def _largest_errors(
        self, T: Tridiagonal, probe: Tridiagonal | None, at: Host, points: Host
    ) -> tuple[Host, Host]:
        """Where b may have a share above rounding; and where else no probe has ruled A out."""
        if not (len(points) and T.betas[-1]):
            return np.zeros(len(at)), np.zeros(len(at))
        theta = T.ritz_values
        is_outside = (points < theta[0]) | (points > theta[-1])
        is_far = is_outside.copy()
        is_far[is_outside] = T.shares(points[is_outside]) < T.eps
        is_possible = is_far.copy()
        if probe is not None:
            far = points[is_far]
            is_within = (probe.ritz_values[0] <= far) & (far <= probe.ritz_values[-1])
            is_possible[is_far] = is_within | (probe.shares(far) > _LEAST_RANDOM_SHARE)
        values = sampling.where_defined(self._f.values, points, len(at))
        errors = self._error_function(T, at, points, values, is_outside)
        errors = np.where(
            np.isinf(values), np.inf, np.fmax(errors, 0.0)
        )  # NaN is outside f's domain
        near = np.where(is_far, 0.0, errors)
        output, place = divmod(int(near.argmax()), len(points))
        self._hardest = self._argument(output, points[place])
        largest = near.max(axis=1)
        if T.is_quadratic:
            largest = np.fmin(largest, _by_variation(T, at, points[~is_far], values[:, ~is_far]))
        return largest, errors[:, is_possible].max(axis=1, initial=0.0)

    def _beside_zero(self, T: Tridiagonal, at: Host, norms: Host) -> Host:
        if not (self._f.has_cut.any() and T.betas[-1]):
            return np.zeros(len(at))
        errors = sharp_points.beside_zero(T, self._f.values, at, self._bounds, norms)
        return np.where(self._f.has_cut, np.fmax(errors, 0.0), 0.0)

    def _within_clusters(self, T: Tridiagonal, at: Host, known: Host) -> Host:
        def error_function(points: Host, values: Host) -> Host:
            return self._error_function(T, at, points, values, np.zeros(len(points), bool))

        return sharp_points.within_clusters(
            T, self._f.values, at, self._bounds, known, error_function
        )

    def _error_function(
        self, T: Tridiagonal, at: Host, points: Host, values: Host, is_outside: Host
    ) -> Host:
        theta, S = T.ritz_pairs
        outside = points[is_outside]
        shares = T.shares(outside) * np.where(outside < theta[0], (-1) ** T.order, 1)
        weights = T.betas[-1] * S[0] * S[-1]
        if T.is_quadratic and T.order > 1:
            earlier, leading_vectors = T.leading.ritz_pairs
            theta = np.append(theta, earlier)
            weights = T.betas[-1] * np.append(S[0] ** 2, -(leading_vectors[0] ** 2))
            at = np.hstack([at, np.nan_to_num(self._at(T.leading), posinf=0.0, neginf=0.0)])
            shares = np.abs(shares) * T.leading.shares(outside) * np.sign(outside - theta[0])
        return divided_differences(theta, weights, at, points, values, (is_outside, shares))

    # Rounding errors

    def _find_rounding(self, T: Tridiagonal, at: Host, allowed: Host) -> Host:
        """The recurrence's errors act like a change of A, and add up in squares.

        Returns what further steps remove: the effect of Ritz values that only pass over a jump.
        """
        theta, S = T.ritz_pairs
        radius = T.backward_error
        changes = sampling.changes_within(self._f.values, theta, at, radius, theta[-1] - theta[0])
        may_be_zero = np.outer(self._f.has_cut, _is_near_zero(T))  # there f loses all its value
        changes = np.where(may_be_zero, np.maximum(changes, np.abs(at)), changes)
        peaks = np.abs(at).max(axis=1)
        is_exact = not (T.betas[0] or T.alphas[0])  # A b = 0 is taken as it is
        changes = changes * (not is_exact)
        is_abrupt = changes > _ABRUPT * peaks[:, None]
        passing = changes * (is_abrupt & ~_has_converged(T))
        changes -= passing
        shares = S[0] ** 2 if T.is_quadratic else np.abs(S[0])
        effects = changes * shares
        self._rounding = math.sqrt(T.order) * T.eps * self._sizes(T, at)
        if T.is_quadratic:  # the errors of the Ritz values may all have one sign
            self._rounding += effects.sum(axis=1) + T.eps**2 * peaks
        else:
            self._rounding += _small.norms(effects.T) + 2 * T.eps * peaks
        # A named function is zero only by underflow.
        is_inexact = peaks > 0 if self._f.features or is_exact else self._f.factors != 0
        is_lost = sampling.underflows(self._f.factors, T.norm)
        self._rounding += HOST_UNDERFLOW * (is_inexact | is_lost) + peaks * is_lost
        self._noise = _NOISE * (changes.max(axis=1) + T.eps * peaks) * _EPS / T.eps
        self._rounded_at = T.order
        is_singular = (changes > _SINGULAR * peaks[:, None]) & (effects > allowed[:, None])
        self._singular = {
            i: Failure(Cause.SINGULAR_POINT, point=self._argument(i, theta[effects[i].argmax()]))
            for i in np.flatnonzero(is_singular.any(axis=1)).tolist()
        }
        return _small.norms((passing * shares).T)


def _by_variation(T: Tridiagonal, at: Host, points: Host, values: Host) -> Host:
    """A bound on the Gauss rule's error that holds for a jump too.

    Between two nodes, the rule's cumulative weight errs by less than theirs (Chebyshev, Markov and
    Stieltjes). The error is the integral of that against df.
    """
    theta, S = T.ritz_pairs
    places = np.append(theta, points)
    order = places.argsort()
    steps = np.abs(np.diff(np.hstack([at, values])[:, order]))
    weights = np.pad(S[0] ** 2, 1)
    above = np.searchsorted(theta, places[order][1:])
    return np.where(np.isnan(steps), 0.0, steps) @ np.maximum(weights[above], weights[above + 1])


def _rounded_out(a: float, b: float) -> tuple[float, float]:
    """A slightly wider interval, which the runs for other vectors are likely to share."""
    unit = math.ldexp(1 / 8, math.frexp(abs(b - a))[1])
    return unit * math.floor(min(a, b) / unit), unit * math.ceil(max(a, b) / unit)


def _is_near_zero(T: Tridiagonal) -> Host:
    return np.abs(T.ritz_pairs[0]) <= 2 * T.backward_error


def _has_converged(T: Tridiagonal) -> Host:
    """For each Ritz value."""
    return np.abs(T.betas[-1] * T.ritz_pairs[1][-1]) <= math.sqrt(T.eps) * T.norm


def divided_differences(
    nodes: Host, weights: Host, at: Host, points: Host, values: Host, known: tuple[Host, Host]
) -> Host:
    """|sum of weights_j f[nodes_j, x]| at the points, less what its own rounding can make.

    f(x) has the factor sum of weights_j / (x - nodes_j). Beyond the nodes that cancels to almost
    nothing. So where f is huge, it is taken as `known`: for which points, and its value.
    """
    unit = np.abs(weights).max() or 1.0  # its product with f may be out of range
    terms = weights / unit * np.vstack([np.ones(len(nodes)), at])
    moduli = np.abs(terms)
    sums = np.empty((len(terms), len(points)), terms.dtype)
    sizes = np.empty(sums.shape)
    width = max(_PAIRS // len(nodes), 1)
    for first in range(0, len(points), width):
        own = slice(first, first + width)
        kernel = unit / (points[own] - nodes[:, None])
        sums[:, own] = terms @ kernel
        sizes[:, own] = moduli @ np.abs(kernel)
    is_outside, exact = known
    factors = np.zeros(len(points))
    factors[is_outside] = exact
    is_huge = is_outside & (np.abs(values) > _HUGE * np.abs(at).max(axis=1, keepdims=True))
    own_sizes = np.where(is_huge, np.abs(factors) * len(nodes), sizes[0])
    noise = _TERM_ROUNDINGS * _EPS * (np.abs(values) * own_sizes + sizes[1:])
    return np.maximum(np.abs(values * np.where(is_huge, factors, sums[0]) - sums[1:]) - noise, 0.0)
