"""How fast exp(s z A) may grow, for s in [0, 1], along eigenvectors that no Ritz value shows."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._enclosure import Enclosure
from .._types import Host
from .base import Probe

#: The logarithm of a growth, as a function of s.
Growth = Callable[[Host], Host]
# A true bound is worth this many more factors of e in the error: a step or two.
_FAIR_COST = 3.0
# A share that could survive a faster growth would underflow.
_FASTEST = 700.0


@dataclass(frozen=True)
class Outlook:
    """What is known of A and b beyond the Krylov space."""

    #: None if A is known only by its products.
    enclosure: Enclosure | None
    #: See `Job.is_local`.
    is_local: bool

    def bound(self, directions: Host) -> Growth:
        """What the entries prove."""
        enclosure = self.enclosure
        if enclosure is None:
            return lambda s: np.where(s > 0, np.inf, 0.0)
        return lambda s: np.max([enclosure.log_growth(z, s) for z in directions], axis=0)

    def presumed(self, directions: Host, allowed: float, eps: float) -> tuple[Growth, bool]:
        """The growth to reckon with, and whether it is a bound.

        If the error would be below `allowed` even at the rate log(allowed / eps), then b's share
        of any faster mode is below eps. Only a local b has such shares.
        """
        rate, bound = math.log(max(allowed, 5e-324)) - math.log(eps), self.bound(directions)
        if bound(np.ones(1))[0] <= rate + _FAIR_COST:
            return bound, True
        return self._at_rate(directions, rate), False

    def probed(self, directions: Host, probe: Probe, abscissa: float, factor: float) -> Growth:
        """By a factor, and at the rate of the probe's Ritz values plainly right of `abscissa`."""
        rates, speed = (directions[:, None] * probe.values).real, abs(directions[0])
        is_beyond = rates - speed * probe.overshoots > abscissa + 1
        rate = np.max((rates + speed * probe.residuals)[is_beyond], initial=abscissa)
        return self._at_rate(directions, float(rate), math.log(factor))

    def _at_rate(self, directions: Host, rate: float, jump: float = 0.0) -> Growth:
        bound = self.bound(directions)
        return lambda s: np.minimum(min(rate, _FASTEST) * s + jump, bound(s))
