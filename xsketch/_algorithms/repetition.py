"""Rounding errors measured by repetition, where a bound by norms is too pessimistic."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._problem.approximation import Approximation
from .._problem.problem import Problem
from .._result import Failure, Status

#: The error over the disagreement of two runs, and of three. If one mode holds the whole error,
#: runs that miss the tolerance agree so well by chance about once in a thousand times.
MARGINS = (300.0, 10.0)
#: A factor with a full mantissa, by which every rounding of a product changes; one for each run.
GENERIC_FACTOR = math.sqrt(0.6)
_FACTORS = [math.sqrt(0.5 + 0.13 * i) for i in range(3)]


def by_agreement(
    problem: Problem, run: Callable[[int], Approximation], third_cost: float
) -> Approximation:
    """rounding = margin max |x - x_earlier| + the error that `run(i)` says all runs share."""
    space = problem.A.space
    count = len(problem.times)
    earlier = [run(0).outputs[:count, :]]
    for i, margin in enumerate(MARGINS, 1):
        x = run(i)
        apart = np.max([space.row_norms(x.outputs[:count, :] - other) for other in earlier], axis=0)
        x = x.with_errors(rounding=margin * apart + x.errors.rounding)
        if problem.tolerance.is_met(x.errors, x.norms) or third_cost > problem.A.budget.left:
            break
        earlier.append(x.outputs[:count, :])
    return x


def repeat_breakdown(problem: Problem) -> Approximation:
    """For runs that end in a breakdown, and so have no Krylov error to tell them apart.

    f(tA) = f((t / c) (c A)), and with another c every rounding is another. That is not so for
    an exponential, whose small problem sees only the product of t and A.
    """
    A = problem.A
    space = problem.A.space
    count = len(problem.times)

    def run(i: int) -> Approximation:
        scaled = replace(A, product=lambda v, *rest: A.product(_FACTORS[i] * v, *rest))
        x = problem.f.solve(replace(problem, times=problem.times / _FACTORS[i], A=scaled))
        dropped_residual = x.diagnostics.dropped_residual
        x = x.first(count)
        if x.failure or not dropped_residual < 1:
            raise x.failure or Failure(Status.UNREACHABLE)
        shared = x.errors.krylov + x.errors.quadrature + dropped_residual * x.errors.rounding
        shared = shared + space.eps * x.norms + space.underflow
        x = replace(x, norms=space.row_norms(x.outputs[:count, :]))
        return x.with_errors(krylov=0.0, quadrature=0.0, rounding=shared)

    return by_agreement(problem, run, 0)
