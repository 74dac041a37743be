"""The Krylov error of a run, from an error function's bound and what later cycles made of it."""

import numpy as np

from ._types import Host

# The bounds use Ritz values where they should use eigenvalues.
_SAFETY = 1.5


class KrylovEstimate:
    """Raises a bound by the factor by which it has lately been too hopeful.

    If error = q * bound, the updates since an earlier cycle add up to at least q times the fall of
    the bound since then. With bounds that fall geometrically this is the geometric tail of the
    updates, at the rate of the last fifth of the cycles.
    """

    def __init__(self) -> None:
        self._bounds: list[Host] = []
        self._travelled: list[Host] = []

    def of(self, bound: Host, update: Host) -> Host:
        """The estimate if a cycle ends with this bound and an update of this norm."""
        if not (self._bounds and bound.any()):
            return _SAFETY * bound
        earlier = -max(1, len(self._bounds) // 5)
        distance = update + (self._travelled[-1] - self._travelled[earlier])
        fall = np.maximum(self._bounds[earlier] - bound, self._bounds[earlier] / 3)
        return bound * np.fmax(_SAFETY, np.where(fall > 0, distance / fall, 0))

    def record(self, bound: Host, update: Host) -> None:
        self._bounds.append(bound)
        self._travelled.append(update + (self._travelled[-1] if self._travelled else 0))
