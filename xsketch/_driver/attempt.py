"""One attempt: transform the problem as a route asks, follow it, and judge x as the user would."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._algorithms.repetition import GENERIC_FACTOR
from .._algorithms.shift_invert import needs_complex_shifts
from .._backends.generic import NeedsWiderType
from .._backends.operator import Operator
from .._krylov.processes.process import Basis
from .._krylov.stopping import Tolerance
from .._operators.structure import Structure
from .._problem.approximation import Approximation
from .._problem.problem import Problem
from .._result import Failure, Status
from .._types import Array
from .fallbacks import LINEAR, follow
from .plan import Attempt, Route

#: A in a given dtype.
Prepare = Callable[[np.dtype[Any]], tuple[Operator, Structure | None]]
# A balanced run aims this much lower, since its norm is not the user's.
_BALANCED_MARGIN = 1e-3
# The rounding of products is measured where its estimate takes this much of the tolerance.
_CLOSE = 0.03
# Up to this many roundings in a product are normal, as for a long row or an FFT.
_USUAL_ROUNDINGS = 16
# A run may miss this factor of |A| for any smooth b. A probe makes up for the second over eps.
_UNIT_GAP, _PROBED_GAP = 100.0, 1e-3


class Attempts:
    """Those of one call. Its columns share A in double precision, and A's measured rounding."""

    def __init__(self, problem: Problem, prepare: Prepare) -> None:
        self._space = problem.A.space
        self._prepare = prepare
        self._prepared: dict[np.dtype[Any], tuple[Operator, Structure | None]] = {}
        #: See `Diagnostics.roundoff_factor`. That of an operator is None until it is measured.
        self._roundoff_factor = None if problem.structure is None else 1.0
        #: |A r| for the random unit vector r of that measurement.
        self._reach = 0.0

    def make(self, route: Route, problem: Problem) -> Attempt:
        own = self._transformed(route, problem)
        try:
            if math.isfinite(own.b_norm):
                x = follow(route, own).first(len(own.times))
            else:
                x = own.zeros().abandoned(Failure(Status.OVERFLOW))
        except NeedsWiderType:
            if route.widened:  # x turns complex, but stays single
                raise NeedsWiderType(np.dtype(np.complex64)) from None
            if own.is_real_part:  # x turns double, but stays real
                raise NeedsWiderType(np.dtype(np.float64)) from None
            raise
        roundoff_factor = max(own.A.space.backend.roundoff_factor, self._roundoff_factor or 1.0)
        x = x.with_diagnostics(roundoff_factor=roundoff_factor)
        if not (
            route.taylor_aim or route.repeated or route.solves
        ):  # whose errors are measured ones
            x = self._with_coarse_products(replace(own, tolerance=problem.tolerance), x)
        if route.widened or route.balanced or own.is_real_part:
            x = self._as_returned(own, x)
        return Attempt(route, replace(x, failure=_verdict(problem, x, own.tolerance)))

    def _operator(self, route: Route, problem: Problem) -> tuple[Operator, Structure | None]:
        dtype = own = self._space.backend.dtype
        dtype = np.result_type(dtype, np.float64) if route.widened else dtype
        if route.solves and needs_complex_shifts(problem):
            dtype = np.result_type(dtype, np.complex64)
        if dtype == own:
            return problem.A, problem.structure
        if dtype not in self._prepared:
            self._prepared[dtype] = self._prepare(dtype)
        return self._prepared[dtype]

    def _transformed(self, route: Route, problem: Problem) -> Problem:
        A, structure = self._operator(route, problem)
        b = A.space.backend.cast(problem.b)
        scales = problem.scales
        rtol = problem.tolerance.rtol
        atol = problem.tolerance.atol
        if route.widened:  # rounding x takes the other half, or all of an rtol near eps
            rtol = max(rtol / 2, self._space.eps / 10 * (rtol > 0))
            atol = atol / 2
        if route.balanced:  # f(A) b = D f(D^-1 A D) D^-1 b
            assert problem.balancer is not None
            scales = A.space.backend.cast(problem.balancer.balancing[0])
            A = A.balanced(scales)
            structure = None
            b = b / scales
            rtol = _BALANCED_MARGIN * rtol
            atol = _BALANCED_MARGIN * atol
        return replace(
            problem,
            A=A,
            structure=structure,
            scales=scales,
            tolerance=Tolerance(rtol, atol),
            b=b,
            b_norm=problem.b_norm if route == Route() else A.space.norm(b),
            is_orthonormal=route.careful,
            is_real_part=A.space.backend.is_complex and not self._space.backend.is_complex,
        )

    def _with_coarse_products(self, problem: Problem, x: Approximation) -> Approximation:
        """Raise the rounding errors if the products with A are less accurate than their dtype."""
        A = problem.A
        space = problem.A.space
        norm = x.diagnostics.norm
        progress = problem.progress
        is_claim = not (x.failure or progress.is_stopped or problem.tolerance.is_zero)
        is_claim &= bool(problem.times.any())
        if is_claim and self._roundoff_factor is None and A.budget.left >= 2:
            roundings, self._reach = _roundings(A.fresh(), space.random_vector(problem.seed), 0.0)
            self._roundoff_factor = roundings if roundings > _USUAL_ROUNDINGS else 1.0
        factors = [x.diagnostics.roundoff_factor, self._roundoff_factor or 1.0]
        if norm:  # the entries of a product underflow where A is near the end of the range
            factors.append(space.underflow / norm / space.eps)
        close = x.norms * (x.errors.rounding > _CLOSE * problem.tolerance.allowed(x.norms))
        if is_claim and close.any() and A.budget.left >= 2:
            # Long rows round more than short ones, and most on the smooth vectors that results are.
            factors.append(_roundings(A.fresh(), x.outputs[int(np.argmax(close)), :], norm)[0])
        if not x.failure:
            progress.record_checks(x.error)
        x = x.with_diagnostics(roundoff_factor=max(factors))
        return x.with_errors(rounding=max(factors) * self._unit_gap(problem, x) * x.errors.rounding)

    def _unit_gap(self, problem: Problem, x: Approximation) -> float:
        """A breakdown may have dropped, as rounding, all there is of unknowns in far smaller units.

        A magnifies those by about its whole norm over the norm that the run has seen. The
        exponential family and callables probe for that, as far as the precision lets them.
        """
        facts = x.diagnostics
        structure = problem.structure
        if not (0 < facts.dropped_residual < math.inf and facts.norm):
            return 1.0
        reach = structure.norm_bound if structure else self._reach
        gap = min(reach / facts.norm, structure.imbalance if structure else math.inf)
        limit = _UNIT_GAP if problem.family == "resolvent" else _PROBED_GAP / problem.A.space.eps
        return gap if gap > limit else 1.0

    def _as_returned(self, problem: Problem, x: Approximation) -> Approximation:
        """x in the user's units and precision. Scales are at most 1, so they enlarge no error."""
        space = problem.A.space
        exact = problem.outputs(x.outputs)
        rows = self._space.backend.cast(exact)
        exact = space.backend.cast(exact)
        norms = space.row_norms(exact)
        rounding = space.row_norms(space.backend.cast(rows) - exact)
        if not np.isfinite(rounding).all():
            overflow = problem.zeros().abandoned(Failure(Status.OVERFLOW))
            return overflow.with_diagnostics(has_outgrown_range=x.error < LINEAR)
        return replace(x, outputs=rows, norms=norms).with_errors(
            rounding=x.errors.rounding + rounding
        )


def _verdict(problem: Problem, x: Approximation, aimed_at: Tolerance) -> Failure | None:
    """None exactly if x meets the user's tolerance: this is what `converged` reports."""
    tolerance = problem.tolerance
    errors = x.errors
    if x.failure:  # a run that aimed lower may have met the tolerance on its way
        is_spent = aimed_at != tolerance and x.failure.status is Status.BUDGET
        return None if is_spent and tolerance.is_met(errors, x.norms) else x.failure
    # Without a tolerance only a breakdown ends a run by itself, and that is exact.
    is_exact = tolerance.is_zero and x.error < problem.A.space.eps**0.5
    if is_exact or tolerance.is_met(errors, x.norms):
        return None
    if problem.progress.is_stopped:
        return Failure(Status.STOPPED)
    is_unresolved = errors.quadrature > np.maximum(errors.rounding, tolerance.allowed(x.norms) / 2)
    return Failure(Status.QUADRATURE if is_unresolved.any() else Status.UNREACHABLE)


def _roundings(A: Operator, vector: Array, norm: float) -> tuple[float, float]:
    """|A v - A (c v) / c| in units of eps s, and s = max(|A v|, norm), for the unit vector v.

    The two differ by rounding alone, whatever precision the operator uses inside.
    """
    space = A.space
    v = Basis(A.space, vector, A.space.norm(vector)).vectors[0, :]
    image = A.image(v)
    other = A.image(GENERIC_FACTOR * v) / GENERIC_FACTOR
    size = max(space.norm(image), norm / A.scale)
    return space.norm(image - other) / (space.eps * size) if size else 0.0, size * A.scale
