"""The course of a run's error: when to look at it, when to keep a copy of x, when to give up."""

import math

#: The fewest steps of a cycle before a look at its error.
FIRST_LOOK = 5


class Pace:
    def __init__(self, patience: float) -> None:
        #: Steps in the cycles that have ended.
        self.steps = 0
        self._patience = patience
        self._last_look = (0, math.inf)
        self._halved = (0, math.inf)
        self._latest = self._saved = self._valley = math.inf

    def steps_needed(self, taken: int, excess: float) -> float:
        """Steps to the tolerance at the rate since the last look, `taken` steps into a cycle."""
        now = self.steps + taken
        (before, earlier), self._last_look = self._last_look, (now, excess)
        if excess <= 1:
            return 0
        if not excess < earlier < math.inf:
            return math.inf
        return (now - before) * math.log(excess) / math.log(earlier / excess) + 1

    def must_save(self, error: float) -> bool:
        """Whether to copy the outputs before an update that leaves them clearly worse."""
        latest, self._latest = self._latest, error
        self._valley = min(self._valley, latest)
        if not (error > 3 * self._valley and latest < self._saved / 3):
            return False
        self._saved = latest
        return True

    def has_stalled(self, error: float) -> bool:
        """Whether the error has not halved for long, and for twice the steps before that."""
        if error < self._halved[1] / 2:
            self._halved = (self.steps, error)
        return self.steps - self._halved[0] > max(self._patience, 2 * self._halved[0])


def next_look(kept: int, dimension: int, end: int, needed: float) -> int:
    """The dimension at which to look at the error again, in a cycle that ends at `end`.

    A look costs as much dense work as the end of a cycle. So a cycle at most doubles between two,
    and is not interrupted a few steps before its end.
    """
    taken = dimension - kept
    if taken:
        look = dimension + max(min(needed, max(taken, FIRST_LOOK)), 4, taken // 8)
    else:
        look = kept + max(needed, FIRST_LOOK)
    return math.ceil(look) if look < end - 3 else end
