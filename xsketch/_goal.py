"""The tolerance of some outputs, and whether their errors meet it."""

from dataclasses import dataclass

import numpy as np

from ._functions.base import Errors
from ._types import Host


@dataclass(frozen=True)
class Goal:
    """Each output x should have an error of at most max(rtol |x|, atol).

    These tests use only correctly rounded arithmetic, so every MPI rank reaches the same verdict.
    """

    rtol: float
    atol: float

    @property
    def is_open(self) -> bool:
        """Without a tolerance, whole cycles run until something else stops them."""
        return self.rtol == 0 and self.atol == 0

    def allowed(self, norms: Host) -> Host:
        # The true norm may be smaller than the computed one by the error.
        return np.maximum(self.rtol / (1 + self.rtol) * norms, self.atol)

    def is_met(self, errors: Errors, norms: Host) -> bool:
        return bool(np.all(errors.total <= self.allowed(norms)))

    def target(self, errors: Errors, norms: Host) -> Host:
        """The Krylov error at which to stop: the tolerance is met, or rounding has taken over."""
        return np.maximum(self.allowed(norms) - errors.fixed, 0.05 * errors.fixed)

    def is_settled(self, errors: Errors, norms: Host) -> bool:
        return not self.is_open and bool(np.all(errors.krylov <= self.target(errors, norms)))


def relative(errors: Host, norms: Host) -> float:
    """The largest ratio, with 0 / 0 = 0."""
    ratios = np.where(errors == 0, 0.0, errors / norms)
    return float(np.max(np.where(np.isnan(ratios), np.inf, ratios), initial=0.0))
