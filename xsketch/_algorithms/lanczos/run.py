"""A Lanczos run: it finds T, until f(T) e_1 is accurate."""

import abc
import math
from dataclasses import replace

import numpy as np

from ..._backends.generic import NeedsWiderType
from ..._failure import NULL_VECTOR, Cause, Failure
from ..._krylov.lanczos.recurrence import LanczosRecurrence
from ..._krylov.lanczos.tridiagonal import Assessment, Tridiagonal
from ..._problem.approximation import Approximation, Diagnostics, Errors, largest_ratio
from ..._problem.context import Context
from ..._problem.problem import Problem
from ..._problem.tolerance import Tolerance
from ..._types import Array, Host

# The first check comes after so many steps. The next waits at least for the first of these shares
# of the steps so far, and at most for the second.
_FIRST_CHECK = 8
CHECK_SHARES = (0.03, 0.2)
# A probe takes this share of the steps, and so many more.
_PROBE_SHARE = 0.25
_LEAST_PROBE = 10
# This share of the budget is left to solves, where SciPy can factorise A.
_RESERVE = 0.1
# An imaginary part of this relative size is the rounding of a real function of a skew matrix.
_IMAGINARY_ROUNDING = 1e-11
# Every error meets this, and so gets a close look.
_ANY = Tolerance(0.0, math.inf)


class LanczosRun(abc.ABC):
    """The columns of a group are one long vector. A subclass makes the outputs of T."""

    def __init__(
        self, problem: Problem, context: Context, turn: complex, kept: int, ring: int
    ) -> None:
        self._problem = problem
        self._context = context
        self._turn = turn
        # The basis of a real problem stays real, whatever f makes of it.
        self._is_real = problem.A.space.backend.is_complex and context.has_real_input and turn == 1
        A = context.prepare(problem.A.space.backend.part_dtype)[0] if self._is_real else problem.A
        b = self._narrowed(problem.b)
        self._A = A.stacked(problem.width).fresh()
        self._comm = self._A.space.comm
        self._recurrence = LanczosRecurrence(self._A, turn, b, problem.b_norm, kept, ring)
        self._rule = problem.f.lanczos_rule(problem, turn)
        self._least_norm = problem.spectrum.symmetry(problem.A).norm
        self._probe: Tridiagonal | None = None
        #: For a unit vector.
        self._aim = Tolerance(
            problem.tolerance.rtol, self._for_unit_vectors(problem.tolerance.atol * problem.width)
        )
        has_solves = problem.spectrum.is_on_host and problem.f.usual_solves(problem)
        self._reserve = int(_RESERVE * self._A.budget.left) if has_solves else 0

    def result(self) -> Approximation:
        if self._A.budget.left < 1 or not self._problem.spectrum.symmetry(self._A).is_tested:
            raise Failure(Cause.BUDGET)
        T, found, failure = self._first_pass()
        x = self._outputs(T, found)
        is_null = T.order == 1 and not (T.alphas[0] or T.betas[0])
        diagnostics = Diagnostics(norm=T.norm, assumption=NULL_VECTOR if is_null else None)
        return replace(x, failure=x.failure or failure, diagnostics=diagnostics)

    @abc.abstractmethod
    def _outputs(self, T: Tridiagonal, found: Assessment) -> Approximation: ...

    @abc.abstractmethod
    def _report(self, T: Tridiagonal, found: Assessment) -> None: ...

    def _for_unit_vectors(self, atol: float) -> float:
        return atol / self._problem.b_norm

    def _narrowed(self, vector: Array) -> Array:
        return self._problem.A.space.backend.real(vector) if self._is_real else vector

    def _checked_type(self, values: Host, sizes: Host) -> Host:
        """With a row, and a size, for each output."""
        backend = self._problem.A.space.backend
        if backend.is_complex:
            return values
        if (np.abs(values.imag).max(axis=1) > _IMAGINARY_ROUNDING * sizes).any():
            raise NeedsWiderType(np.result_type(backend.dtype, np.complex64))
        return values.real

    def _step(self) -> None:
        self._recurrence.step()

    def _tridiagonal(self) -> Tridiagonal:
        T = self._recurrence.tridiagonal(self._least_norm)
        return replace(T, is_local=self._problem.is_local)

    def _first_pass(self) -> tuple[Tridiagonal, Assessment, Failure | None]:
        checks = _Checks()
        target = _FIRST_CHECK
        while True:
            self._extend(min(target, self._most_steps))
            T = self._tridiagonal()
            found = self._assessed(T, self._aim)
            excess = self._excess(found.krylov, found)
            self._report(T, found)
            failure = next(iter(found.failures.values()), None)
            if excess <= 1 or self._has_broken_down(T):
                return T, found, failure
            if self._context.is_stopped:
                return T, self._assessed(T, _ANY), Failure(Cause.STOPPED)
            if T.order >= self._most_steps:
                failure = self._at_the_limit(T)
                return T, self._assessed(T, _ANY), failure
            self._context.check_rivals()
            target = checks.next(T.order, excess)

    def _has_broken_down(self, T: Tridiagonal) -> bool:
        """Whether beta is too small to divide by, beside |A| or by itself."""
        safe = self._A.space.safe_magnitude
        return bool(T.betas[-1] <= max(safe**-5 * T.norm, 1 / self._A.space.largest))

    def _extend(self, steps: int) -> None:
        recurrence = self._recurrence
        # A faster form of A rounds differently, so it must come before any step that is repeated.
        if self._problem.form or recurrence.steps < recurrence.kept:
            self._A.expect(self._A.budget.products + 2 * steps)
        while recurrence.steps < steps:
            self._step()
            if recurrence.is_nearly_invariant:
                return

    @property
    def _most_steps(self) -> int:
        steps = self._recurrence.steps
        reach = steps + max(self._A.budget.left - self._reserve, steps == 0)
        return int(min(self._affordable(reach), self._rule.most_steps))

    def _affordable(self, products: float) -> float:
        """The steps that so many products buy."""
        return products

    def _at_the_limit(self, T: Tridiagonal) -> Failure:
        if T.order < self._rule.most_steps:
            return Failure(Cause.BUDGET)
        point = self._comm.on_root(self._rule.hardest_point)
        return Failure(Cause.UNRESOLVED, order=T.order, point=point)

    def _assessed(self, T: Tridiagonal, aim: Tolerance) -> Assessment:
        """Rounding excites each eigenvector, unless b is local; and it shows, unless T is split."""
        found: Assessment = self._comm.on_root(self._rule.assess, T, self._probe, aim)
        may_hide = self._problem.is_local or T.betas.min() <= math.sqrt(T.eps) * T.norm
        if self._excess(found.hidden, found) <= 1 or not may_hide:
            return found
        steps = _LEAST_PROBE + int(_PROBE_SHARE * T.order)
        is_due = self._probe is None or 2 * self._probe.order < steps
        if is_due and self._excess(found.krylov, found) <= 1 and T.order + steps < self._most_steps:
            self._probe = self._probed(steps)
            found = self._comm.on_root(self._rule.assess, T, self._probe, aim)
        return found._replace(krylov=np.maximum(found.krylov, found.hidden))

    def _probed(self, steps: int) -> Tridiagonal:
        space = self._A.space
        start = space.random_vector(self._context.seed)
        probe = LanczosRecurrence(self._A, self._turn, start, space.norm(start), 1, 3)
        while probe.steps < steps and not probe.is_nearly_invariant:
            probe.step()
        return probe.tridiagonal(self._least_norm)

    def _excess(self, krylov: Host, found: Assessment) -> float:
        """At most 1 if no output that can be mended needs a further step."""
        errors = Errors.of(len(krylov), rounding=found.rounding)
        krylov = krylov.copy()
        krylov[list(found.failures)] = 0.0
        return largest_ratio(krylov, self._aim.target(errors, found.norms))


class _Checks:
    """When to assess a run: where its rate of convergence says that it will be done."""

    def __init__(self) -> None:
        self._latest = (0, math.inf)

    def next(self, steps: int, excess: float) -> int:
        before, earlier = self._latest
        self._latest = (steps, excess)
        needed = math.inf
        if excess < earlier < math.inf:
            needed = (steps - before) * math.log(excess) / math.log(earlier / excess)
        least, most = (share * steps for share in CHECK_SHARES)
        return steps + math.ceil(min(max(needed, least, 2), most + _FIRST_CHECK / 2))
