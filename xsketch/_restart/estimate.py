"""A run's error estimate: the error function's, checked against the updates, and the device's.

docs/estimates.md derives the formulas.
"""

from typing import NamedTuple

import numpy as np

from .. import _small
from .._backends.space import Space
from .._basis.projection import Projection
from .._types import Host
from .error_function import ErrorFunction
from .errors import Errors

# The error functions' estimates use Ritz values where they should use eigenvalues.
_SAFETY = 1.5
# Their claim is checked over the last fifth of the cycles, to even out ups and downs. It is
# taken to have fallen by at least a third, or a plateau would make the estimate infinite.
_WINDOW, _PLATEAU = 5, 3
# Rounding errors are spread over many directions, and few of these are the most sensitive one.
_ROUNDING_SHARE = 0.5
# An update is rounded about four times on the host, in double precision.
_HOST_ROUNDING = 2.0**-50
# If |A| turns out this many times larger than it seemed, so were the earlier rounding errors.
_NORM_JUMP = 4


class CycleEstimate(NamedTuple):
    """The estimate if the cycle ends here. Each array has an entry for each output."""

    errors: Errors
    #: The error function's Krylov error.
    claim: Host
    #: The norm of this cycle's update, and the sum of these over the run.
    update: Host
    travelled: Host
    #: Rounding errors that the error function does not know of.
    unmodelled: Host
    #: |A| as this cycle knew it.
    norm: float


class ErrorEstimate:
    """For a start vector of norm `amplitude`; an error function's has norm 1."""

    def __init__(self, space: Space, amplitude: float) -> None:
        self._space, self.amplitude = space, amplitude
        zero = np.zeros(1)
        #: That of the latest cycle that has ended.
        self.latest = CycleEstimate(Errors.of(1), zero, zero, zero, zero, 0.0)
        self._history: list[tuple[Host, Host]] = []

    def of(self, projection: Projection, function: ErrorFunction) -> CycleEstimate:
        update = self.amplitude * _small.norms(function.coordinates)
        claim, travelled = self.amplitude * function.errors.krylov, self.latest.travelled + update
        unmodelled = self._unmodelled(projection, function)
        errors = self._errors(function, self._krylov(claim, update), travelled, unmodelled)
        return CycleEstimate(errors, claim, update, travelled, unmodelled, projection.norm)

    def accept(self, cycle: CycleEstimate) -> None:
        self.latest = cycle
        self._history.append((cycle.claim, cycle.travelled))

    def confirmed(self, function: ErrorFunction) -> Errors:
        """The latest cycle's errors, from its error function after `confirm`."""
        latest = self.latest
        krylov = np.maximum(latest.errors.krylov, self.amplitude * function.errors.krylov)
        return self._errors(function, krylov, latest.travelled, latest.unmodelled)

    def _krylov(self, claim: Host, update: Host) -> Host:
        """q times the claim, where q is the factor by which it has lately been too hopeful.

        If error = q claim in cycles j and k, then the updates in between add up to at least
        q (claim_j - claim_k). So q = max(_SAFETY, sum of the updates / fall of the claim).
        """
        if not (self._history and claim.any()):
            return _SAFETY * claim
        earlier, travelled = self._history[-max(1, len(self._history) // _WINDOW)]
        distance = update + (self.latest.travelled - travelled)
        fall = np.maximum(earlier - claim, earlier / _PLATEAU)
        return claim * np.fmax(_SAFETY, np.where(fall > 0, distance / fall, 0))

    def _unmodelled(self, projection: Projection, function: ErrorFunction) -> Host:
        """Underflow on the device, and the rounding of cycles that took A for much smaller."""
        # Each weight may underflow, and is multiplied by its row's length; so may each product.
        latest, lengths = self.latest, 1 / np.abs(projection.to_rows.diagonal()[:-1])
        is_touched = (function.errors.rounding > 0) | function.coordinates.any(axis=0)
        further = latest.unmodelled + self._space.underflow * (1 + lengths).sum() * is_touched
        if 0 < _NORM_JUMP * latest.norm < projection.norm:
            further = further + latest.errors.rounding * (projection.norm / latest.norm)
        return further

    def _errors(
        self, function: ErrorFunction, krylov: Host, travelled: Host, unmodelled: Host
    ) -> Errors:
        """rounding = share (the error function's) + eps sum |update| + unmodelled."""
        errors = Errors(self.amplitude * function.errors.table)
        adding = (self._space.eps + _HOST_ROUNDING) * travelled
        rounding = _ROUNDING_SHARE * errors.rounding + adding + unmodelled
        return errors.replaced(krylov=krylov, rounding=rounding)
