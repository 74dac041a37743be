"""The norms of a run's outputs, measured no more often than the stopping test needs."""

import math

import numpy as np

from .._backends.space import Space
from .._failure import Cause, Failure
from .._problem.tolerance import Tolerance
from .._types import Array, Host
from .orders import CycleEnd

# Each is measured only at the end, and once it may have changed by this share.
_DRIFT = 0.1


class OutputNorms:
    def __init__(self, space: Space, tolerance: Tolerance, initial_norms: Host) -> None:
        self._space = space
        self._tolerance = tolerance
        self._initial_norms = initial_norms
        #: The norms when they were last measured, and `CycleEnd.magnitudes` then.
        self._known: tuple[Host, Host] | None = None

    def measure(self, outputs: Array, end: CycleEnd) -> Host:
        """After a cycle: lower bounds, which are exact if the run may end here."""
        own = self._stale(end)
        known, then = self._known or (0 * end.magnitudes, 0 * end.magnitudes)
        self._known = known, then
        if own.stop:
            known[own] = self._norms(outputs[own, :], (end.magnitudes + self._initial_norms)[own])
            then[own] = end.magnitudes[own]
        norms: Host = known - (end.magnitudes - then)
        return norms

    def _norms(self, outputs: Array, magnitudes: Host) -> Host:
        norms = self._space.norms(outputs, magnitudes=magnitudes.tolist())
        if not all(map(math.isfinite, norms.tolist())):
            raise Failure(Cause.OVERFLOW)
        if self._space.width > 1:  # the error of all columns might lie in the least
            return np.asarray(np.nan_to_num(self._space.column_norms(outputs).min(1)))
        return norms

    def _stale(self, end: CycleEnd) -> slice:
        """The outputs whose norms may have changed enough to matter."""
        if self._known is None:
            return slice(0, len(end.magnitudes))
        known, then = self._known
        drift = end.magnitudes - then
        may_end = end.is_certified and (
            end.invariant or self._tolerance.is_settled(end.errors, known + drift)
        )
        (stale,) = (~(drift <= (0 if may_end or end.failure else _DRIFT * known))).nonzero()
        return slice(int(stale[0]), int(stale[-1]) + 1) if len(stale) else slice(0, 0)
