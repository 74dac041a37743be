"""The stopping test, `Tolerance.is_settled`; and when to apply it, save x, or give up."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._problem.approximation import Errors
from .._types import Host

# Once the Krylov error is this share of the rounding errors, more cycles gain nothing.
_NEGLIGIBLE = 0.01
# However large atol is, two digits are aimed at: error estimates mean little without them.
_LOOSEST_RTOL = 1e-2
# Stagnation takes this many steps, or this share of the budget: a mesh's plateau can be long.
_LEAST_PATIENCE, _PATIENCE_SHARE = 3000, 0.1
# A copy of x costs a pass over it, so errors within this factor count as alike.
_CLEARLY = 3
# A look at the error costs as much dense work as the end of a cycle. So there are this many steps
# before the first, and between two; and never fewer than this share of the cycle so far.
FIRST_CHECK, _BETWEEN_CHECKS, _CHECK_SHARE = 5, 4, 1 / 8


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
        atol = self.atol if self.ceiling == math.inf else np.fmin(self.atol, self.ceiling * norms)
        return np.maximum(self.rtol / (1 + self.rtol) * norms, atol)

    def with_capped_atol(self, b_norm: float) -> "Tolerance":
        """For an f that may magnify an unseen part of b, however small x seems so far."""
        return replace(self, ceiling=min(self.atol / b_norm, _LOOSEST_RTOL))

    def relative(self, norms: Host) -> float:
        """The tolerance as a fraction of the largest output."""
        if not self.atol:
            return self.rtol
        size = float(norms.max(initial=0.0))
        share = min(self.atol / size if size else 1.0, _LOOSEST_RTOL)
        return max(self.rtol, share)

    def is_met(self, errors: Errors, norms: Host) -> bool:
        """The promise of `converged`."""
        return bool((errors.total <= self.allowed(norms)).all())

    def target(self, errors: Errors, norms: Host) -> Host:
        """The Krylov error at which the tolerance is met, or rounding has taken over."""
        return np.maximum(self.allowed(norms) - errors.fixed, _NEGLIGIBLE * errors.fixed)

    def is_settled(self, errors: Errors, norms: Host) -> bool:
        """The stopping test: whether more cycles are needless or useless, for every output."""
        return not self.is_zero and all((errors.krylov <= self.target(errors, norms)).tolist())


class ConvergenceHistory:
    """The course of a run's error. `excess` is the Krylov error over its target."""

    def __init__(self, budget: float) -> None:
        #: Steps in the cycles that have ended.
        self.steps = 0
        self._patience = max(_LEAST_PATIENCE, _PATIENCE_SHARE * budget)
        self._last_check = self._halved = (0, math.inf)
        self._latest = self._saved = self._valley = math.inf

    def steps_needed(self, taken: int, excess: float) -> float:
        """Steps to the tolerance at the rate since the last look, `taken` steps into a cycle."""
        now = self.steps + taken
        (before, earlier) = self._last_check
        self._last_check = (now, excess)
        if excess <= 1:
            return 0
        if not excess < earlier < math.inf:
            return math.inf
        return (now - before) * math.log(excess) / math.log(earlier / excess) + 1

    def must_save(self, error: float) -> bool:
        """Whether to copy the outputs before an update that leaves them clearly worse."""
        latest = self._latest
        self._latest = error
        self._valley = min(self._valley, latest)
        if not (error > _CLEARLY * self._valley and latest < self._saved / _CLEARLY):
            return False
        self._saved = latest
        return True

    def has_stagnated(self, error: float) -> bool:
        """Whether the error has not halved for long, and for twice the steps before that."""
        if error < self._halved[1] / 2:
            self._halved = (self.steps, error)
        return self.steps - self._halved[0] > max(self._patience, 2 * self._halved[0])


def next_check(kept: int, dimension: int, end: int, needed: float) -> int:
    """The dimension at which to look at the error again, in a cycle that ends at `end`.

    A cycle at most doubles between two looks, and is not interrupted just before its end.
    """
    if taken := dimension - kept:
        steps = max(
            min(needed, max(taken, FIRST_CHECK)), _BETWEEN_CHECKS, int(_CHECK_SHARE * taken)
        )
    else:
        steps = max(needed, FIRST_CHECK)
    return math.ceil(dimension + steps) if dimension + steps < end + 1 - _BETWEEN_CHECKS else end
