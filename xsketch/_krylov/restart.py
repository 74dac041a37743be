"""The paper's Algorithm 1: decompose, update x by the error function, restart."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._backends.operator import NonFiniteProduct, Operator
from .._problem.approximation import NULL_VECTOR, Approximation, Diagnostics, Errors
from .._problem.problem import Problem
from .._result import Failure, Status
from .._types import Array, Host
from .controller import Controller
from .error_function import ErrorFunction
from .estimate import NORM_JUMP
from .orders import CycleEnd, CycleStart, Extend
from .processes.process import Basis, Process
from .projector import Repair

#: Measures the argument of `ErrorFunction.confirm`. It is given the outputs; rows that it may
#: overwrite, or None if the Krylov space hides nothing; and the dimension of a breakdown, or 0.
Evidence = Callable[[Array, Array, int], Any]
# More outputs than this are measured only at the end, and once they may have changed by this share.
_FEW_OUTPUTS, _DRIFT = 4, 0.25


def restart(
    problem: Problem,
    A: Operator,
    make_function: Callable[[], ErrorFunction],
    x: Approximation,
    evidence: Evidence = lambda *_: None,
    amplitude: float | None = None,
) -> Approximation:
    """One run: add the error function's outputs to the rows of x, and return their new errors.

    It starts from b, scaled to the norm `amplitude`. `make_function` is called after the first
    product, when A knows its unit.
    """
    x = replace(x, errors=Errors.of(len(x.norms), krylov=np.inf))
    if problem.progress.is_stopped:
        return x.abandoned(Failure(Status.STOPPED))
    schedule = problem.method._schedule(A, problem.family, problem.is_orthonormal)
    control = Controller(A, make_function, amplitude or problem.b_norm, schedule, problem.tolerance)
    basis = Basis(A.space, problem.b, problem.b_norm, schedule.remedy)
    try:
        x = _Loop(problem, A, basis, control, evidence).run(x)
    except NonFiniteProduct:
        if not A.is_beyond_range(problem.seed):
            raise
        x.outputs[...] = 0.0
        return x.abandoned(Failure(Status.UNREACHABLE)).with_diagnostics(sensitivity=math.inf)
    x = replace(x, diagnostics=A.space.comm.on_root(control.diagnostics))
    return x if x.failure or x.diagnostics.norm else x.with_diagnostics(assumption=NULL_VECTOR)


class _Loop:
    def __init__(
        self, problem: Problem, A: Operator, basis: Basis, control: Controller, evidence: Evidence
    ) -> None:
        self._problem = problem
        self._A = A
        self._space = A.space
        self._basis = basis
        self._control = control
        self._evidence = evidence
        self._processes: dict[type[Process], Process] = {}
        #: The Krylov error that a check of the latest cycle found. Earlier outputs share it.
        self._hidden: Host | float = 0.0
        #: The outputs' norms when they were last measured, and `CycleEnd.magnitudes` then.
        self._known: tuple[Host, Host] | None = None

    def run(self, x: Approximation) -> Approximation:
        """Cycles, until the stopping test passes or something halts them."""
        space = self._space
        tolerance = self._problem.tolerance
        initial_norms = x.norms
        best = unconfirmed = None
        start = space.comm.on_root(self._control.start)
        try:
            while True:
                end = self._decompose(start, x.norms)
                if end.save and not self._problem.met:
                    best = replace(x, outputs=space.backend.copy(x.outputs))
                self._update(x.outputs, end)
                x = self._measured(x.outputs, end, initial_norms)
                start = end.following
                self._hidden = 0.0
                settled = end.invariant or tolerance.is_settled(x.errors, x.norms)
                unconfirmed = end if end.needs_confirmation and not settled else None
                if settled and end.needs_confirmation:
                    claim = x  # as it stays if the check halts
                    x = x.with_errors(krylov=np.inf)
                    x = self._confirmed(claim, end)
                    settled = end.invariant or tolerance.is_settled(x.errors, x.norms)
                self._problem.report(x.outputs, end.dimension, x.error)
                if settled:
                    return x
                if end.failure or self._problem.progress.is_stopped:
                    raise end.failure or Failure(Status.STOPPED)
        except Failure as failure:
            return self._failed(x, failure.with_traceback(None), best, unconfirmed)

    def _decompose(self, start: CycleStart, norms: Host) -> CycleEnd:
        """One cycle's Arnoldi-like decomposition (2.4), and what the controller makes of it."""
        A = self._A
        plan = start.plan
        kept = start.leading.shape[1]
        if A.steps_left < 1 or self._problem.is_overtaken():
            raise Failure(Status.BUDGET)
        if plan.process not in self._processes:
            self._processes[plan.process] = plan.process(A, self._basis, self._problem.seed)
        process = self._processes[plan.process]
        if not process.is_adaptive:
            dimension = max(kept, plan.keep) + min(plan.steps, A.steps_left)
            self._basis.reserve(int(min(dimension, A.space.size)) + 1, kept + 1)
        # A call that has yet to converge is likely to go on for as long again.
        A.expect(A.budget.products + A.degree * (start.order.dimension - kept))
        process.begin(plan, start.leading)
        order: Extend | Repair | CycleEnd = start.order
        while not isinstance(order, CycleEnd):
            if isinstance(order, Repair):
                process.repair(order.c)
            else:
                process.extend(int(min(order.dimension, process.dimension + A.steps_left)))
            can_step = A.steps_left >= 1 and not process.is_repaired
            order = A.space.comm.on_root(self._control.examine, process.measure(), norms, can_step)
        return order

    def _update(self, outputs: Array, end: CycleEnd) -> None:
        """One pass over the basis writes the next cycle's first rows, and adds to the outputs."""
        weights = end.weights
        count = outputs.shape[0]
        if count > _FEW_OUTPUTS and len(changing := np.flatnonzero(weights[-count:].any(axis=1))):
            own = slice(int(changing[0]), int(changing[-1]) + 1)
            weights = np.concatenate((weights[:-count], weights[-count:][own]))
            outputs = outputs[own, :]
        self._space.backend.combine(self._basis.vectors, weights, outputs)

    def _measured(self, outputs: Array, end: CycleEnd, initial_norms: Host) -> Approximation:
        """Measure the outputs, and the next start vector, of which the host knew only a sketch."""
        k = end.following.leading.shape[1]
        magnitudes = (end.magnitudes + initial_norms).tolist()
        start = self._basis.vectors[k : k + 1, :]
        own = self._to_measure(end)
        blocks = (outputs[own, :], start) if own.stop else (start,)
        measured = self._space.norms(*blocks, magnitudes=[*magnitudes[own], 1.0])
        if not all(map(math.isfinite, measured.tolist())):
            raise Failure(Status.OVERFLOW)
        errors = end.errors.replaced(krylov=end.errors.krylov * max(measured[-1], 1.0))
        norms = measured[:-1]
        if self._space.width > 1:  # the error of all columns might lie in the least
            norms = np.nan_to_num(self._space.column_norms(outputs).min(1))
        elif len(magnitudes) > _FEW_OUTPUTS:
            known, then = self._known = self._known or (0 * end.magnitudes, 0 * end.magnitudes)
            known[own] = norms
            then[own] = end.magnitudes[own]
            norms = known - (end.magnitudes - then)
        return Approximation(outputs, errors, norms, None, Diagnostics(norm=end.norm))

    def _to_measure(self, end: CycleEnd) -> slice:
        """The outputs whose norms may have changed enough to matter."""
        if self._known is None:
            return slice(0, len(end.magnitudes))
        known, then = self._known
        drift = end.magnitudes - then
        may_end = end.invariant or self._problem.tolerance.is_settled(end.errors, known + drift)
        stale = np.flatnonzero(drift > (0 if may_end or end.failure else _DRIFT * known))
        return slice(int(stale[0]), int(stale[-1]) + 1) if len(stale) else slice(0, 0)

    def _confirmed(self, x: Approximation, end: CycleEnd) -> Approximation:
        room = (
            None if end.is_exact else self._basis.vectors[end.following.leading.shape[1] + 1 :, :]
        )
        evidence = self._evidence(x.outputs, room, end.dimension * end.invariant)
        errors = self._space.comm.on_root(self._control.confirm, evidence)
        self._hidden = np.maximum(errors.krylov, x.errors.krylov)
        return replace(x, errors=errors.replaced(krylov=self._hidden))

    def _failed(
        self,
        x: Approximation,
        failure: Failure,
        best: Approximation | None,
        unconfirmed: CycleEnd | None,
    ) -> Approximation:
        """The best x so far. Its estimate is confirmed, so that a refusal too is honest."""
        if unconfirmed and failure.status not in (
            Status.STOPPED,
            Status.UNDEFINED,
            Status.OVERFLOW,
        ):
            try:
                self._confirmed(x, unconfirmed)
            except Failure:
                self._hidden = np.inf
        if best and failure.status is not Status.STOPPED:
            # Later cycles may have shown it to be worse than it seemed: by the triangle inequality,
            # by a larger estimate for what is much the same vector, or by a far larger |A|.
            apart = self._space.row_norms(best.outputs - x.outputs)
            own = best.errors.krylov
            least = np.where(apart < best.errors.total, x.errors.krylov, apart - x.errors.total)
            own = np.where((own > 0) & (own < least) & (apart < np.inf), least, own)
            if 0 < NORM_JUMP * best.diagnostics.norm < x.diagnostics.norm:
                own = own * (x.diagnostics.norm / best.diagnostics.norm)
            if (best := best.with_errors(krylov=own)).error < x.error:
                x = replace(best, outputs=x.outputs)
                x.outputs[...] = best.outputs
        return replace(
            x.with_errors(krylov=np.maximum(x.errors.krylov, self._hidden)), failure=failure
        )
