"""When to check a run for convergence, when to save x, and when to give up."""

import math

# Stagnation takes this many steps: a mesh's plateau can be long.
_LEAST_PATIENCE = 3000
# Or this share of the budget, if that is more.
_PATIENCE_SHARE = 0.1
# A copy of x costs a pass over it, so errors within this factor count as alike.
_CLEARLY = 3
#: A convergence check costs as much dense work as the end of a cycle. The first waits so many
#: steps.
FIRST_CHECK = 5
# The others wait at least so many.
_BETWEEN_CHECKS = 4
# And at least this share of the cycle so far.
_CHECK_SHARE = 1 / 8


class ConvergenceHistory:
    """The course of a run's error. `excess` is the Krylov error over its target."""

    def __init__(self, budget: float) -> None:
        #: Steps in the cycles that have ended.
        self.steps = 0
        self._patience = max(_LEAST_PATIENCE, _PATIENCE_SHARE * budget)
        self._last_check = self._halved = (0, math.inf)
        self._latest = self._saved = self._valley = math.inf

    def steps_needed(self, taken: int, excess: float) -> float:
        """Steps to the tolerance at the rate since the last check, `taken` steps into a cycle."""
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
    """The dimension at which to check the error again, in a cycle that ends at `end`.

    A cycle at most doubles between two checks, and is not interrupted just before its end.
    """
    if taken := dimension - kept:
        steps = max(
            min(needed, max(taken, FIRST_CHECK)), _BETWEEN_CHECKS, int(_CHECK_SHARE * taken)
        )
    else:
        steps = max(needed, FIRST_CHECK)
    return math.ceil(dimension + steps) if dimension + steps < end + 1 - _BETWEEN_CHECKS else end
