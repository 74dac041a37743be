"""What becomes of a result whose run has taken some eigenvalues for zero."""

import math

from ..._backends.operator import Operator
from ..._failure import Assumed, Assumption
from ..._problem.approximation import Approximation
from ..._problem.problem import Problem

# A row this near to the rounding of the largest has eigenvalues that cannot be told from zero.
_GRADED = 1e3


def with_null_space(
    problem: Problem, seed: int, A: Operator, x: Approximation, kind: Assumed
) -> Approximation:
    """State the assumption of a null space where it matters, or drop it for a graded matrix."""
    radius = max((found.null_radius for found in x.diagnostics.findings), default=0.0)
    if x.failure or not radius:
        return x
    tolerance = problem.tolerance
    doubted = x.without_assumption()
    if tolerance.can_neglect(x.errors.assumed, x.norms) or tolerance.is_met(
        doubted.errors, x.norms
    ):
        return doubted
    if A.budget.left >= 2 and _least_row(problem, seed, A) < _GRADED * radius:
        # As for a large dropped residual, no repetition would show this error.
        return doubted.with_diagnostics(dropped_residual=max(x.diagnostics.dropped_residual, 1.0))
    relative = radius * A.scale / x.diagnostics.norm
    return x.with_diagnostics(assumption=Assumption(kind, relative))


def _least_row(problem: Problem, seed: int, A: Operator) -> float:
    """Roughly the norm of the smallest row that is not zero. One product would cancel by chance."""
    if problem.spectrum.has_mass:  # whose inverse spreads a large row over all others
        return problem.spectrum.pencil.least_row / A.scale
    space = A.space
    xp = A.space.backend.xp
    sizes = xp.maximum(*(xp.abs(A.image(space.random_vector(seed ^ i))) for i in (0, 1 << 20)))
    return float(-space.largest_entries([-xp.where(sizes > 0, sizes, sizes + math.inf)])[0])
