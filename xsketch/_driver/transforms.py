"""The one place that transforms a problem, and takes the result back to the user's."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._algorithms.algorithm import Transform
from .._backends.generic import NeedsWiderType
from .._backends.operator import Operator
from .._failure import Cause, Failure
from .._operators.spectral_info import SpectralInfo
from .._problem.approximation import LINEAR, Approximation
from .._problem.context import Context
from .._problem.methods import FullyOrthogonalised
from .._problem.problem import Problem
from .._problem.tolerance import Tolerance
from .._types import Array
from .plan import Plan

# A balanced run aims this much lower, since its norm is not the user's.
_BALANCED_MARGIN = 1e-3
# A solve with M costs about this many times a product with A.
_MASS_WORK = 30
_log = logging.getLogger(__name__)


def run_plan(plan: Plan, problem: Problem, context: Context) -> Approximation:
    """Transform the problem, run the algorithm, and return x as the user would get it."""
    _log.debug("Running %s on %d columns", plan.name, problem.width)
    own_problem = problem
    own_context = context
    for transform in plan.transforms:
        own_problem, own_context = _TRANSFORMS[transform](own_problem, own_context)
    try:
        if not math.isfinite(max(own_problem.column_norms.tolist())):
            raise Failure(Cause.OVERFLOW)
        x = plan.algorithm.run(own_problem, own_context)
    except Failure as failure:  # before there was any approximation
        x = own_problem.zeros().abandoned(failure)
    except NeedsWiderType as wider:
        raise _in_users_terms(wider, plan.transforms) from None
    if x.failure and own_problem.tolerance != problem.tolerance:
        x = replace(x, failure=x.failure.with_data(aimed_lower=True))
    if own_problem.A is problem.A:
        return x
    return _restored(x, own_problem, own_context, problem)


def with_mass(A: Operator, spectrum: SpectralInfo) -> Operator:
    """M^-1 A, which is never formed. f of that is the user's problem, so nothing is undone."""
    if not spectrum.has_mass:
        return A
    space = A.space
    mass = spectrum.pencil.mass
    assert mass is not None

    def apply(x: Array, rows: Array, j: int, weights: tuple[complex, complex, complex]) -> None:
        space.backend.recur(mass.inverse(space.image(A.product, x)), rows, j, weights)

    def block_product(width: int) -> Any:
        return space.backend.product(partial(space.image, apply), width)

    work = A.row_work + min(_MASS_WORK * A.row_work, space.size)
    return replace(A, product=apply, block_product=block_product, row_work=work, is_dense=False)


def _in_double_precision(problem: Problem, context: Context) -> tuple[Problem, Context]:
    """Rounding x takes half of the tolerance, or all of an rtol near eps."""
    rtol = problem.tolerance.rtol
    least = problem.A.space.eps / 10 if rtol else 0.0
    tolerance = Tolerance(max(rtol / 2, least), problem.tolerance.atol / 2)
    return replace(_promoted(problem, context, np.float64), tolerance=tolerance), context


def _complex(problem: Problem, context: Context) -> tuple[Problem, Context]:
    problem = _promoted(problem, context, np.complex64)
    return problem, context.within(problem.A.space.backend.xp.real)


def _promoted(problem: Problem, context: Context, dtype: Any) -> Problem:
    A, spectrum = context.prepare(np.result_type(problem.A.space.backend.dtype, dtype))
    b = A.space.backend.cast(problem.b)
    return replace(problem, A=A, spectrum=spectrum).starting_from(b, A.space.norm(b))


def _balanced(problem: Problem, context: Context) -> tuple[Problem, Context]:
    """f(A) b = D f(D^-1 A D) D^-1 b. The scales are at most 1, so they enlarge no error."""
    space = problem.A.space
    balancer = problem.spectrum.balancer
    assert balancer is not None
    scales = space.backend.cast(balancer.balancing.scales)
    b = problem.b / scales
    balanced = replace(
        problem.starting_from(b, space.norm(b)),
        A=problem.A.balanced(scales),
        spectrum=problem.spectrum.balanced(scales),
        tolerance=problem.tolerance.scaled(_BALANCED_MARGIN),
    )
    return balanced, context.within(lambda outputs: outputs * scales)


def _fully_orthogonalised(problem: Problem, context: Context) -> tuple[Problem, Context]:
    method = FullyOrthogonalised(max_vectors=getattr(context.method, "max_vectors", None))
    return problem, replace(context, method=method)


def _relaxed(problem: Problem, context: Context) -> tuple[Problem, Context]:
    return problem, replace(context, may_relax=True)


_TRANSFORMS: dict[Transform, Callable[[Problem, Context], tuple[Problem, Context]]] = {
    Transform.DOUBLE_PRECISION: _in_double_precision,
    Transform.COMPLEX: _complex,
    Transform.BALANCED: _balanced,
    Transform.FULLY_ORTHOGONALISED: _fully_orthogonalised,
    Transform.RELAXED: _relaxed,
}


def _restored(x: Approximation, own: Problem, context: Context, users: Problem) -> Approximation:
    """With the user's norms, and with the error of rounding to the user's precision."""
    space = own.A.space
    exact = context.restored(x.outputs)
    outputs = users.A.space.backend.cast(exact)
    exact = space.backend.cast(exact)
    rounding = space.row_norms(space.backend.cast(outputs) - exact)
    if not np.isfinite(rounding).all():
        cause = Cause.RESULT_OVERFLOWS if x.error < LINEAR else Cause.OVERFLOW
        return users.zeros().abandoned(Failure(cause))
    x = replace(x, outputs=outputs, norms=space.row_norms(exact))
    return x.with_errors(rounding=x.errors.rounding + rounding)


def _in_users_terms(wider: NeedsWiderType, transforms: Transform) -> NeedsWiderType:
    if Transform.DOUBLE_PRECISION in transforms:  # x turns complex, but stays single
        return NeedsWiderType(np.dtype(np.complex64))
    if Transform.COMPLEX in transforms:  # x turns double, but stays real
        return NeedsWiderType(np.dtype(np.float64))
    return wider
