"""An exponential's error function on G = scale (A - sigma)^-1.

The cycles chain into one Hessenberg matrix H, whose polynomials p_j give the unit vectors
p_j(G) b. With x = sum x_j p_j(G) b = r(A) b, and any weights w_j that sum to 1, a normal A has

    |f(A) b - x| <= max |f - r| / sqrt(sum w_j |p_j|^2)   over the eigenvalues.
"""

import math
from typing import NamedTuple

import numpy as np

from ... import _small
from ..._failure import Cause, Failure
from ..._krylov.error_function import ErrorFunction
from ..._krylov.projection import Projection, schur_rounding
from ..._krylov.shift_invert.region import NEGLIGIBLE, polynomials, with_subdiagonal
from ..._operators.bounds import Bounds
from ..._problem.approximation import HOST_UNDERFLOW, Errors
from ..._problem.tolerance import Tolerance
from ..._types import Host
from ..callables.error_function import chain_perturbation
from . import pade
from .faber import evaluate
from .ode import LinearODE

# For a maximum that is taken over some points alone.
_MARGIN = 1.5
# For an A that is not normal.
_OBLIQUE_MARGIN = 3.0
# One random change of H does not show the worst that rounding can do.
_ROUNDING_MARGIN = 6.0
# A Ritz value this far right of every point, in units of t A, has strayed.
_STRAY = 5.0
# So has one this many times as far out as those at which f matters.
_FAR_OUT = 3.0
# A point beside a Ritz value is moved by this share of its distance from the shift.
_OFFSET = 2.0**-7
# A Ritz value with a residual below this share of it counts wherever it is.
_ACCURATE = 1e-4
# Fewer steps show nothing of how far from normal A is.
_TELLING_DIMENSION = 4
# Where A is not normal, the error is at least what so many last steps changed.
_LAST_STEPS = 2
# Or this share of all steps, if that is more.
_LAST_SHARE = 0.1


class Setting(NamedTuple):
    ode: LinearODE
    times: Host
    sigma: complex
    scale: float
    #: Where eigenvalues of A may be.
    points: Host
    bounds: Bounds
    #: No cycle begins once the chain has this order.
    most_order: int


class InvertedErrorFunction(ErrorFunction):
    has_cut = False

    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        self._chain: Host = np.zeros((0, 0))
        self._solution: Host = np.zeros((0, len(setting.times)))
        self._gain: complex = 0.0
        self._orders: tuple[int, ...] = ()
        self._first = 1.0
        self._backward_error = 0.0
        self._amplification = np.zeros(len(setting.times))

    def findings(self) -> tuple[Host]:
        """See `Diagnostics.amplification`."""
        return (self._amplification,)

    def _absorb(self, projection: Projection, tolerance: Tolerance, cycle_length: int) -> None:
        setting = self._setting
        m = projection.dimension
        chain = projection.matrix
        n = len(self._chain)
        if n:
            chain = _small.block_diagonal(self._chain, chain)
            chain[n, n - 1] = self._gain * projection.start[0]
        self._first = self._first if self._orders else projection.start[0].real
        self._orders = (*self._orders, m)
        self._gain = projection.subdiagonal
        self._backward_error = max(
            self._backward_error, float(_small.quick_norms(projection.backward_error).max())
        )
        points = np.append(setting.points, self._beside_ritz_values(projection))
        solution = self._apply(chain, points)
        if not np.isfinite(solution).all():
            raise Failure(Cause.OVERFLOW)
        self.coordinates = solution[-m:]
        self._amplification = np.fmax(self._amplification, self._largest_values(projection))
        self._chain = chain
        self._solution = np.vstack([self._solution, self.coordinates])
        # One more squaring shows the Pade approximant's own error too.
        change = max(self._backward_error, schur_rounding(len(chain)) * _small.peak(chain))
        perturbed = chain + change * chain_perturbation(self._orders)
        moved = _small.norms(self._apply(perturbed, points, 1) - solution)
        rounding = _ROUNDING_MARGIN * np.nan_to_num(moved, nan=np.inf) + HOST_UNDERFLOW
        krylov = self._at_points(projection, points, rounding)
        size = _small.norms(self._solution)
        allowed = np.maximum(np.maximum(tolerance.rtol * size, tolerance.atol), rounding)
        if not (setting.bounds.is_normal or projection.invariant):
            if len(chain) < _TELLING_DIMENSION:
                krylov = krylov + np.inf
            elif (krylov <= allowed).all():
                krylov = np.maximum(krylov, self._latest_change(points) - rounding)
        self.errors = Errors.of(len(size), krylov=krylov, rounding=rounding)
        if len(chain) >= setting.most_order:
            self.failure = Failure(Cause.OSCILLATION, order=len(chain))

    def _is_accurate(self, projection: Projection) -> Host:
        values, _, residuals = projection.ritz_pairs
        return residuals + self._backward_error < _ACCURATE * np.abs(values)

    def _largest_values(self, projection: Projection) -> Host:
        """The largest |f(t z)| for each t, over the accurate Ritz values z of A."""
        setting = self._setting
        values = projection.ritz_pairs[0]
        z = setting.sigma + setting.scale / values[self._is_accurate(projection)]
        return np.abs(evaluate(setting.ode, np.outer(setting.times, z))).max(axis=1, initial=0.0)

    def _beside_ritz_values(self, projection: Projection) -> Host:
        """They fill the gaps between the points, and show what a probe has missed."""
        setting = self._setting
        values = projection.ritz_pairs[0]
        z = setting.sigma + setting.scale / values * (1 + _OFFSET)
        is_credible = np.isfinite(z)
        for exponent in self._exponents(setting.times[np.abs(setting.times).argmax()]):
            rightmost, radius = _extent(exponent * setting.points)
            is_credible &= ((exponent * z).real < rightmost - _STRAY) & (abs(exponent * z) < radius)
        return setting.bounds.clipped(z[self._is_accurate(projection) | is_credible])

    def _at_points(self, projection: Projection, points: Host, rounding: Host) -> Host:
        """The bound above, with half the weight on the last polynomial; less what rounding adds."""
        setting = self._setting
        x = self._solution
        places = setting.scale / (points - setting.sigma)
        p = polynomials(with_subdiagonal(projection, self._chain), places[np.isfinite(places)])
        values = evaluate(setting.ode, np.outer(setting.times, points[np.isfinite(places)]))
        exact = np.where(p[0] == 0, 0, self._first * values * p[0])
        typical = _small.quick_norms(p[:-1]) / math.sqrt(len(x))
        # Rounding errors of x have no pattern, so they add in squares.
        gaps = np.abs(exact - x.T @ p[:-1]) - np.outer(rounding, typical)
        norms = np.hypot(np.abs(p[-1]), typical) / math.sqrt(2)
        margin = _MARGIN if setting.bounds.is_normal else _OBLIQUE_MARGIN
        return margin * np.nan_to_num(gaps / norms, nan=np.inf).max(axis=1, initial=0.0)

    def _latest_change(self, points: Host) -> Host:
        n = len(self._chain) - max(_LAST_STEPS, int(_LAST_SHARE * len(self._chain)))
        change = self._solution.copy()
        change[:n] -= self._apply(self._chain[:n, :n], points)
        return np.nan_to_num(_small.norms(change), nan=np.inf)

    def _apply(self, chain: Host, points: Host, extra_squarings: int = 0) -> Host:
        """f(t (sigma + scale / H)) e_1, in a column for each t."""
        setting = self._setting
        ode = self._setting.ode
        T, Z = _small.complex_schur(*_small.schur(chain)[:2])
        T = np.triu(T).astype(complex)
        source = Z[0].conj() * self._first
        F = setting.sigma * T + setting.scale * np.identity(len(T))
        columns = []
        for t in setting.times.tolist():
            each = [
                pade.phi(ode.order, T, z * F, source, *_extent(z * points), extra_squarings)
                for z in self._exponents(t)
            ]
            if ode.is_wave:
                each = [(each[0] - each[1]) / 2j if ode.component else (each[0] + each[1]) / 2]
            columns.append(Z @ each[0])
        solution = np.stack(columns, axis=1)
        return solution if np.iscomplexobj(chain) else solution.real

    def _exponents(self, t: complex) -> list[complex]:
        return [t * turn for turn in self._setting.ode.turns]


def _extent(z: Host) -> tuple[float, float]:
    """How far right, and how far out, a Ritz value is credible if eigenvalues lie at z."""
    top = float(z.real.max())
    return top + _STRAY, _FAR_OUT * float(np.abs(z[z.real >= top - 2 * NEGLIGIBLE]).max()) + 1e3
