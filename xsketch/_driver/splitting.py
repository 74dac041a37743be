"""Forms from whole vectors, a bounded number at a time; and the selection for any problem."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._algorithms.algorithm import Algorithm
from .._algorithms.forms import with_zeros
from .._algorithms.lanczos.vectors import hermitian_turn
from .._failure import Cause, Failure, Remedy
from .._problem.approximation import HOST_UNDERFLOW, Approximation, Errors
from .._problem.context import Context
from .._problem.problem import Problem
from .._problem.tolerance import LOOSEST_RTOL, Tolerance
from .._result import Status
from .._types import Array, Host
from .columns import column_norms
from .parts import Gathering, InParts, Solve, selection_for_vectors
from .selection import Selection
from .verdict import has_underflowed

# So many vectors are held at once; or more, up to so many entries in all.
_VECTORS = 48
_ENTRIES = 1 << 19
# The vectors aim this many times below what the form needs, as far as is known.
_AMPLY = 4.0
# The tightest aim, in roundings. A form that cancels further is zero.
_FULL_PRECISION = 300.0
# The same for a stored matrix in single precision, whose vectors can be computed in double.
_WIDENED = 2.0


def selection_for(problem: Problem, context: Context, solve: Solve) -> Selection:
    if problem.form:
        return Selection(problem, context, FormsOfVectors(problem, context, solve))
    return selection_for_vectors(problem, context, solve)


class FormsOfVectors(InParts):
    """A form errs by at most |left| times its vector's error. One that cancels is done again."""

    name = "forms of vectors"

    @cached_property
    def _vectors(self) -> int:
        wanted = max(_VECTORS, _ENTRIES / max(self.problem.A.space.longest, 1))
        return max(int(min(wanted, self.context.room(self.problem.A))), 1)

    @cached_property
    def width(self) -> int:
        problem = self.problem
        assert problem.form is not None
        most = max(self._vectors // len(problem.times), 1)
        return problem.width if problem.form.is_pooled else min(problem.width, most)

    def _batches(self, outputs: Host) -> list[Host]:
        size = max(self._vectors // self.width, 1)
        return [outputs[first : first + size] for first in range(0, len(outputs), size)]

    def parts(self) -> list[Problem]:
        whole = replace(self.problem, form=None, tolerance=self._first_aim(self.problem))
        return [whole.for_outputs(batch) for batch in self._batches(np.arange(len(whole.times)))]

    def _rivals(self, selection: Selection) -> list[Algorithm]:
        has_quadrature = hermitian_turn(self.problem, self.context)
        return [
            each
            for each in selection.untried(None)
            if not (has_quadrature and each.works_by_products)
        ]

    def _first_aim(self, problem: Problem) -> Tolerance:
        """Unrelated vectors have a cosine of about N^(-1/2)."""
        assert problem.form is not None
        space = problem.A.space
        cosine = 1.0 if problem.form.left is None else space.size**-0.5
        rtol = problem.tolerance.rtol * cosine / _AMPLY
        least = min(_FULL_PRECISION * space.eps, problem.tolerance.rtol)
        return Tolerance(min(max(rtol, least), LOOSEST_RTOL), 0.0)

    def run(self, problem: Problem, context: Context) -> Approximation:
        whole = Gathering(problem, context)
        forms = _Forms(problem, whole, self._solve)
        atol = problem.tolerance.atol / (_AMPLY * forms.left_norms.max() or 1.0)
        aim = replace(self._first_aim(problem), atol=atol)
        for batch in self._batches(context.wanted(len(problem.times))):
            if not context.is_stopped:
                forms.add(batch, aim)
        return whole.result()


class _Forms:
    def __init__(self, problem: Problem, whole: Gathering, solve: Solve) -> None:
        assert problem.form is not None
        self._problem = problem
        self._is_pooled = problem.form.is_pooled
        self._whole = whole
        self._solve = solve
        space = self._space = problem.A.space
        shape = (space.length, problem.width)
        self._block = space.backend.xp.reshape(problem.b, shape)
        left = problem.form.left
        self._left = self._block if left is None else space.backend.xp.reshape(left, shape)
        self.left_norms = column_norms(space, self._left)

    def add(self, outputs: Host, aim: Tolerance) -> None:
        """These outputs. The aim is tightened until the forms are accurate, or nothing can help."""
        problem = self._problem
        can_widen = self._space.is_single and problem.spectrum.structure
        tightest = (_WIDENED if can_widen else _FULL_PRECISION) * self._space.eps
        best = None
        while True:
            x, scales = self._by_vectors(outputs, aim)
            if best and x.failure and not x.error < best[0].error:
                x, scales = replace(best[0], failure=x.failure), best[1]
            best = x, scales
            is_open = ~problem.tolerance.where_met(x.errors, x.norms)
            if x.failure or not is_open.any() or aim.rtol <= tightest:
                break
            allowed = problem.tolerance.allowed(np.maximum(x.norms - x.errors.total, 0.0))
            needed = float(np.nan_to_num(allowed / scales)[is_open].min())
            aim = Tolerance(max(min(needed, aim.rtol) / _AMPLY, tightest), aim.atol)
        x = self._concluded(x, scales)
        shape = (len(outputs), problem.width)
        self._whole.note((), x.diagnostics.assumption)
        self._whole.add(
            outputs, x.outputs, x.errors.table.reshape(4, *shape), x.norms.reshape(shape), x.failure
        )

    def _concluded(self, x: Approximation, scales: Host) -> Approximation:
        """A vector that rounding has kept from its aim may still do for the form."""
        problem = self._problem
        if x.failure and x.failure.status not in (Status.UNREACHABLE, Status.QUADRATURE):
            return x
        # The vector itself may be zero but for rounding, unless it or f has underflowed.
        if x.failure and x.failure.cause is not Cause.UNDERFLOW:
            of_inputs = np.resize(self.left_norms * problem.column_norms, len(scales))
            least = max(HOST_UNDERFLOW, self._space.underflow) / self._space.eps
            scales = np.maximum(scales, np.where(x.errors.total > least * of_inputs, of_inputs, 0))
        final = x.with_errors(krylov=0.0, rounding=x.errors.total, quadrature=0.0)
        x = with_zeros(problem, final, scales)
        if problem.tolerance.is_met(x.errors, x.norms):
            return replace(x, failure=None)
        if has_underflowed(x, problem.tolerance, self._space):
            return replace(x, failure=Failure(Cause.UNDERFLOW, remedies=[Remedy.SET_ATOL]))
        has_cancelled = not x.failure or problem.tolerance.is_met(x.errors, scales)
        return replace(x, failure=Failure(Cause.FORM_CANCELS)) if has_cancelled else x

    def _by_vectors(self, outputs: Host, aim: Tolerance) -> tuple[Approximation, Host]:
        """With |left| |f(tA) b| for each."""
        problem = self._problem
        backend = self._space.backend
        part = replace(problem.for_outputs(outputs), form=None, tolerance=aim)
        context = self._whole.context_for(
            outputs, problem.width, lambda x: backend.upload(self._values(x))
        )
        outcome = self._solve(part, context, self._block)
        self._whole.note(outcome.algorithms, None)
        errors, norms = outcome.measures(len(outputs), problem.width)
        scales = self._pooled(norms * self.left_norms)
        may_be_nonzero = (norms > 0) | errors.any(axis=0)
        may_underflow = self._pooled(1.0 * may_be_nonzero * (self.left_norms > 0)) > 0
        errors = self._pooled(Errors(errors).scaled(self.left_norms).table)
        underflow = self._space.underflow * math.sqrt(self._space.size) * may_underflow
        errors[1] += self._space.eps * scales + underflow
        values = self._values(outcome.x)
        overflows = ~(np.abs(values) < self._space.largest)
        errors[0, overflows] = np.inf
        failure = outcome.failure
        if not failure and overflows.any():
            failure = Failure(Cause.RESULT_OVERFLOWS)
        x = Approximation(
            backend.upload(values),
            Errors(errors.reshape(4, -1)),
            np.where(overflows, 0.0, np.abs(values)).ravel(),
            failure,
        )
        return x.with_diagnostics(assumption=outcome.assumption), scales.ravel()

    def _values(self, x: Array) -> Host:
        """For x shaped (outputs, N, columns), summed in double precision where there is one."""
        wide = self._space.backend.widened()
        left = wide.conj(wide.cast(self._left))
        sums = [wide.xp.sum(left * wide.cast(x[i, ...]), axis=0) for i in range(x.shape[0])]
        return self._pooled(self._space.comm.sum_host(wide.download(wide.xp.stack(sums))[0]))

    def _pooled(self, each: Host) -> Host:
        if not self._is_pooled:
            return each
        return np.repeat(each.mean(axis=-1, keepdims=True), each.shape[-1], -1)
