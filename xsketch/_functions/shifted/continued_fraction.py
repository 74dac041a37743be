"""(sigma - T)^-1 e_1 for many shifts, by the continued fraction from the last row up.

With d_k = sigma - alpha_k - beta_k^2 / d_(k+1), the entries are y_1 = 1 / d_1 and
y_(k+1) = y_k beta_k / d_(k+1). Only products follow the pivots, so a small one does no harm. The
residual is beta y_m, and the error at most that over the distance from sigma to the spectrum.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._failure import Cause, Failure
from ..._krylov.lanczos.tridiagonal import Assessment, LanczosRule, Tridiagonal
from ..._problem.approximation import HOST_UNDERFLOW, Errors
from ..._problem.tolerance import Tolerance
from ..._types import Host

# Rows whose pivots are held at once.
_ROWS = 64
# The coordinates of all shifts are held at once, up to so many.
_MOST_COORDINATES = 1 << 26
# Only a shift this near to the real range, beside |A|, is measured against the Ritz values.
_NEAR = 1e-6
# An eigenvalue that no Ritz value has met may be this many times nearer than they are.
_UNSEEN = 100.0
# A shift within so many backward errors of an eigenvalue is on the spectrum.
_ON_SPECTRUM = 10.0
# Between two passes over all shifts, so many of the hardest are followed.
_FOLLOWED = 4
# The next pass is made once the run has grown this many times, or those are this far within reach.
_GROWTH = 4
_AMPLY = 0.5
# Beside |A|: a shift that stands for t = 0, and what keeps a pivot from being exactly zero.
_FAR = 1e60
_TINY = 1e-60


class _Pass(NamedTuple):
    order: int
    found: Assessment
    #: The hardest shifts, and their error over its target.
    hardest: Host
    excess: Host
    log_residuals: list[float]


class ContinuedFraction(LanczosRule):
    def __init__(self, z: Host, factors: Host, bounds: tuple[float, float], is_form: bool) -> None:
        """For (z - factor A)^-1, with the Hermitian A whose spectrum is within the bounds."""
        self._z = z
        self._factors = factors
        self._bounds = bounds
        self._latest: _Pass | None = None
        self.most_steps = math.inf if is_form else max(_MOST_COORDINATES // len(z), _ROWS**2)

    def assess(self, T: Tridiagonal, probe: Tridiagonal | None, aim: Tolerance) -> Assessment:
        latest = self._latest
        if latest and T.order < _GROWTH * latest.order and aim.atol < math.inf:
            gains = np.exp(
                np.subtract(self._log_residuals(T, latest.hardest), latest.log_residuals)
            )
            worst = float((latest.excess * gains ** (1 + T.is_quadratic)).max()) / _AMPLY
            if 1 < worst < math.inf:
                factor = worst / latest.excess.max()
                return latest.found._replace(krylov=latest.found.krylov * factor)
        found = self._of_all_shifts(T)
        target = aim.target(Errors.of(len(self._z), rounding=found.rounding), found.norms)
        excess = np.nan_to_num(found.krylov / target)
        excess[list(found.failures)] = 0.0
        hardest = np.argsort(-excess)[:_FOLLOWED]
        self._latest = _Pass(
            T.order, found, hardest, excess[hardest], self._log_residuals(T, hardest)
        )
        if not excess.max() > 1:
            self._latest = None
        return found

    def coordinates(self, T: Tridiagonal, count: int) -> Host:
        y = np.empty((T.order, len(self._z)), complex)
        for rows, ratios in self._ratios(T):
            y[rows] = ratios
        y[0] *= self._weights(T)
        y = np.cumprod(y[:count], axis=0, out=y[:count]).T
        for row in y:  # a shift that has converged then costs no pass, and nothing turns subnormal
            moduli = np.abs(row)
            row[moduli < T.eps / T.order * moduli.max()] = 0.0
        return self._in_type(y, T)

    def hardest_point(self) -> complex:
        return complex(self._z[self._latest.hardest[0] if self._latest else 0])

    def _is_far(self, T: Tridiagonal) -> Host:
        """Whether tA is nothing beside z."""
        return np.asarray(np.abs(self._factors) * (T.norm or 1.0) <= np.abs(self._z) / _FAR)

    def _shifts(self, T: Tridiagonal) -> Host:
        """In units of |A|."""
        sigma = np.where(self._is_far(T), _FAR, self._z / self._factors / (T.norm or 1.0))
        return np.where(sigma.imag == 0, sigma + 1j * _TINY, sigma)

    def _weights(self, T: Tridiagonal) -> Host:
        """The factors from (sigma - T / |A|)^-1 to the outputs."""
        return np.where(self._is_far(T), _FAR / self._z, 1 / self._factors / (T.norm or 1.0))

    def _ratios(self, T: Tridiagonal) -> Iterator[tuple[slice, Host]]:
        """Those of each entry of y to the one before, from the last rows up."""
        sigma = self._shifts(T)
        alphas = T.alphas / (T.norm or 1.0)
        betas = np.append(1.0, T.betas[:-1] / (T.norm or 1.0))
        squares = (betas**2).tolist()
        below = np.zeros(len(sigma), complex)
        for end in range(T.order, 0, -_ROWS):
            rows = slice(max(end - _ROWS, 0), end)
            quotients = sigma - alphas[rows, None]
            for row, square in zip(quotients[::-1], squares[rows][::-1], strict=True):
                row -= below
                below = np.divide(square, row, out=row)
            yield rows, quotients * (1 / betas[rows, None])

    def _solutions(self, T: Tridiagonal) -> tuple[Host, Host, Host]:
        """For each shift: |y|, |y_m|, and the form, which without overlaps is y_1."""
        squares = np.zeros(len(self._z))
        last = np.ones(len(self._z))
        forms = np.zeros(len(self._z), complex)
        for rows, ratios in self._ratios(T):
            growth = np.cumprod(ratios.real**2 + ratios.imag**2, axis=0)
            squares = growth.sum(axis=0) + growth[-1] * squares
            last *= np.sqrt(growth[-1])
            if T.overlaps is not None:
                entries = np.cumprod(ratios, axis=0)
                forms = T.overlaps[rows] @ entries + entries[-1] * forms
        return np.sqrt(squares), last, ratios[0] if T.overlaps is None else forms

    def _of_all_shifts(self, T: Tridiagonal) -> Assessment:
        norms, last, forms = self._solutions(T)
        unit = T.norm or 1.0
        residuals = T.betas[-1] / unit * last
        clearance, distances = self._distances(T)
        radius = T.backward_error / unit
        is_eigenvalue = (distances <= _ON_SPECTRUM * radius) & (residuals <= T.eps**0.5 * norms)
        failures = {
            i: Failure(Cause.ON_SPECTRUM, point=self._z[i].item())
            for i in np.flatnonzero(is_eigenvalue).tolist()
        }
        gains = 1 / np.maximum(clearance, distances / _UNSEEN)
        own_norms = np.abs(forms) if T.is_form else norms
        peaks = 1 / np.maximum(clearance, radius)
        # The Gauss rule errs by the residual's square.
        krylov = np.fmax(
            gains * residuals ** (1 + T.is_quadratic),
            T.effect_at_pole(residuals, peaks, own_norms, unit * clearance),
        )
        krylov[is_eigenvalue] = np.inf
        magnification = norms if T.is_quadratic else 1 / distances
        rounding = (radius * magnification + math.sqrt(T.order) * T.eps) * norms
        weights = np.abs(self._weights(T))
        values = self._in_type(self._weights(T) * forms, T) if T.is_form else None
        return Assessment(
            weights * krylov,
            weights * rounding + HOST_UNDERFLOW * norms,
            weights * own_norms,
            0 * norms,
            failures,
            weights * norms,
            values,
        )

    def _in_type(self, values: Host, T: Tridiagonal) -> Host:
        is_complex = any(map(np.iscomplexobj, [self._z, self._factors, np.asarray(T.overlaps)]))
        return values if is_complex else values.real

    def _distances(self, T: Tridiagonal) -> tuple[Host, Host]:
        """From each shift to the spectrum, in units of |A|: for certain, and by the Ritz values."""
        sigma = self._shifts(T)
        unit = T.norm or 1.0
        low, high = self._bounds
        clearance = np.abs(sigma - np.clip(sigma.real, low / unit, high / unit))
        if clearance.min() > _NEAR:
            return clearance, clearance
        theta = T.ritz_values / unit
        above = np.minimum(np.searchsorted(theta, sigma.real), T.order - 1)
        distances = np.abs(sigma - theta[[np.maximum(above - 1, 0), above]]).min(axis=0)
        return clearance, np.maximum(distances, clearance)

    def _log_residuals(self, T: Tridiagonal, shifts: Host) -> list[float]:
        """For a few shifts, on plain numbers."""
        unit = T.norm or 1.0
        alphas = (T.alphas / unit).tolist()
        betas = T.betas / unit
        squares = [0.0, *(betas[:-1] ** 2).tolist()]
        found = []
        for sigma in self._shifts(T)[shifts].tolist():
            d = 1.0
            pivots = [
                d := sigma - alpha - square / d
                for alpha, square in zip(alphas, squares, strict=True)
            ]
            found.append(float(np.log(betas / np.abs(pivots)).sum()))
        return found
