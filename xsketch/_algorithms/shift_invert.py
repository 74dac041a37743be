"""The route by solves: each family's runs, repeated with more care where that can help."""

import math
from dataclasses import replace

import numpy as np

from .._functions.callables.shift_invert import solve_callable
from .._functions.exponential.shift_invert import solve_exponential
from .._functions.resolvent.bands import BandSum
from .._functions.resolvent.powers import Sign, is_polynomial
from .._krylov.shift_invert.solves import Solves
from .._krylov.stopping import Tolerance
from .._operators.cost import FactorCost
from .._problem.approximation import Approximation
from .._problem.methods import Auto, ShiftInvert
from .._problem.problem import Problem
from .._result import Failure, Status

# Solves are refined until their error is this share of the tolerance; on a second try, all the way.
_SOLVE_SHARE = 0.01
# A sum that cancels is computed again, aiming this many times below what it lacked.
_AMPLY = 3.0
# The order of the exponential's projected matrix, whose cube each look costs: for `ShiftInvert`,
# and for `Auto`, which has other routes.
_MOST_ORDER, _MOST_ORDER_IF_CHOSEN = 600, 160
_TRIES = 3
# In place of the usual advice, which is for products.
_ADVICE = {
    Status.BUDGET: "The budget of products and solves is used up. Raise max_matvecs or rtol.",
    Status.STAGNATED: "The solves stagnated. Raise max_vectors, and check that f is defined on A.",
    Status.DIVERGED: "The solves diverged. Raise max_vectors, and check that f is defined on A.",
}
_NO_ROOM = (
    "Products do not suffice within the budget, and the factors for solves do not fit in memory. "
    "Raise max_matvecs, or pass ShiftInvert(solver=...) an iterative solver."
)


def needs_complex_shifts(problem: Problem) -> bool:
    shifts = getattr(problem.method, "shifts", None) or 0
    is_wave = problem.family == "exponential" and problem.f.width == 2
    return isinstance(problem.f, Sign) or is_wave or np.iscomplexobj(shifts)


def factor_room(problem: Problem) -> float:
    """The bytes that all factors together may take."""
    space = problem.A.space
    method = problem.method
    vectors = (
        method.max_vectors / 2 if isinstance(method, Auto) and method.max_vectors else math.inf
    )
    return min(FactorCost.spare(space), vectors * space.size * space.backend.dtype.itemsize)


def solve_by_solves(problem: Problem) -> Approximation:
    if is_polynomial(problem.f):
        return problem.f.solve(problem)
    try:
        return _with_ever_more_care(problem)
    except MemoryError:
        if not isinstance(problem.method, Auto):
            raise
    problem.matrix.drop_factors()
    x = problem.zeros().abandoned(Failure(Status.BUDGET, _NO_ROOM))
    return x.with_diagnostics(lacks_memory=True)


def _with_ever_more_care(problem: Problem) -> Approximation:
    method = problem.method
    most_order = _MOST_ORDER
    room = factor_room(problem)
    wanted = problem.tolerance
    if isinstance(method, Auto):
        most_order = _MOST_ORDER_IF_CHOSEN
        vectors = max(method.max_vectors // 2, 4) if method.max_vectors else most_order + 1
        method = ShiftInvert(max_vectors=vectors)
    assert isinstance(method, ShiftInvert)
    pencil = problem.matrix.pencil(problem.A, problem.scales)
    eps = problem.A.space.eps
    tolerance = Tolerance(eps, 0.0) if wanted.is_zero else wanted
    aim = _SOLVE_SHARE * tolerance.relative(np.array([problem.b_norm]))
    best = None
    for _ in range(_TRIES):
        solves = Solves(pencil, method, aim, room)
        x = _once(replace(problem, method=method, tolerance=tolerance), solves, most_order)
        x = x.with_diagnostics(solve_error=solves.error)
        if best and not (x.error < best.error or problem.progress.is_stopped):
            break
        best = x
        allowed = wanted.allowed(x.norms)
        if x.failure or problem.progress.is_stopped or wanted.is_zero:
            break
        if not (failing := x.errors.total > allowed).any():
            break
        if (x.errors.fixed > allowed / 2)[failing].any() and min(aim, solves.error) > 100 * eps:
            aim = eps
        elif (x.errors.fixed < allowed)[failing].all() and problem.family == "resolvent":
            gain = ((allowed - x.errors.fixed) / x.errors.krylov)[failing].min() / _AMPLY
            tolerance = Tolerance(gain * tolerance.rtol, gain * tolerance.atol)
        else:
            break
    assert best is not None
    if best.failure and best.failure.status in _ADVICE and not best.failure.detail:
        best = replace(best, failure=Failure(best.failure.status, _ADVICE[best.failure.status]))
    return (
        replace(best, failure=best.failure or Failure(Status.UNREACHABLE))
        if wanted.is_zero
        else best
    )


def _once(problem: Problem, solves: Solves, most_order: int) -> Approximation:
    try:
        if problem.family == "exponential":
            return solve_exponential(problem, solves, most_order)
        if problem.family == "dense":
            return solve_callable(problem, solves)
        x = BandSum(problem, solves).run()
    except Failure as failure:
        return problem.zeros().abandoned(failure)
    if not x.failure:
        problem.progress.record_checks(x.error, is_whole=True)
    return x
