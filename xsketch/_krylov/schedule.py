"""What a schedule knows and decides, and the schedule of a method whose cycles are all alike."""

import abc
from dataclasses import replace
from typing import NamedTuple

from .._backends.space import Space
from .._types import Host
from .processes.process import CyclePlan
from .processes.sketched import SketchedProcess
from .projection import Projection

# An adaptive cycle ends while its basis still has this accuracy, whatever its own limit.
_BASIS_ACCURACY = 1e-4
# A sketch has twice the basis's rows, as in the paper, and at least this many.
_LEAST_SKETCH = 16
# Vectors up to this many times as long as it gain nothing by it.
_WORTH_SKETCHING = 1.5


class RestartProfile(NamedTuple):
    """How restarts behave for a function."""

    #: f has a branch cut or a pole. Restarts then converge linearly at best, and may diverge.
    has_cut: bool
    #: A few eigenvalues decide the rate, so Ritz vectors are worth keeping.
    is_thick: bool
    #: Each cycle's dense work grows with all cycles before it.
    is_chained: bool = False


class CycleSummary(NamedTuple):
    """A finished cycle."""

    projection: Projection
    #: The condition number of the basis, up to each of its rows.
    conditions: Host
    #: The worst condition number that leaves the tolerance within reach.
    usable_condition: float
    #: The estimated Krylov error, in units of the tolerance.
    excess: float
    #: How much the restart residual has grown since the start.
    growth: float
    #: No further cycle is expected.
    is_last: bool


class Schedule(abc.ABC):
    """Gives each cycle its plan. It never goes by the clock, so results repeat."""

    #: The number of steps that later cycles are expected to take.
    cycle_length: int
    #: What to lower if the basis does not fit in memory.
    remedy = "Lower m or keep of the method."

    @abc.abstractmethod
    def first(self, usable_condition: float) -> CyclePlan: ...

    @abc.abstractmethod
    def next(self, cycle: CycleSummary) -> tuple[int, CyclePlan]:
        """The number of Ritz vectors to keep, and the plan of the next cycle."""

    def lend(self, vectors: float) -> bool:
        """Give up the room of so many for the rest of the run, if the cycles can do without it."""
        return False


class FixedSchedule(Schedule):
    """The paper's Algorithm 5; and with an adaptive process its Algorithm 6."""

    def __init__(self, plan: CyclePlan, space: Space) -> None:
        self.cycle_length = min(plan.steps, space.size)
        self._plan = replace(plan, steps=self.cycle_length, keep=min(plan.keep, space.size - 1))
        self._eps = space.eps
        self._is_first = True

    def first(self, usable_condition: float) -> CyclePlan:
        usable = max(usable_condition, self._plan.process.least_usable_condition)
        limit = min(self._plan.max_condition, usable, _BASIS_ACCURACY / self._eps)
        return replace(self._plan, usable_condition=usable, max_condition=limit)

    def next(self, cycle: CycleSummary) -> tuple[int, CyclePlan]:
        if self._is_first and self._plan.process.is_adaptive:  # its length bounds the others'
            self.cycle_length = min(self._plan.steps, cycle.projection.dimension)
            self._plan = replace(self._plan, steps=self.cycle_length)
        self._is_first = False
        return self._plan.keep, self.first(cycle.usable_condition)


def sketched_plan(plan: CyclePlan, keep: int, space: Space, size: int | None = None) -> CyclePlan:
    """The plan with a sketch, unless the vectors are hardly longer than that."""
    size = size or max(2 * (plan.steps + keep), _LEAST_SKETCH)
    if space.size <= _WORTH_SKETCHING * size:
        return plan
    return replace(plan, process=SketchedProcess, sketch_size=size)
