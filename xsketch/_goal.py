"""The tolerance of some outputs, and whether their errors meet it."""

import math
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

    def relative(self, norms: Host) -> float:
        """The tolerance as a fraction of the largest output."""
        size = float(norms.max(initial=0.0))
        return max(self.rtol, min(self.atol / size if size else 1.0, 1e-2) * (self.atol > 0))

    def is_met(self, errors: Errors, norms: Host) -> bool:
        return bool((errors.total <= self.allowed(norms)).all())

    def target(self, errors: Errors, norms: Host) -> Host:
        """The Krylov error at which to stop: the tolerance is met, or rounding has taken over."""
        return np.maximum(self.allowed(norms) - errors.fixed, 0.01 * errors.fixed)

    def is_settled(self, errors: Errors, norms: Host) -> bool:
        return not self.is_open and bool((errors.krylov <= self.target(errors, norms)).all())


def relative(errors: Host, norms: Host) -> float:
    """The largest ratio, with 0 / 0 = 0."""
    pairs = zip(errors.tolist(), norms.tolist(), strict=True)
    ratios = [error / norm if 0 < norm < math.inf else math.inf for error, norm in pairs if error]
    return max((math.inf if math.isnan(ratio) else ratio for ratio in ratios), default=0.0)
