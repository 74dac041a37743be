"""The one function that decides `converged`, and the cause of what it does not accept."""

import logging
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from .._algorithms.algorithm import Algorithm
from .._backends.space import Space
from .._failure import Cause, Failure
from .._problem.approximation import Approximation
from .._problem.context import Context
from .._problem.problem import Problem
from .._problem.tolerance import Tolerance
from .plan import Attempt, History, Plan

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


def contradicts(x: Approximation, known_error: float, problem: Problem, context: Context) -> bool:
    """Whether x is too far from the stored outputs, which have this relative error.

    A longer run with other columns may have met an eigenvalue that this one alone has not.
    """
    doubt = DOUBT * known_error
    if not doubt < 1:  # without a digit, an estimate says nothing of the result's size
        return False
    space = problem.A.space
    stored = context.progress.column()
    apart = space.row_norms(stored - x.outputs[: stored.shape[0], :])
    allowed = problem.tolerance.allowed(x.norms) + doubt / (1 - doubt) * space.row_norms(stored)
    return bool((apart > allowed).any())


def cross_examine(
    history: History, algorithms: Iterable[Algorithm], problem: Problem, context: Context
) -> None:
    """No run can know what f makes of a residual that it has dropped. A dense form has seen that.

    So where there is one, however doubtful by itself, it must bear the result out.
    """
    plan, x = history.best
    if x.failure or not history.has_dropped_residual:
        return
    opinions = [each.second_opinion(problem) for each in algorithms]
    stored = context.progress.column()
    distances = [problem.A.space.row_norms(stored - each) for each in opinions if each is not None]
    if not distances:
        return
    apart = np.fmin.reduce(distances)
    if (apart > problem.tolerance.allowed(x.norms) + x.errors.assumed).any():
        x = x.with_errors(rounding=x.errors.rounding + apart)
        history.best = Attempt(plan, replace(x, failure=Failure(Cause.CONTRADICTION)))


def _failure(plan: Plan, x: Approximation, problem: Problem, context: Context) -> Failure:
    is_interrupted = x.failure and x.failure.cause in (Cause.STOPPED, Cause.OVERTAKEN)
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
    has_underflowed = _has_underflowed(x, problem.tolerance, problem.A.space)
    return Failure(Cause.UNDERFLOW if has_underflowed else Cause.ROUNDING)


def _has_underflowed(x: Approximation, tolerance: Tolerance, space: Space) -> bool:
    """Whether an output has no digit, and lies with its error below the normal numbers."""
    errors = x.errors.total
    is_lost = (errors >= x.norms) & (errors > tolerance.allowed(x.norms))
    is_subnormal = x.norms + errors < np.finfo(space.backend.dtype).smallest_normal
    return bool((is_lost & is_subnormal).any())
