"""The one function that decides `converged`, and the cause of what it does not accept."""

import logging
from dataclasses import replace

import numpy as np

from .._backends.space import Space
from .._failure import Cause, Failure
from .._problem.approximation import Approximation, Errors
from .._problem.context import Context
from .._problem.problem import Problem
from .._problem.tolerance import Tolerance
from .._result import Status
from .._types import Array
from .plan import Attempt, Plan

#: An estimate may be this many times too low before a result counts as contradicting it.
DOUBT = 2
_log = logging.getLogger(__name__)


def accept(x: Approximation, tolerance: Tolerance, eps: float = 0.0) -> bool:
    """Whether x has converged, in a precision with this unit roundoff."""
    if x.failure:  # a run that aimed lower may have met the tolerance before its budget ended
        is_spent = x.failure.cause is Cause.BUDGET and "aimed_lower" in x.failure.data
        return is_spent and tolerance.is_met(x.errors, x.norms)
    # Without a tolerance only a breakdown ends a run by itself, and that is exact.
    if tolerance.is_zero and x.error < eps**0.5:
        return True
    return tolerance.is_met(x.errors, x.norms)


def judge(plan: Plan, x: Approximation, problem: Problem, context: Context) -> Attempt:
    """Its failure is None exactly if `accept` says so."""
    is_accepted = accept(x, problem.tolerance, problem.A.space.eps)
    failure = None if is_accepted else _failure(plan, x, problem, context)
    if _log.isEnabledFor(logging.DEBUG):
        cause = failure.cause.name if failure else "converged"
        _log.debug("%s: %s, with an error of %.1e", plan.name, cause, x.error)
    return Attempt(plan, replace(x, outputs=None, failure=failure))


def compared(
    x: Approximation, earlier: Approximation, problem: Problem, stored: Array
) -> Approximation:
    """With its distance from earlier outputs among its errors, if neither estimate explains that.

    A factorisation, or a longer run with other columns, may have met an eigenvalue that this run
    has not.
    """
    doubt = DOUBT * earlier.relative_errors
    has_digit = doubt < 1  # without one, an estimate says nothing of the result's size
    if not has_digit.any():
        return x
    space = problem.A.space
    apart = space.row_norms(stored - x.outputs[: stored.shape[0], :])
    own = np.maximum(problem.tolerance.allowed(x.norms), DOUBT * x.errors.total)
    is_contradicted = has_digit & (apart > own + doubt / (1 - doubt) * space.row_norms(stored))
    if not is_contradicted.any():
        return x
    x = x.with_errors(rounding=x.errors.rounding + np.where(is_contradicted, apart, 0.0))
    return replace(x, failure=x.failure or Failure(Cause.CONTRADICTION))


def merged(
    plan: Plan, x: Approximation, earlier: Approximation, problem: Problem, stored: Array
) -> Approximation:
    """With those earlier outputs of a list that are better than its own, where those miss.

    Its failure is void only if it was about those. A final algorithm has not touched them.
    """
    is_excusable = not (plan.algorithm.is_final or problem.tolerance.is_met(x.errors, x.norms))
    is_missed = ~problem.tolerance.where_met(x.errors, x.norms)
    is_better = is_missed & (earlier.relative_errors < x.relative_errors)
    for i in np.flatnonzero(is_better[:: problem.width]).tolist():
        x.outputs[i, :] = stored[i, :]
    errors = Errors(np.where(is_better, earlier.errors.table, x.errors.table))
    x = replace(x, errors=errors, norms=np.where(is_better, earlier.norms, x.norms))
    if is_better.any() and earlier.diagnostics.assumption:
        x = x.with_diagnostics(assumption=earlier.diagnostics.assumption)
    is_mended = is_excusable and problem.tolerance.is_met(x.errors, x.norms)
    return replace(x, failure=None) if is_mended else x


def _failure(plan: Plan, x: Approximation, problem: Problem, context: Context) -> Failure:
    is_interrupted = x.failure and x.failure.cause in (Cause.STOPPED, Cause.OVERTAKEN)
    is_cut_short = context.is_stopped or (x.failure and x.failure.status is Status.BUDGET)
    if x.diagnostics.is_relaxed and plan.algorithm.is_conclusive and not is_cut_short:
        return Failure(Cause.RELAXED)
    if x.failure and (is_interrupted or plan.algorithm.is_conclusive):
        return x.failure
    if x.error < x.diagnostics.full_precision:
        return Failure(Cause.FULL_PRECISION)
    if context.is_stopped:
        return Failure(Cause.STOPPED)
    if not plan.algorithm.is_conclusive:
        return Failure(Cause.MISSED)
    allowed = problem.tolerance.allowed(x.norms)
    if (x.errors.quadrature > np.maximum(x.errors.rounding, allowed / 2)).any():
        return Failure(Cause.QUADRATURE)
    is_lost = has_underflowed(x, problem.tolerance, problem.A.space)
    return Failure(Cause.UNDERFLOW if is_lost else Cause.ROUNDING)


def has_underflowed(x: Approximation, tolerance: Tolerance, space: Space) -> bool:
    """Whether an output has no digit, and lies with its error below the normal numbers."""
    errors = x.errors.total
    is_lost = (errors >= x.norms) & (errors > tolerance.allowed(x.norms))
    is_subnormal = x.norms + errors < np.finfo(space.backend.dtype).smallest_normal
    return bool((is_lost & is_subnormal).any())
