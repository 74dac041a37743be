"""The tolerance, and the stopping test of a Krylov run."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._types import Host
from .approximation import Errors

# An error with this share of the tolerance, or of the rounding errors, changes nothing.
_NEGLIGIBLE = 0.01
#: However large atol is, two digits are aimed at: error estimates mean little without them.
LOOSEST_RTOL = 1e-2


@dataclass(frozen=True)
class Tolerance:
    """Each output x should have an error of at most max(rtol |x|, atol).

    These tests use only correctly rounded arithmetic, so every MPI rank reaches the same verdict.
    """

    rtol: float
    #: A number; or for an error function, one for each output.
    atol: Any
    #: atol counts for no more than this share of |x|.
    ceiling: float = math.inf

    @property
    def is_zero(self) -> bool:
        """Then whole cycles run until something else stops them."""
        return bool(self.rtol == 0 and self.atol == 0)

    def allowed(self, norms: Host) -> Host:
        """The true norm may be below |x| by the error e, so e <= rtol (|x| - e) is needed."""
        relative = self.rtol / (1 + self.rtol) * norms
        if not self.atol:
            return relative
        atol = self.atol if self.ceiling == math.inf else np.fmin(self.atol, self.ceiling * norms)
        return np.maximum(relative, atol)

    def with_capped_atol(self, b_norm: float) -> "Tolerance":
        """For an f that may magnify an unseen part of b, however small x seems so far."""
        return replace(self, ceiling=min(self.atol / b_norm, LOOSEST_RTOL))

    def relative(self, norms: Host) -> float:
        """The tolerance as a fraction of the largest output."""
        if not self.atol:
            return self.rtol
        size = float(norms.max(initial=0.0))
        share = min(self.atol / size if size else 1.0, LOOSEST_RTOL)
        return max(self.rtol, share)

    def for_planning(self, b_norms: Host) -> float:
        """The relative tolerance, if f(tA) b is about as large as b.

        What atol allows is rounded down to a power of two, so that like vectors share a plan.
        """
        share = self.relative(b_norms)
        if share == self.rtol:
            return share
        return max(self.rtol, math.ldexp(0.5, math.frexp(share)[1]))

    def where_met(self, errors: Errors, norms: Host) -> Host:
        return errors.total <= self.allowed(norms)

    def is_met(self, errors: Errors, norms: Host) -> bool:
        return all(self.where_met(errors, norms).tolist())

    def can_neglect(self, errors: Host, norms: Host) -> bool:
        return bool((errors <= _NEGLIGIBLE * self.allowed(norms)).all())

    def scaled(self, factor: float) -> "Tolerance":
        return Tolerance(factor * self.rtol, factor * self.atol)

    @property
    def digits(self) -> float:
        """The natural ones that a forecast should reckon with; half of a double's under atol."""
        return min(max(-math.log(self.rtol or 1e-8), 1.0), 36.0)

    def target(self, errors: Errors, norms: Host) -> Host:
        """The Krylov error at which the tolerance is met, or rounding has taken over."""
        return np.maximum(self.allowed(norms) - errors.fixed, _NEGLIGIBLE * errors.fixed)

    def is_settled(self, errors: Errors, norms: Host) -> bool:
        """The stopping test: whether more cycles are needless or useless, for every output."""
        return not self.is_zero and all((errors.krylov <= self.target(errors, norms)).tolist())
