"""What the algorithms for forms share: their outputs, and values that are zero but for rounding."""

import numpy as np

from .._failure import Assumed, Assumption
from .._problem.approximation import Approximation, Errors
from .._problem.problem import Problem
from .._types import Host

# A value counts as zero only below rtol and half the digits, or so many roundings, of its scale.
_ZERO_ROUNDINGS = 1e3
# The sources of `Errors.total`.
_COUNTED = ("krylov", "rounding", "quadrature")


def pool_width(problem: Problem) -> int:
    return problem.width if problem.form and problem.form.is_pooled else 1


def shared_out(problem: Problem, sums: Host, errors: Errors, root: float = 1.0) -> Approximation:
    """From each output's sum over the columns, times root^2, which may itself be out of range."""
    width = problem.width
    underflow = problem.A.space.underflow * (errors.rounding > 0) * (root > 0)
    sums = sums * root * root
    errors = errors.scaled(root).scaled(root)
    outputs = problem.A.space.backend.upload(np.repeat(sums[:, None] / width, width, axis=1))
    norms = np.abs(sums) / width
    rounding = problem.A.space.eps * norms + underflow
    table = (errors.scaled(1 / width) + Errors.of(len(sums), rounding=rounding)).table
    overflows = ~(norms < problem.A.space.largest)
    table[0, overflows] = np.inf
    norms[overflows] = 0.0
    return Approximation(outputs, Errors(table.repeat(width, axis=1)), norms.repeat(width))


def with_zeros(problem: Problem, x: Approximation, scales: Host) -> Approximation:
    """Without the errors of the values that rounding cannot tell from zero.

    `scales` are the sizes that the values would have without cancellation.
    """
    errors = x.errors.total
    eps = problem.A.space.eps
    floor = max(min(problem.tolerance.rtol, eps**0.5), _ZERO_ROUNDINGS * eps)
    is_zero = (x.norms <= errors) & (x.errors.krylov <= x.errors.fixed) & (errors <= floor * scales)
    is_zero &= (errors > problem.tolerance.allowed(x.norms)) & np.isfinite(errors)
    if not is_zero.any() or (problem.form and problem.form.is_pooled):
        return x
    counted = {each: np.where(is_zero, 0.0, getattr(x.errors, each)) for each in _COUNTED}
    x = x.with_errors(assumed=x.errors.assumed + np.where(is_zero, errors, 0.0), **counted)
    return x.with_diagnostics(assumption=Assumption(Assumed.ZERO_FORM, errors[is_zero].max()))
