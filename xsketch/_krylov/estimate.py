"""A run's error estimate: the error function's, checked against the updates, and the device's.

docs/estimates.md derives the formulas.
"""

import math
from typing import NamedTuple

import numpy as np

from .. import _small
from .._backends.space import Space
from .._problem.approximation import HOST_UNDERFLOW, Errors
from .._problem.tolerance import Tolerance
from .._types import Host
from .error_function import ROUNDING_SHARE, ErrorFunction
from .projection import Projection

# The error functions' estimates use Ritz values where they should use eigenvalues.
_SAFETY = 1.5
# Their claim is checked over the last fifth of the cycles, to even out ups and downs.
_WINDOW = 5
# It is taken to have fallen by at least a third, or a plateau would make the estimate infinite.
_PLATEAU = 3
# This takes the place of `ROUNDING_SHARE` if the unknowns are in mixed units.
_MIXED_SHARE = 2.5
# The sign of that is an |A| this many times the largest Ritz value.
_MIXED_RATIO = 100.0
# An update is rounded about four times on the host, in double precision.
_HOST_ROUNDING = 2.0**-50
#: If |A| turns out this many times larger than it seemed, so were the earlier errors.
NORM_JUMP = 4
# One of the last two subdiagonal entries has dropped if it is this many times below those before.
_DROP = 5.0
# No units are this far apart: such a remainder is rounding, and a further step would let it in.
_ROUNDING_LEVEL = 1e-10
# A normal A has Ritz values within this factor of its norm.
_NORMAL_RATIO = 3.0
# A larger ratio counts up to this.
_MOST_RATIO = 1e3
# A cycle is not certified if even the lower bound on its error is this many times too large,
_FAR = 10.0
# and its rounding takes less than this share of the tolerance.
_NEGLIGIBLE_ROUNDING = 0.01
# But no more cycles in a row than this, since the resolvent's norm changes with the residual.
_MOST_AGE = 7


class CycleEstimate(NamedTuple):
    """The estimate if the cycle ends here. Each array has an entry for each output."""

    errors: Errors
    #: The error function's Krylov error, and its cheap lower bound.
    claim: Host
    least_error: Host
    #: The part of the rounding errors that this cycle makes.
    cycle_rounding: Host
    #: The norm of this cycle's update, and the sum of these over the run.
    update: Host
    travelled: Host
    #: The rounding errors of forming and adding them.
    adding: Host
    #: Others that the error function does not know of.
    unmodelled: Host
    #: |A| as the latest certified cycle knew it, and the largest Ritz value until then.
    norm: float
    radius: float
    #: The error function's rounding errors then, which are in proportion to that |A|.
    modelled: Host | float = 0.0
    #: The cycles since that one.
    age: int = 0


class ErrorEstimate:
    """For a start vector of norm `amplitude`; an error function's has norm 1."""

    def __init__(self, space: Space, amplitude: float) -> None:
        self._space = space
        self.amplitude = amplitude
        zero = np.zeros(1)
        #: That of the latest cycle that has ended.
        self.latest = CycleEstimate(Errors.of(1), zero, zero, zero, zero, zero, zero, zero, 0, 0)
        self._history: list[tuple[Host, Host]] = []

    def of(self, projection: Projection, function: ErrorFunction) -> CycleEstimate:
        """For a certified error function."""
        cycle = self._advanced(projection, function)
        claim = self.amplitude * function.errors.krylov
        radius = max(cycle.radius, _small.peak(projection.ritz_values))
        doubt = _scaling_doubt(projection, radius, function.has_cut)
        krylov = self._krylov(claim, cycle.update) * doubt
        unmodelled = self._unmodelled(projection, function, cycle)
        cycle = cycle._replace(
            claim=claim, unmodelled=unmodelled, norm=projection.norm, radius=radius, age=0
        )
        return self._with_errors(cycle, function, krylov)

    def extrapolated(
        self, projection: Projection, function: ErrorFunction, tolerance: Tolerance, norms: Host
    ) -> CycleEstimate | None:
        """For a cycle that has only advanced, if it is plainly far from the tolerance.

        The Krylov error is that of the latest certified cycle, in proportion to the residual.
        `norms` are the outputs' before this cycle.
        """
        latest = self.latest
        if latest.age >= _MOST_AGE or projection.norm > NORM_JUMP * latest.norm:
            return None
        cycle = self._advanced(projection, function)
        target = tolerance.target(latest.errors, norms + cycle.update)
        is_far = any((cycle.least_error > _FAR * target).tolist())
        if not is_far or any((cycle.cycle_rounding > _NEGLIGIBLE_ROUNDING * target).tolist()):
            return None
        ratio = cycle.least_error / latest.least_error
        errors = latest.errors.replaced(krylov=ratio * latest.errors.krylov)
        if not _small.largest(errors.krylov) < math.inf:
            return None
        return cycle._replace(errors=errors, claim=ratio * latest.claim)

    def _advanced(self, projection: Projection, function: ErrorFunction) -> CycleEstimate:
        """The latest estimate, with what every cycle knows of itself."""
        latest = self.latest
        update = self.amplitude * _small.norms(function.coordinates)
        return latest._replace(
            least_error=self.amplitude * function.least_error + HOST_UNDERFLOW,
            cycle_rounding=self.amplitude * self._share(function, latest) * function.cycle_rounding,
            update=update,
            travelled=latest.travelled + update,
            adding=latest.adding + (projection.basis_eps + _HOST_ROUNDING) * update,
            age=latest.age + 1,
        )

    def accept(self, cycle: CycleEstimate) -> None:
        self.latest = cycle
        self._history.append((cycle.claim, cycle.travelled))

    def confirmed(self, function: ErrorFunction) -> Errors:
        """The latest cycle's errors, from its error function after `confirm`."""
        latest = self.latest
        krylov = np.maximum(latest.errors.krylov, self.amplitude * function.errors.krylov)
        return self._with_errors(latest, function, krylov).errors

    def _krylov(self, claim: Host, update: Host) -> Host:
        """q times the claim, where q is the factor by which it has lately been too hopeful.

        If error = q claim in cycles j and k, then the updates in between add up to at least
        q (claim_j - claim_k). So q = max(_SAFETY, sum of the updates / fall of the claim).
        """
        if not (self._history and np.count_nonzero(claim)):
            return _SAFETY * claim
        earlier, travelled = self._history[-max(1, len(self._history) // _WINDOW)]
        distance = update + (self.latest.travelled - travelled)
        fall = np.maximum(earlier - claim, earlier / _PLATEAU)
        return claim * np.fmax(_SAFETY, np.where(fall > 0, distance / fall, 0))

    def _unmodelled(
        self, projection: Projection, function: ErrorFunction, cycle: CycleEstimate
    ) -> Host:
        """Underflow on the device, and the rounding of cycles that took A for much smaller."""
        # Each weight may underflow, and is multiplied by its row's length; so may each product.
        latest = self.latest
        lengths = 1 / np.abs(projection.to_basis.diagonal()[:-1])
        underflow = cycle.age * self._space.underflow * sum(lengths.tolist(), len(lengths))
        is_touched = (function.errors.rounding > 0) | function.coordinates.any(axis=0)
        further = latest.unmodelled + underflow * is_touched
        if 0 < NORM_JUMP * latest.norm < projection.norm:
            further = (
                further + (latest.modelled + latest.unmodelled) * projection.norm / latest.norm
            )
        return further

    def _with_errors(
        self, cycle: CycleEstimate, function: ErrorFunction, krylov: Host
    ) -> CycleEstimate:
        """rounding = share (the error function's) + eps sum |update| + unmodelled."""
        errors = Errors(self.amplitude * function.errors.table)
        modelled = self._share(function, cycle) * errors.rounding
        errors = errors.replaced(krylov=krylov, rounding=modelled + cycle.adding + cycle.unmodelled)
        return cycle._replace(errors=errors, modelled=modelled)

    @staticmethod
    def _share(function: ErrorFunction, cycle: CycleEstimate) -> float:
        is_mixed = function.has_cut and cycle.norm > _MIXED_RATIO * cycle.radius
        return _MIXED_SHARE if is_mixed else ROUNDING_SHARE


def _scaling_doubt(projection: Projection, radius: float, has_cut: bool) -> float:
    """The factor by which the Krylov error may be too low if A's unknowns have mixed units.

    A residual may then be small only because it lies in the small unknowns, on which f(A) acts all
    the more. The signs are a drop in the subdiagonal, and a norm far above the Ritz values. The
    exponential's own estimate counts the second.
    """
    if projection.invariant:
        return 1.0
    subdiagonals = np.abs(projection.subdiagonals[-4:]).tolist()
    has_dropped = max(subdiagonals[:-1], default=0.0) > _DROP * (least := min(subdiagonals[-2:]))
    drop = (
        projection.norm / least
        if has_dropped and least > _ROUNDING_LEVEL * max(subdiagonals)
        else 1.0
    )
    ratio = min(projection.norm / radius, _MOST_RATIO) if has_cut and radius else 1.0
    return drop * (ratio**2 if ratio > _NORMAL_RATIO else 1.0)
