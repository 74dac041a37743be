"""The paper's Algorithm 1: decompose, update x by the error function, restart."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._backends.operator import NonFiniteProduct, Operator
from .._failure import NULL_VECTOR, Cause, Failure
from .._problem.approximation import GENERIC_FACTOR, Approximation, Diagnostics, Errors
from .._problem.context import Context
from .._problem.problem import Problem
from .._result import Status
from .._types import Array, Host
from .controller import Controller
from .error_function import ErrorFunction
from .estimate import NORM_JUMP
from .methods import schedule_of
from .orders import CycleEnd, CycleStart, Extend, Gauge
from .output_norms import OutputNorms
from .probe import CHECK_PRODUCTS
from .processes.process import Basis, Process
from .projector import Repair
from .relaxation import Relaxation

#: Measures the argument of `ErrorFunction.confirm`. It is given the claim; vectors that it may
#: overwrite, or None if the Krylov space hides nothing; the dimension of a breakdown, or 0; and
#: whether it has refuted an earlier claim of this run.
Evidence = Callable[[Approximation, Array, int, bool], Any]
# After these, a better estimate is not worth any product.
_WITHOUT_ESTIMATE = (Status.STOPPED, Status.UNDEFINED, Status.OVERFLOW)
# Up to so many outputs, a pass over all of them costs less than finding those that have changed.
_FEW_OUTPUTS = 4


def restart(
    problem: Problem,
    context: Context,
    A: Operator,
    make_function: Callable[[], ErrorFunction],
    x: Approximation,
    evidence: Evidence = lambda *_: None,
    amplitude: float | None = None,
) -> Approximation:
    """One run: add the error function's outputs to those of x, and return their new errors.

    It starts from b, scaled to the norm `amplitude`. `make_function` is called after the first
    product, when A knows its scale.
    """
    x = replace(x, errors=Errors.of(len(x.norms), krylov=np.inf))
    if context.is_stopped:
        return x.abandoned(Failure(Cause.STOPPED))
    schedule = schedule_of(context.method, A, problem.f.profile)
    relaxation = None
    if context.may_relax and (structure := problem.spectrum.structure):
        relaxation = Relaxation(A, structure, problem.tolerance, schedule)
    amplitude = amplitude or problem.b_norm
    control = Controller(A, make_function, amplitude, schedule, problem, relaxation)
    basis = Basis(A.space, problem.b, problem.b_norm, schedule.remedy)
    run = _Run(problem, context, A, basis, control, evidence, x, relaxation)
    try:
        x = run.result()
    except NonFiniteProduct:
        if not A.is_beyond_range(context.seed):
            raise
        x.outputs[...] = 0.0
        return x.abandoned(Failure(Cause.ROUNDING)).with_diagnostics(sensitivity=math.inf)
    x = replace(x, diagnostics=A.space.comm.on_root(control.diagnostics))
    return x if x.failure or x.diagnostics.norm else x.with_diagnostics(assumption=NULL_VECTOR)


class _Run:
    def __init__(
        self,
        problem: Problem,
        context: Context,
        A: Operator,
        basis: Basis,
        control: Controller,
        evidence: Evidence,
        x: Approximation,
        relaxation: Relaxation | None,
    ) -> None:
        self._tolerance = problem.tolerance
        self._context = context
        self._exact = A
        self._relaxation = relaxation
        #: In the precision of the basis.
        self._A = A
        self._space = A.space
        self._basis = basis
        self._control = control
        self._evidence = evidence
        self._is_relaxed = False
        self._x = x
        self._norms = OutputNorms(A.space, problem.tolerance, x.norms)
        self._processes: dict[type[Process], Process] = {}
        #: A copy of x from before the cycles got worse.
        self._saved: Approximation | None = None
        #: The latest cycle, if its errors have yet to be confirmed.
        self._unconfirmed: CycleEnd | None = None
        #: The Krylov error that a check of the latest cycle found. Earlier outputs share it.
        self._hidden: Host | float = 0.0
        self._is_refuted = False

    def result(self) -> Approximation:
        try:
            return self._cycles()
        except Failure as failure:
            return self._best_so_far(failure.with_traceback(None))
        except (NonFiniteProduct, MemoryError):
            if not self._is_relaxed:
                raise
            return self._best_so_far(Failure(Cause.ROUNDING))

    def _cycles(self) -> Approximation:
        """Algorithm 1. The error function of the first cycle is f itself."""
        start = self._space.comm.on_root(self._control.start)
        while True:
            end = self._decompose(start)  # A B_m = B_(m+1) H, and y = err(H) e_1 beta
            self._update(end)  # x = x + B_m y
            if self._has_converged(end):
                return self._x
            start = end.following  # b_1 beta = b_(m+1)

    def _decompose(self, start: CycleStart) -> CycleEnd:
        """One cycle's Arnoldi-like decomposition (2.4), and what the controller makes of it."""
        if self._A.steps_left < 1:
            raise Failure(Cause.BUDGET)
        self._set_precision(start, is_relaxed=start.plan.relaxed_eps > 0)
        A = self._A
        process = self._begin(start)
        order: Extend | Repair | Gauge | CycleEnd = start.order
        while not isinstance(order, CycleEnd):
            self._context.check_rivals()
            if isinstance(order, Repair):
                process.repair(order.c)
            elif isinstance(order, Gauge):
                A.space.comm.on_root(self._control.note_gauge, self._first_terms())
            else:
                process.extend(int(min(order.dimension, process.dimension + self._most_steps())))
            can_step = A.steps_left >= 1 and not process.is_repaired
            measured = process.measure()
            order = A.space.comm.on_root(self._control.examine, measured, self._x.norms, can_step)
        return order

    def _most_steps(self) -> float:
        """Before the next stopping test. One falls where the budget can still confirm a result."""
        left = self._A.steps_left
        spare = left - CHECK_PRODUCTS
        return spare if spare >= 1 and not self._tolerance.is_zero else left

    def _set_precision(self, start: CycleStart, is_relaxed: bool) -> None:
        """That of A and of the basis, whose first vectors are those of this start."""
        if self._relaxation and is_relaxed != self._is_relaxed:
            self._is_relaxed = is_relaxed
            self._processes = {}
            self._A = self._relaxation.operator if is_relaxed else self._exact
            self._basis.convert(self._A.space, start.leading.shape[1] + 1)

    def _first_terms(self) -> float:
        """|A v - A (c v) / c| / eps for the first row v; or 0 without the budget."""
        A = self._A
        if A.steps_left < 2:
            return 0.0
        rows = self._space.backend.zeros(4, self._space.length)
        for j, factor in ((0, 1.0), (2, GENERIC_FACTOR)):
            rows[j, :] = factor * self._basis.vectors[0, :]
            A.step(rows, j + 1)
        return self._space.norm(rows[1, :] - rows[3, :] / GENERIC_FACTOR) / self._space.eps

    def _begin(self, start: CycleStart) -> Process:
        A = self._A
        plan = start.plan
        kept = start.leading.shape[1]
        if plan.process not in self._processes:
            self._processes[plan.process] = plan.process(A, self._basis, self._context.seed)
        process = self._processes[plan.process]
        if not process.is_adaptive:
            dimension = max(kept, plan.keep) + min(plan.steps, A.steps_left)
            self._basis.reserve(int(min(dimension, A.space.size)) + 1, kept + 1)
        # A call that has yet to converge is likely to go on for as long again.
        A.expect(A.budget.products + A.degree * (start.order.dimension - kept))
        process.begin(plan, start.leading)
        return process

    def _update(self, end: CycleEnd) -> None:
        """One pass over the basis writes the next cycle's first vectors, and adds to x."""
        backend = self._space.backend
        outputs = self._x.outputs
        if end.save and self._context.keeps_best:
            self._saved = replace(self._x, outputs=backend.copy(outputs))
        space = self._A.space
        space.backend.combine(self._basis.vectors, *_changing(end.weights, outputs))
        errors = end.errors
        if not end.is_normalised:  # the host knew only a sketch of the next start vector
            k = end.following.leading.shape[1]
            (length,) = space.norms(self._basis.vectors[k : k + 1, :])
            if not math.isfinite(length):
                raise Failure(Cause.OVERFLOW)
            errors = errors.replaced(krylov=errors.krylov * max(length, 1.0))
        norms = self._norms.measure(outputs, end)
        self._x = Approximation(outputs, errors, norms, None, Diagnostics(norm=end.norm))
        self._hidden = 0.0

    def _has_converged(self, end: CycleEnd) -> bool:
        """The stopping test and the report of a cycle. Raises if no further one can follow."""
        is_settled = end.is_certified and self._is_settled(end)
        self._unconfirmed = end if end.needs_confirmation and not is_settled else None
        if is_settled and end.needs_confirmation:
            claim = self._x
            self._x = claim.with_errors(krylov=np.inf)  # as it stays if the check fails
            self._x = self._confirmed(claim, end)
            is_settled = self._is_settled(end)
            self._is_refuted |= not is_settled
        self._context.report(self._x.outputs, end.dimension, self._x.error)
        if not is_settled and (end.failure or self._context.is_stopped):
            raise end.failure or Failure(Cause.STOPPED)
        return is_settled

    def _is_settled(self, end: CycleEnd) -> bool:
        return end.invariant or self._tolerance.is_settled(self._x.errors, self._x.norms)

    def _confirmed(self, x: Approximation, end: CycleEnd) -> Approximation:
        self._set_precision(end.following, is_relaxed=False)  # the evidence takes its room
        first_free = end.following.leading.shape[1] + 1
        room = None if end.is_exact else self._basis.vectors[first_free:, :]
        breakdown = end.dimension if end.invariant else 0
        evidence = self._evidence(x, room, breakdown, self._is_refuted)
        errors = self._space.comm.on_root(self._control.confirm, evidence)
        self._hidden = np.maximum(errors.krylov, x.errors.krylov)
        return replace(x, errors=errors.replaced(krylov=self._hidden))

    def _best_so_far(self, failure: Failure) -> Approximation:
        """Its estimate is confirmed, so that a failure too is honest."""
        x = self._x
        if self._unconfirmed and failure.status not in _WITHOUT_ESTIMATE:
            try:
                self._confirmed(x, self._unconfirmed)
            except Failure:
                self._hidden = np.inf
        if self._saved and failure.cause is not Cause.STOPPED:
            saved = self._in_hindsight(self._saved)
            if saved.error < x.error:
                x.outputs[...] = saved.outputs
                x = replace(saved, outputs=x.outputs)
        x = x.with_errors(krylov=np.maximum(x.errors.krylov, self._hidden))
        return replace(x, failure=failure)

    def _in_hindsight(self, saved: Approximation) -> Approximation:
        """Later cycles may have shown it to be worse than it seemed.

        That is by the triangle inequality, by a larger estimate for what is much the same vector,
        or by a far larger |A|.
        """
        x = self._x
        apart = self._space.row_norms(saved.outputs - x.outputs)
        own = saved.errors.krylov
        least = np.where(apart < saved.errors.total, x.errors.krylov, apart - x.errors.total)
        own = np.where((own > 0) & (own < least) & (apart < np.inf), least, own)
        if 0 < NORM_JUMP * saved.diagnostics.norm < x.diagnostics.norm:
            own = own * (x.diagnostics.norm / saved.diagnostics.norm)
        return saved.with_errors(krylov=own)


def _changing(weights: Host, outputs: Array) -> tuple[Host, Array]:
    """Both without the outputs at either end that have no update."""
    count = outputs.shape[0]
    if count <= _FEW_OUTPUTS:
        return weights, outputs
    changing = np.flatnonzero(weights[-count:].any(axis=1))
    if not len(changing):
        return weights, outputs
    own = slice(int(changing[0]), int(changing[-1]) + 1)
    return np.concatenate((weights[:-count], weights[-count:][own])), outputs[own, :]
