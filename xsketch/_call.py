"""One call: each column of b in turn, further attempts where they can help, and the report."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ._backends.generic import NeedsWiderType
from ._backends.operator import Budget
from ._drivers import taylor
from ._drivers.agreement import repeat_breakdown
from ._drivers.job import Job
from ._drivers.probe import coarseness, product_roundings
from ._methods.auto import make_schedule
from ._options import MATVECS_PER_COLUMN, Options
from ._problem import Problem
from ._progress import ProgressBar
from ._remedies import Approach, Attempt, first_approach, next_approach, unreachable
from ._restart import Outcome
from ._result import Cycle, Halt, Iterate, Result, Status, explain
from ._types import Array

# The rounding of products is measured where its estimate takes this much of the tolerance.
_CLOSE = 0.03


class Call:
    def __init__(
        self,
        options: Options,
        b: Array,
        has_callback: bool,
        prepare: Callable[[np.dtype[Any]], Problem],
    ) -> None:
        self._options = options
        self._b = b
        self._has_callback = has_callback
        self._prepare = prepare
        self._columns = b.shape[1] if b.ndim == 2 else 1
        limit = options.max_matvecs
        self._budget = Budget(MATVECS_PER_COLUMN * self._columns if limit is None else limit)
        self._history: list[Cycle] = []
        self._bar: ProgressBar | None = None

    def solve(self, dtype: np.dtype[Any]) -> Result:
        options = self._options
        problem = self._problem = self._prepare(dtype)
        self._goal = options.goal(problem.space.eps)
        self._x: Array = None
        self._widened: Problem | None = None
        self._coarseness = None if problem.structure is None else 1.0
        self._assumption = ""
        if options.progress and problem.space.team.rank == 0:
            self._bar = ProgressBar(self._goal.rtol, self._columns)
        try:
            halt, error = self._solve_columns()
        finally:
            if self._bar:
                self._bar.close()
        if halt and halt.status in (Status.UNDEFINED, Status.OVERFLOW):
            error = math.inf
        elif halt and halt.status is not Status.STOPPED:
            # So far it is relative to x, which may be mostly error. Near 1 it is mere guesswork.
            doubt = error * (30 if halt.status is Status.UNREACHABLE else 2)
            error = error / (1 - doubt) if doubt < 1 else math.inf
        halt, history = halt or Halt(Status.CONVERGED), self._history
        message = explain(halt.status, halt.detail, error, self._budget.used)
        return Result(
            x=self._shaped(self._stored()),
            converged=halt.status is Status.CONVERGED,
            status=halt.status,
            message=f"{message} {self._assumption}".strip(),
            error_estimate=error,
            matvecs=self._budget.used,
            cycles=len(history),
            max_dimension=max((cycle.dimension for cycle in history), default=0),
            history=tuple(history),
        )

    def _solve_columns(self) -> tuple[Halt | None, float]:
        """The first failure, and the largest error."""
        space = self._problem.space
        norms = [space.norm(space.backend.cast(self._vector(i))) for i in range(self._columns)]
        if not all(map(math.isfinite, norms)):
            raise ValueError("b holds NaN or Inf, or its norm overflows; mend or scale it.")
        halt, error, is_stopped = None, 0.0, False
        for column, norm in enumerate(norms):
            if norm == 0 or not len(self._options.times):
                continue
            if is_stopped:
                return halt or Halt(Status.STOPPED), max(error, 1.0)
            self._column = column
            best = self._best_attempt(norm)
            is_stopped, outcome = best.job.is_stopped, best.outcome
            self._store(best.job.outputs, final=True)
            self._assumption = self._assumption or best.job.assumption
            own = outcome.halt
            if own and own.status is Status.UNREACHABLE:
                own = Halt(own.status, unreachable(self._options, self._problem, self._goal, best))
            halt, error = halt or own, max(error, outcome.error)
        return halt, error

    def _best_attempt(self, norm: float) -> Attempt:
        options, problem, goal = self._options, self._problem, self._goal
        best = self._attempt(first_approach(options, problem, goal), norm)
        attempts = [best]
        while approach := next_approach(options, problem, goal, best, attempts):
            try:
                attempts.append(self._attempt(approach, norm))
            except NeedsWiderType as wider:
                if approach.widened:  # x turns complex, and stays in single precision
                    raise NeedsWiderType(np.dtype(np.complex64)) from wider
                raise
            best = attempts[-1].or_else(best)
            for attempt in attempts:
                attempt.job.outputs = attempt.job.outputs if attempt.job is best.job else None
        return best

    def _attempt(self, approach: Approach, norm: float) -> Attempt:
        options, problem, own = self._options, self._problem, self._problem.space
        if approach.widened:
            dtype = np.result_type(own.backend.dtype, np.float64)
            problem = self._widened = self._widened or self._prepare(dtype)
        space, scales = problem.space, None
        b = space.backend.cast(self._vector(self._column))
        if approach.balanced:
            assert self._problem.structure is not None
            scales = space.backend.cast(self._problem.structure.balancing[0])
            problem, b = problem.balanced(scales), b / scales
        norm = norm if approach == Approach() else space.norm(b)

        def restored(outputs: Array) -> Array:
            outputs = outputs[: len(options.times), :]
            return outputs if scales is None else outputs * scales

        setting = problem.setting(options.family, 2 if options.f == "sign" else 1)
        job = Job(
            space, problem.product, problem.structure, self._budget, b, norm, options.times,
            approach.goal(self._goal, own.eps), options.seed,
            partial(make_schedule, options.method, setting, approach.careful),
            partial(self._report, restored),
        )  # fmt: skip
        job.coarseness = max(space.backend.coarseness, self._coarseness or 1.0)
        if not math.isfinite(norm):
            outcome = job.abandoned(Halt(Status.OVERFLOW))
        elif approach.by_series:
            outcome = taylor.solve(options.f, job, approach.by_series)
        elif approach.repeated:
            outcome = repeat_breakdown(options.drive, job)
        else:
            outcome = self._with_coarse_products(job, options.drive(job).first(len(options.times)))
        if approach.widened or approach.balanced:
            outcome = self._as_returned(job, restored(job.outputs), outcome)
        return Attempt(approach, job, self._judged(job, outcome))

    def _with_coarse_products(self, job: Job, outcome: Outcome) -> Outcome:
        """Raise the rounding errors if the products with A are less accurate than their dtype."""
        space, errors, goal = job.space, outcome.errors, self._goal
        is_claim = not (outcome.halt or job.is_stopped or goal.is_open or not job.times.any())
        if is_claim and self._coarseness is None and self._budget.left >= 2:
            self._coarseness = coarseness(job.operator(), job.seed)
        factors = [job.coarseness, self._coarseness or 1.0]
        if job.norm:  # the entries of a product underflow where A is near the end of the range
            factors.append(space.underflow / job.norm / space.eps)
        is_close = errors.rounding > _CLOSE * goal.allowed(outcome.norms)
        if is_claim and is_close.any() and outcome.norms[is_close].any() and self._budget.left >= 2:
            # Long rows round more than short ones, and most on the smooth vectors that results are.
            x = job.outputs[int(np.argmax(outcome.norms * is_close)), :]
            factors.append(product_roundings(job.operator(), x, job.norm))
        job.coarseness = max(factors)
        if self._history and self._history[-1].matvecs < self._budget.used and not outcome.halt:
            # Checks after the last cycle count as part of it.
            self._history[-1] = replace(self._history[-1], matvecs=self._budget.used)
            if self._bar:
                self._bar.show(self._column, outcome.error, self._budget.used)
        return replace(outcome, errors=errors.replaced(rounding=job.coarseness * errors.rounding))

    def _as_returned(self, job: Job, x: Array, outcome: Outcome) -> Outcome:
        """Give the job the outputs x in the user's precision, and judge them in the user's norm.

        The scales of a balancing are at most 1, so they enlarge no error.
        """
        job.outputs = self._problem.space.backend.cast(x)
        norms = job.space.row_norms(x)
        rounding = job.space.row_norms(job.space.backend.cast(job.outputs) - x)
        if not np.isfinite(rounding).all():
            return job.abandoned(Halt(Status.OVERFLOW))
        errors = outcome.errors.replaced(rounding=outcome.errors.rounding + rounding)
        return Outcome(errors, norms, outcome.halt)

    def _judged(self, job: Job, outcome: Outcome) -> Outcome:
        """The outcome with a halt exactly if it misses the user's goal."""
        goal, errors = self._goal, outcome.errors
        if outcome.halt:  # a run that aimed lower may have met the goal on its way
            is_spent = job.goal != goal and outcome.halt.status is Status.BUDGET
            is_enough = is_spent and goal.is_met(errors, outcome.norms)
            return replace(outcome, halt=None) if is_enough else outcome
        # Without a tolerance only a breakdown ends a run by itself, and that is exact.
        is_exact = goal.is_open and outcome.error < job.space.eps**0.5
        if is_exact or goal.is_met(errors, outcome.norms):
            return outcome
        status = Status.UNREACHABLE
        if job.is_stopped:
            status = Status.STOPPED
        elif (
            errors.quadrature > np.maximum(errors.rounding, goal.allowed(outcome.norms) / 2)
        ).any():
            status = Status.QUADRATURE
        return replace(outcome, halt=Halt(status))

    def _report(
        self, restored: Callable[[Array], Array], job: Job, dimension: int, error: float
    ) -> bool:
        used, team = self._budget.used, job.space.team
        self._history.append(Cycle(used, dimension, error))
        if self._bar:
            self._bar.show(self._column, error, used)
        if not self._has_callback:
            return False
        callback = self._options.callback
        if job.is_partial or self._column < self._columns - 1:
            error = max(error, 1.0)

        def ask() -> bool:
            if callback is None:
                return False
            x = self._store(restored(job.outputs), final=False)
            return bool(callback(Iterate(self._shaped(x), used, error)))

        return any(team.gather(ask))

    def _vector(self, column: int) -> Array:
        return self._b if self._b.ndim == 1 else self._b[:, column]

    def _store(self, rows: Array, final: bool) -> Array:
        """x, shaped (times, N, columns), with a job's outputs in it: ours if final, or a copy."""
        backend, count = self._problem.space.backend, len(self._options.times)
        outputs = backend.cast(rows[:count, :])
        if self._columns == 1:
            own = final and rows.shape[0] == count
            x = (outputs if own else backend.copy(outputs))[:, :, None]
        else:
            x = self._stored() if final else backend.copy(self._stored())
            x[:, :, self._column] = outputs
        if final:
            self._x = x
        return x

    def _stored(self) -> Array:
        if self._x is None:
            space = self._problem.space
            self._x = space.backend.zeros(len(self._options.times), space.length, self._columns)
        return self._x

    def _shaped(self, x: Array) -> Array:
        times = slice(None) if self._options.is_sequence else 0
        return x[times, :, slice(None) if self._b.ndim == 2 else 0]
