"""Rounding errors measured by repetition, where a bound by norms is too pessimistic."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._failure import Cause, Failure
from .._problem.approximation import Approximation
from .._problem.context import Context
from .._problem.problem import Problem
from .restarted import RestartedKrylov

#: The error over the disagreement of two runs, and of three. If one mode holds the whole error,
#: runs that miss the tolerance agree so well by chance about once in a thousand times.
MARGINS = (300.0, 10.0)
# One for each run. With a full mantissa, each changes every rounding of a product.
_FACTORS = [math.sqrt(0.5 + 0.13 * i) for i in range(3)]


class RepeatedKrylov(RestartedKrylov):
    """For runs that end in a breakdown, and so have no Krylov error to tell them apart.

    f(tA) = f((t / c) (c A)), and with another c every rounding is another. That is not so for
    an exponential, whose small problem sees only the product of t and A.
    """

    name = "repeated Krylov"
    is_watched = False

    def run(self, problem: Problem, context: Context) -> Approximation:
        A = problem.A
        space = A.space
        count = len(problem.times)

        def run(i: int) -> Approximation:
            scaled = replace(A, product=lambda v, *rest: A.product(_FACTORS[i] * v, *rest))
            own = replace(problem, times=problem.times / _FACTORS[i], A=scaled)
            x = problem.f.restarted(own, context).first(count)
            dropped = x.diagnostics.dropped_residual
            if x.failure or not dropped < 1:
                raise x.failure or Failure(Cause.ROUNDING)
            shared = x.errors.krylov + x.errors.quadrature + dropped * x.errors.rounding
            shared = shared + space.eps * x.norms + space.underflow
            x = replace(x, norms=space.row_norms(x.outputs[:count, :]))
            return x.with_errors(krylov=0.0, quadrature=0.0, rounding=shared)

        return by_agreement(problem, run, 0)


def by_agreement(
    problem: Problem, run: Callable[[int], Approximation], third_cost: float
) -> Approximation:
    """rounding = margin max |x - x_earlier| + the error that `run(i)` says all runs share."""
    space = problem.A.space
    count = len(problem.times)
    earlier = [run(0).outputs[:count, :]]
    for i, margin in enumerate(MARGINS, 1):
        x = run(i)
        outputs = x.outputs[:count, :]
        apart = np.max([space.row_norms(outputs - other) for other in earlier], axis=0)
        x = x.with_errors(rounding=margin * apart + x.errors.rounding)
        if problem.tolerance.is_met(x.errors, x.norms) or third_cost > problem.A.budget.left:
            break
        earlier.append(outputs)
    return x
