"""Each column of b in turn, by one route after another; and the `Result`."""

import math
from dataclasses import replace

from .._restart.errors import Approximation
from .._restart.problem import Problem
from .._result import Halt, Result, Status, explain
from .._types import Array
from .advice import unreachable
from .attempt import Attempts, Prepare
from .choice import better, first_route, next_route

# A refusal's estimate is trusted only where this many times it leaves a digit; that of rounding
# errors is less sure, since it is a first-order one.
_DOUBT, _ROUNDING_DOUBT = 2, 30


def solve_columns(problem: Problem, b: Array, prepare: Prepare) -> Result:
    """`problem` is complete but for its column of b."""
    space, progress, attempts = problem.A.space, problem.progress, Attempts(problem, prepare)
    columns = [b] if b.ndim == 1 else [b[:, i] for i in range(b.shape[1])]
    norms = [space.norm(space.backend.cast(column)) for column in columns]
    if not all(map(math.isfinite, norms)):
        raise ValueError("b holds NaN or Inf, or its norm overflows; mend or scale it.")
    halt, error, assumption = None, 0.0, ""
    for progress.column, (column, norm) in enumerate(zip(columns, norms, strict=True)):
        if norm == 0 or not len(problem.times):
            continue
        if progress.is_stopped:
            halt, error = halt or Halt(Status.STOPPED), max(error, 1.0)
            break
        x = _solve_column(replace(problem, b=column, b_norm=norm), attempts)
        halt, error = halt or x.halt, max(error, x.error)
        assumption = assumption or x.diagnostics.assumption
    return _result(problem, halt or Halt(Status.CONVERGED), error, assumption)


def _solve_column(problem: Problem, attempts: Attempts) -> Approximation:
    """Store the best attempt's outputs, and return the rest of it."""
    route, best, tried = first_route(problem), None, []
    while route:
        latest = attempts.make(route, problem)
        best = better(latest, best, problem.progress.is_stopped) if best else latest
        tried.append(latest := latest._replace(x=replace(latest.x, rows=None)))  # frees them
        route = next_route(problem, best, tried)  # type: ignore[assignment]
    assert best is not None
    problem.progress.store(best.x.rows)
    x, halt = replace(best.x, rows=None), best.x.halt
    if halt and halt.status is Status.UNREACHABLE:
        halt = Halt(halt.status, unreachable(problem, best, tried))
    return replace(x.without_assumption(), halt=halt) if halt else x


def _result(problem: Problem, halt: Halt, error: float, assumption: str) -> Result:
    status, history, used = halt.status, problem.progress.history, problem.A.budget.used
    if status in (Status.UNDEFINED, Status.OVERFLOW):
        error = math.inf
    elif status not in (Status.CONVERGED, Status.STOPPED):
        # So far it is relative to x, which may be mostly error: |x| >= |truth| (1 - doubt).
        doubt = error * (_ROUNDING_DOUBT if status is Status.UNREACHABLE else _DOUBT)
        error = error / (1 - doubt) if doubt < 1 else math.inf
    return Result(
        x=problem.progress.x(),
        converged=status is Status.CONVERGED,
        status=status,
        message=f"{explain(status, halt.detail, error, used)} {assumption}".strip(),
        error_estimate=error,
        matvecs=used,
        cycles=len(history),
        max_dimension=max((cycle.dimension for cycle in history), default=0),
        history=tuple(history),
    )
