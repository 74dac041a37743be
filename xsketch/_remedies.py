"""What `Auto` tries after a failure, and what a refusal advises."""

from dataclasses import dataclass, replace

import numpy as np

from ._drivers.job import Job
from ._goal import Goal
from ._methods.auto import can_span, is_tiny
from ._methods.objects import Auto
from ._options import Options
from ._problem import Problem
from ._restart import Outcome
from ._result import Halt, Status

# Balancing comes first if it promises this factor in the norm, and later if it gains this one.
_PLAIN_IMBALANCE, _USEFUL_BALANCING = 30.0, 3.0
# A balanced run aims this much lower, since its norm is not the user's.
_BALANCED_MARGIN = 1e-3
# A remedy that cannot meet the tolerance must promise this factor in the best result so far.
_USEFUL_GAIN = 1e3
# Below this bound, rounding errors act linearly and repetition can measure them; but not the part
# that a breakdown has dropped, so that must be small.
_LINEAR, _SMALL_LEAK = 1e-2, 0.1
# Products that round this many times more than their dtype are the cause to name.
_COARSE = 1e3


@dataclass(frozen=True)
class Approach:
    """How one column is attempted."""

    #: In double precision, although x is single.
    widened: bool = False
    #: With A balanced by a diagonal similarity.
    balanced: bool = False
    #: With long orthonormal cycles.
    careful: bool = False
    #: Several times, to measure the rounding errors of a run that ends in a breakdown.
    repeated: bool = False
    #: By Taylor steps, if they can reach this relative error.
    by_series: float = 0.0

    def goal(self, goal: Goal, eps: float) -> Goal:
        """What its runs aim at, for x to meet the user's goal in precision eps."""
        if self.widened:  # rounding x takes up to eps / 2
            goal = Goal(max(goal.rtol / 2, eps / 10 * (goal.rtol > 0)), goal.atol / 2)
        margin = _BALANCED_MARGIN if self.balanced else 1.0
        return Goal(margin * goal.rtol, margin * goal.atol)


@dataclass(frozen=True)
class Attempt:
    approach: Approach
    job: Job
    #: In the user's norm and precision.
    outcome: Outcome

    def or_else(self, earlier: "Attempt") -> "Attempt":
        """The better of the two. After a stop, that is the one that the callback saw, if any."""
        halt, error, before = self.outcome.halt, self.outcome.error, earlier.outcome.error
        earlier.job.products_needed = self.job.products_needed or earlier.job.products_needed
        self.job.products_needed = earlier.job.products_needed
        if halt and not earlier.outcome.halt:  # it only tried to do without an assumption
            return earlier
        if not halt or error < before or (self.job.is_stopped and error < np.inf):
            return self
        if self.job.is_stopped:
            earlier.job.is_stopped = True
            return replace(earlier, outcome=replace(earlier.outcome, halt=Halt(Status.STOPPED)))
        return self if error == before < np.inf and halt.status is not Status.BUDGET else earlier


def first_approach(options: Options, problem: Problem, goal: Goal) -> Approach:
    structure = problem.structure
    if not isinstance(options.method, Auto) or goal.is_open or structure is None:
        return Approach()
    is_plain = structure.imbalance > _PLAIN_IMBALANCE and structure.balancing[1] > _PLAIN_IMBALANCE
    return Approach(balanced=bool(is_plain))


def next_approach(
    options: Options, problem: Problem, goal: Goal, best: Attempt, attempts: list[Attempt]
) -> Approach | None:
    """The cheapest remedy not yet tried that may help. `problem` is the user's own."""
    latest, tried = attempts[-1], {attempt.approach for attempt in attempts}
    halt, job, eps = best.outcome.halt, latest.job, problem.space.eps
    if not isinstance(options.method, Auto) or job.is_stopped or job.budget.left < 1:
        return None
    worthwhile = max(goal.relative(best.outcome.norms), min(best.outcome.error, 1) / _USEFUL_GAIN)
    if not ((halt or best.job.assumption) and worthwhile > eps / 2):
        return None
    plain, structure = Approach(widened=latest.approach.widened), problem.structure
    can_widen = structure is not None and eps > 1e-10 and problem.space.backend.has_double
    can_widen &= problem.row_work < problem.capacity / 8  # a copy of A must fit with room to spare
    is_spent = halt and halt.status is Status.BUDGET
    if can_widen and not (plain.widened or goal.is_open or is_spent):
        return replace(attempts[0].approach, widened=True)
    if not halt:
        return None
    if _deserves_care(latest, goal) and replace(latest.approach, careful=True) not in tried:
        return replace(latest.approach, careful=True)
    if goal.is_open:
        return None
    balanced = replace(plain, balanced=True)
    if structure and balanced not in tried and structure.balancing[1] > _USEFUL_BALANCING:
        return balanced
    if options.family == "exponential" and not any(approach.by_series for approach in tried):
        return replace(plain, by_series=worthwhile)
    if plain not in tried:
        return plain
    is_measurable = options.family == "resolvent" and halt.status is Status.UNREACHABLE
    is_measurable &= best.outcome.error < _LINEAR and best.job.leak < _SMALL_LEAK
    if is_measurable and not any(approach.repeated for approach in tried):
        return replace(best.approach, repeated=True)
    return None


def _deserves_care(attempt: Attempt, goal: Goal) -> bool:
    """Whether long orthonormal cycles may succeed where quick ones have failed."""
    job, outcome = attempt.job, attempt.outcome
    is_measured = attempt.approach.repeated or attempt.approach.by_series
    if is_tiny(job.space.size) or is_measured or not outcome.halt:
        return False
    status = outcome.halt.status
    if status is Status.UNREACHABLE:
        return goal.is_met(outcome.errors.scaled(0.3 / job.inflation), outcome.norms)
    if status is Status.BUDGET:  # refused early; one cycle that spans the space needs no steps
        return can_span(job.space.size) and job.budget.left > job.space.size
    return status in (Status.DIVERGED, Status.UNDEFINED, Status.QUADRATURE)


def unreachable(options: Options, problem: Problem, goal: Goal, best: Attempt) -> str:
    """The cause of a refusal for rounding errors, and the remedies that would help."""
    space, job, outcome = problem.space, best.job, best.outcome
    size = float(
        outcome.norms[outcome.errors.total > goal.allowed(outcome.norms)].min(initial=1e308)
    )
    is_single = space.eps > 1e-10
    cause, remedies = "rounding errors", ["loosen rtol"] * (outcome.error < _LINEAR)
    subnormal, largest_error = 1e3 * space.underflow / space.eps, outcome.errors.total.max()
    if size < subnormal and largest_error < max(1e-3 * job.b_norm, subnormal):
        cause, remedies = "underflow and rounding errors", ["scale b up", "set atol"]
        remedies += ["use double precision"] * is_single
    elif job.coarseness > _COARSE:
        cause = f"products with A, which are accurate only to {job.coarseness * space.eps:.0e},"
        remedies.append("make A linear and compute its products in the precision of b")
    else:
        is_nearly_zero = size + largest_error < 1e-3 * job.b_norm
        remedies += ["set atol, since the result is nearly zero"] * bool(is_nearly_zero)
        if job.products_needed:
            needed = float(f"{1.5 * job.products_needed:.0e}")
            remedies.append(f"raise max_matvecs to {needed:,.0f}, for short Taylor steps")
        remedies += ["use double precision"] * (is_single and not best.approach.widened)
        if not isinstance(options.method, Auto):
            remedies.append("use the default method")
        elif job.sensitivity * job.space.eps > max(1e-2 * min(outcome.error, 1), 1e-12):
            remedies.append(_NEEDS_SOLVES)
    advice = "; or ".join(remedies or ["rescale or split the problem"])
    return f"The tolerance is unreachable: {cause} {{effect}}. You can {advice}."


_NEEDS_SOLVES = (
    "use a method that solves linear systems with A, such as an implicit integrator or a rational "
    "approximation: the scales in A are too many orders apart for products alone"
)
