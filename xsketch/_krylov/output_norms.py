"""The norms of a run's outputs, measured no more often than the stopping test needs."""

import math

import numpy as np

from .._backends.space import Space
from .._failure import Cause, Failure
from .._problem.tolerance import Tolerance
from .._types import Array, Host
from .orders import CycleEnd

#: Up to so many outputs, a pass over all of them costs less than finding those that have changed.
FEW_OUTPUTS = 4
# Of more, each is measured only at the end, and once it may have changed by this share.
_DRIFT = 0.25


class OutputNorms:
    def __init__(self, space: Space, tolerance: Tolerance, initial_norms: Host) -> None:
        self._space = space
        self._tolerance = tolerance
        self._initial_norms = initial_norms
        #: The norms when they were last measured, and `CycleEnd.magnitudes` then.
        self._known: tuple[Host, Host] | None = None

    def measure(self, outputs: Array, start: Array, end: CycleEnd) -> tuple[Host, float]:
        """The outputs' after a cycle; and in the same reduction, the next start vector's."""
        magnitudes = (end.magnitudes + self._initial_norms).tolist()
        own = self._stale(end)
        blocks = (outputs[own, :], start) if own.stop else (start,)
        measured = self._space.norms(*blocks, magnitudes=[*magnitudes[own], 1.0])
        if not all(map(math.isfinite, measured.tolist())):
            raise Failure(Cause.OVERFLOW)
        norms = measured[:-1]
        if self._space.width > 1:  # the error of all columns might lie in the least
            norms = np.nan_to_num(self._space.column_norms(outputs).min(1))
        elif len(magnitudes) > FEW_OUTPUTS:
            self._known = self._known or (0 * end.magnitudes, 0 * end.magnitudes)
            known, then = self._known
            known[own] = norms
            then[own] = end.magnitudes[own]
            norms = known - (end.magnitudes - then)
        return norms, measured[-1]

    def _stale(self, end: CycleEnd) -> slice:
        """The outputs whose norms may have changed enough to matter."""
        if self._known is None:
            return slice(0, len(end.magnitudes))
        known, then = self._known
        drift = end.magnitudes - then
        may_end = end.invariant or self._tolerance.is_settled(end.errors, known + drift)
        stale = np.flatnonzero(drift > (0 if may_end or end.failure else _DRIFT * known))
        return slice(int(stale[0]), int(stale[-1]) + 1) if len(stale) else slice(0, 0)
