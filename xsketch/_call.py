"""One call: each column of b in turn, a second try where that can help, and the report."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ._backends.operator import Budget
from ._drivers.job import Job
from ._methods.auto import make_schedule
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
        self._x = None
        if options.progress and problem.space.team.rank == 0:
            self._bar = ProgressBar(self._goal.rtol, self._columns)
        try:
            norms = [problem.space.norm(self._vector(i)) for i in range(self._columns)]
            if not all(map(math.isfinite, norms)):
                raise ValueError("b holds NaN or Inf, or its norm overflows; mend or scale it.")
            halt, error = None, 0.0
            for self._column, norm in enumerate(norms):
                if norm == 0 or not len(options.times):
                    continue
                if halt and halt.status in (Status.STOPPED, Status.BUDGET):
                    error = max(error, 1.0)
                    break
                outcome = self._solve_column(norm)
                error = max(error, outcome.error)
                if outcome.halt and (halt is None or outcome.halt.status is Status.STOPPED):
                    halt = outcome.halt if not halt else Halt(Status.STOPPED)
                if self._was_stopped and not halt and any(norms[self._column + 1 :]):
                    halt = Halt(Status.STOPPED)
        finally:
            if self._bar:
                self._bar.close()
        status, history, matvecs = (
            halt.status if halt else Status.CONVERGED,
            self._history,
            self._budget.used,
        )
        return Result(
            x=self._shaped(self._stored()),
            converged=halt is None,
            status=status,
            message=explain(status, halt.detail if halt else "", error, matvecs),
            error_estimate=error,
            matvecs=matvecs,
            cycles=len(history),
            max_dimension=max((cycle.dimension for cycle in history), default=0),
            history=tuple(history),
        )

    def _solve_column(self, norm: float) -> Outcome:
        job, outcome = self._attempt(norm, careful=False)
        if isinstance(self._options.method, Auto) and self._deserves_second_try(job, outcome):
            second_job, second = self._attempt(norm, careful=True)
            if second.error <= outcome.error or not second.halt:
                job, outcome = second_job, second
            elif self._was_stopped:
                outcome = replace(outcome, halt=second.halt)
        self._store(job, final=True)
        return outcome

    def _attempt(self, norm: float, careful: bool) -> tuple[Job, Outcome]:
        options, problem, goal = self._options, self._problem, self._goal
        setting = problem.setting(options.family, 2 if options.f == "sign" else 1)

        self._was_stopped = False
        b = self._vector(self._column)
        job = Job(
            problem.space, problem.product, self._budget, b, norm, options.times, goal,
            options.seed, lambda: make_schedule(options.method, setting, careful), self._report,
        )  # fmt: skip
        outcome, rows = options.drive(job), slice(len(options.times))
        outcome = replace(outcome, errors=outcome.errors[rows], norms=outcome.norms[rows])
        # Without a tolerance only a breakdown ends a run by itself, and that is exact.
        exact = goal.is_open and outcome.error < problem.space.eps**0.5
        if not (outcome.halt or exact or goal.is_met(outcome.errors, outcome.norms)):
            errors = outcome.errors
            by_rule = np.any(
                errors.quadrature > np.maximum(errors.rounding, goal.allowed(outcome.norms) / 2)
            )
            outcome = replace(
                outcome, halt=Halt(Status.QUADRATURE if by_rule else Status.UNREACHABLE)
            )
        return job, outcome

    def _deserves_second_try(self, job: Job, outcome: Outcome) -> bool:
        """Whether long orthonormal cycles may succeed where Auto's quick ones have failed."""
        if outcome.halt is None or self._was_stopped or self._budget.left < 1:
            return False
        if job.space.size <= self._history[-1].dimension if self._history else True:
            return False
        if outcome.halt.status is Status.UNREACHABLE:
            errors = outcome.errors.scaled(0.1 / job.inflation)
            return self._goal.is_met(errors, outcome.norms) and self._goal.rtol > 4 * job.space.eps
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

        self._was_stopped = any(team.gather(ask))
        return self._was_stopped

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

    def _stored(self) -> Any:
        if self._x is None:
            space = self._problem.space
            self._x = space.backend.zeros(len(self._options.times), space.length, self._columns)
        return self._x

    def _shaped(self, x: Array) -> Array:
        times = slice(None) if self._options.is_sequence else 0
        return x[times, :, slice(None) if self._b.ndim == 2 else 0]
