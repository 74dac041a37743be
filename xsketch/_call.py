"""One call: each column of b in turn, a second try where that can help, and the report."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ._backends.operator import Budget
from ._drivers.job import Job
from ._methods.auto import is_tiny, make_schedule
from ._methods.objects import Auto
from ._options import MATVECS_PER_COLUMN, Options
from ._problem import Problem
from ._progress import ProgressBar
from ._restart import Outcome
from ._result import Cycle, Halt, Iterate, Result, Status, explain
from ._types import Array


class Call:
    def __init__(self, options: Options, b: Array, has_callback: bool) -> None:
        self._options = options
        self._b = b
        self._has_callback = has_callback
        self._columns = b.shape[1] if b.ndim == 2 else 1
        limit = options.max_matvecs
        self._budget = Budget(MATVECS_PER_COLUMN * self._columns if limit is None else limit)
        self._history: list[Cycle] = []
        self._bar: ProgressBar | None = None

    def solve(self, problem: Problem) -> Result:
        options, self._problem = self._options, problem
        self._goal = options.goal(problem.space.eps)
        self._x: Array = None
        if options.progress and problem.space.team.rank == 0:
            self._bar = ProgressBar(self._goal.rtol, self._columns)
        try:
            halt, error = self._solve_columns()
        finally:
            if self._bar:
                self._bar.close()
        if halt and halt.status in (Status.UNDEFINED, Status.OVERFLOW):
            error = math.inf
        halt, history = halt or Halt(Status.CONVERGED), self._history
        return Result(
            x=self._shaped(self._stored()),
            converged=halt.status is Status.CONVERGED,
            status=halt.status,
            message=explain(halt.status, halt.detail, error, self._budget.used),
            error_estimate=error,
            matvecs=self._budget.used,
            cycles=len(history),
            max_dimension=max((cycle.dimension for cycle in history), default=0),
            history=tuple(history),
        )

    def _solve_columns(self) -> tuple[Halt | None, float]:
        """The first failure, and the largest error."""
        norms = [self._problem.space.norm(self._vector(i)) for i in range(self._columns)]
        if not all(map(math.isfinite, norms)):
            raise ValueError("b holds NaN or Inf, or its norm overflows; mend or scale it.")
        halt, error, is_stopped = None, 0.0, False
        for column, norm in enumerate(norms):
            if norm == 0 or not len(self._options.times):
                continue
            if is_stopped:
                return halt or Halt(Status.STOPPED), max(error, 1.0)
            self._column = column
            job, outcome = self._attempt(norm, careful=False)
            is_stopped = job.is_stopped
            if self._deserves_second_try(job, outcome):
                second_job, second = self._attempt(norm, careful=True)
                is_stopped = second_job.is_stopped
                if second.error <= outcome.error or is_stopped or not second.halt:
                    job, outcome = second_job, second
            self._store(job, final=True)
            halt, error = halt or outcome.halt, max(error, outcome.error)
        return halt, error

    def _attempt(self, norm: float, careful: bool) -> tuple[Job, Outcome]:
        options, problem, goal = self._options, self._problem, self._goal
        setting = problem.setting(options.family, 2 if options.f == "sign" else 1)
        schedule = partial(make_schedule, options.method, setting, careful)
        job = Job(
            problem.space, problem.product, self._budget, self._vector(self._column), norm,
            options.times, goal, options.seed, schedule, self._report,
        )  # fmt: skip
        outcome = options.drive(job).first(len(options.times))
        # Without a tolerance only a breakdown ends a run by itself, and that is exact.
        is_exact = goal.is_open and outcome.error < problem.space.eps**0.5
        if outcome.halt or is_exact or goal.is_met(outcome.errors, outcome.norms):
            return job, outcome
        errors, status = outcome.errors, Status.UNREACHABLE
        if job.is_stopped:
            status = Status.STOPPED
        elif (
            errors.quadrature > np.maximum(errors.rounding, goal.allowed(outcome.norms) / 2)
        ).any():
            status = Status.QUADRATURE
        return job, replace(outcome, halt=Halt(status))

    def _deserves_second_try(self, job: Job, outcome: Outcome) -> bool:
        """Whether long orthonormal cycles may succeed where Auto's quick ones have failed."""
        if not (outcome.halt and isinstance(self._options.method, Auto)):
            return False
        if job.is_stopped or self._budget.left < 1 or is_tiny(job.space.size):
            return False
        if outcome.halt.status is Status.UNREACHABLE:
            return self._goal.is_met(outcome.errors.scaled(0.3 / job.inflation), outcome.norms)
        return outcome.halt.status in (Status.DIVERGED, Status.UNDEFINED, Status.QUADRATURE)

    def _report(self, job: Job, dimension: int, error: float) -> bool:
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
            return bool(callback(Iterate(self._shaped(self._store(job, final=False)), used, error)))

        return any(team.gather(ask))

    def _vector(self, column: int) -> Array:
        b = self._b if self._b.ndim == 1 else self._b[:, column]
        return self._problem.space.backend.cast(b)

    def _store(self, job: Job, final: bool) -> Array:
        """x, shaped (times, N, columns), with the job's outputs in it: ours if final, or a copy."""
        backend, count = job.space.backend, len(job.times)
        outputs = job.outputs[:count, :]
        if self._columns == 1:
            own = final and job.outputs.shape[0] == count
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
