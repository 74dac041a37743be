"""Restarted FOM for all shifts at once. Each residual is a multiple of the next start vector."""

import math

import numpy as np

from ... import _small
from ..._failure import Cause, Failure
from ..._krylov.error_function import ROUNDING_SHARE, ErrorFunction
from ..._krylov.projection import Projection, schur_rounding
from ..._krylov.unreached import Unreached
from ..._operators.enclosure import Enclosure
from ..._problem.approximation import HOST_UNDERFLOW, LINEAR, Errors
from ..._problem.tolerance import Tolerance
from ..._types import Host

# The resolvent of A may be this many times larger than those of its projections.
_MARGIN = 10.0
# One cycle's Ritz values may miss a shift, or hit it by chance. So many cycles' are remembered.
_MEMORY = 4
# A residual that has grown this many times leaves no digit.
_HOPELESS = 1e12
# A shift is finished once its Krylov error is this share of its rounding errors.
_FINISHED = 1e-3
# The other shifts are waited for until they are this far within the tolerance.
_AMPLY = 0.1


class ShiftedErrorFunction(ErrorFunction):
    """e(x) = rho / (z - t x) for each output."""

    def __init__(self, z: Host, times: Host, enclosure: Enclosure | None, is_local: bool) -> None:
        self._is_local = is_local
        self._z = z
        self._times = times
        self._rho: Host = np.ones(len(z), np.result_type(z, times, float))
        #: What rounding has added to each residual.
        self._perturbation: Host = np.zeros(len(z))
        #: For the latest cycles: the resolvents' norms, and these with their non-normality.
        self._recent: list[tuple[Host, Host]] = []
        self._lost: dict[int, Failure] = {}
        #: A bound on each resolvent's norm, from the distance to the numerical range.
        self._bounds: Host = np.where(times == 0, 1 / np.abs(z), np.inf)
        if enclosure:
            sigma = z / np.where(times == 0, 1, times)
            distances = np.abs(times * (sigma - enclosure.in_numerical_range(sigma)))
            self._bounds = np.fmin(self._bounds, 1 / distances)
        #: Or where there is none, the norm if z - t A were singular but for rounding.
        self._worst = self._bounds

    def _absorb(self, projection: Projection, tolerance: Tolerance, cycle_length: int) -> None:
        T, Z = _small.complex_schur(*projection.schur[:2])
        lengths = np.abs(self._times)
        sizes = np.abs(self._z) + lengths * projection.norm
        pivots = self._z - np.outer(T.diagonal(), self._times)
        pivots = np.where(pivots == 0, projection.eps * sizes + HOST_UNDERFLOW, pivots)
        start = np.outer(Z.conj().T @ projection.start, np.ones(len(sizes)))
        unit = Z @ _substituted(T, self._times, pivots, start)
        is_real = projection.is_real and np.isrealobj(self._rho)
        unit = unit.real if is_real else unit
        seen = _resolvent_norms(T, self._times, pivots)
        departure = np.maximum(seen * np.abs(pivots).min(axis=0), 1.0)
        self._recent = [*self._recent[1 - _MEMORY :], (seen, seen * departure)]
        factors = self._times * projection.subdiagonal * unit[-1]

        radii = projection.eps * sizes + lengths * _small.peak(projection.backward_error)
        is_eigenvalue = ~(seen * radii < LINEAR) & (
            np.abs(factors) <= math.sqrt(projection.eps) * sizes * _small.norms(unit)
        )
        self._lose(is_eigenvalue, Cause.ON_SPECTRUM)
        self._lose(~(np.abs(self._rho * factors) < _HOPELESS), Cause.DIVERGED)
        self.coordinates = np.where(self._rho == 0, 0, self._rho * unit)
        self._rho = np.where(self._rho == 0, 0, self._rho * factors)
        rounding = lengths * _small.norms(projection.backward_error @ self.coordinates)
        rounding += schur_rounding(len(T)) * sizes * _small.norms(self.coordinates)
        self._perturbation = np.hypot(self._perturbation, rounding)
        self._estimate(tolerance, sizes, projection.eps)
        self.needs_confirmation = self._is_local and not projection.invariant

    def _lose(self, shifts: Host, cause: Cause) -> None:
        """These get no further update."""
        (lost,) = np.nonzero(shifts & (self._rho != 0))
        self._lost = self._lost | {
            i: Failure(cause, point=self._z[i].item()) for i in lost.tolist()
        }
        self._rho = np.where(shifts, 0, self._rho)

    def _estimate(self, tolerance: Tolerance, sizes: Host, eps: float) -> None:
        seen, magnified = np.fmax.reduce(self._recent, axis=0)
        residuals = np.abs(self._rho)
        self._worst = np.fmin(1 / (eps * sizes), self._bounds)
        most = np.maximum(_MARGIN * magnified, self._worst * self._is_local)
        is_finished = most * residuals < _FINISHED * seen * self._perturbation
        self._rho = np.where(is_finished, 0, self._rho)
        krylov = np.fmin(_MARGIN * magnified, self._bounds) * np.abs(self._rho)
        rounding = np.fmin(seen, self._bounds) * self._perturbation / ROUNDING_SHARE
        is_done = krylov <= _AMPLY * np.maximum(tolerance.atol, rounding)
        self.failure = next(iter(self.findings()), None) if is_done.all() else None
        self._is_open = ~is_done
        krylov[list(self._lost)] = np.inf
        self.errors = Errors.of(len(krylov), krylov=krylov, rounding=rounding)
        self.growth = _small.largest(residuals)
        self.sensitivity = _small.largest(np.where(self._rho == 0, 1.0, seen * sizes))

    def _weigh(self, probe: object) -> None:
        """On rows that the run has yet to reach, z - t A may be singular but for rounding."""
        if isinstance(probe, Unreached):
            krylov = np.maximum(self.errors.krylov, self._worst * np.abs(self._rho))
            self.errors = self.errors.replaced(krylov=krylov)

    def findings(self) -> tuple[Failure, ...]:
        """Why shifts were lost. A fallback can mend one that has diverged, so that comes first."""
        return tuple(sorted(self._lost.values(), key=lambda each: each.cause is Cause.ON_SPECTRUM))

    def priority(self, ritz_values: Host) -> Host:
        """The distance to the nearest shift that has yet to converge."""
        is_wanted = self._is_open & (self._times != 0)
        sigma = self._z[is_wanted] / self._times[is_wanted]
        sigma = sigma if len(sigma) else np.zeros(1)
        return np.asarray(np.abs(ritz_values[:, None] - sigma).min(axis=1))


def _substituted(T: Host, times: Host, pivots: Host, columns: Host) -> Host:
    """(z - t T)^-1 times each output's column, for an upper triangular T."""
    solutions = np.empty(columns.shape, complex)
    for i in range(len(T) - 1, -1, -1):
        later = _small.serial_dot(T[i, i + 1 :], solutions[i + 1 :])
        solutions[i] = (columns[i] + times * later) / pivots[i]
    return solutions


def _resolvent_norms(T: Host, times: Host, pivots: Host) -> Host:
    """From below, by a step of the power method from a vector that follows no pattern."""
    start = np.outer(np.cos(np.arange(len(T)) ** 2.0), np.ones(len(times)))
    image = _substituted(T, times, pivots, start)
    image = image.conj() / _small.norms(image)
    back = _substituted(T.T[::-1, ::-1], times, pivots[::-1], image[::-1])
    return np.fmax(_small.norms(back), 1 / np.abs(pivots).min(axis=0))
