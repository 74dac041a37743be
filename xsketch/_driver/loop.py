"""The columns of b: together where that pays, or else by one route after another; the `Result`."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._algorithms.block.krylov import solve_together
from .._algorithms.faber.series import SeriesPlans
from .._backends.space import Space
from .._problem.approximation import Approximation, Errors, largest_ratio
from .._problem.problem import Problem
from .._result import Failure, Result, Status, explain
from .._types import Array, Host
from .attempt import Attempts, Prepare
from .diagnosis import other_suspects, unreachable
from .fallbacks import better, first_route, grouping_for, next_route, short_step_for
from .plan import Attempt, Route
from .selection import Turning

# A refusal's estimate is trusted only where this many times it leaves a digit; that of rounding
# errors is less sure, since it is a first-order one.
_DOUBT, _ROUNDING_DOUBT = 2, 200
# That estimate is of typical rounding errors; the accuracy that a refusal states allows for worse.
_WORST_ROUNDING = 2
_CONVERGED = Failure(Status.CONVERGED)
_CONTRADICTION = (
    "The tolerance is unreachable: a column of b barely excites an eigenvalue to which f is very "
    "sensitive, and rounding errors {effect}. Loosen rtol, shift A, or remove that eigenvector."
)


def solve_columns(problem: Problem, b: Array, prepare: Prepare, plans: SeriesPlans) -> Result:
    """`problem` is complete but for its column of b."""
    block = b[:, None] if b.ndim == 1 else b
    norms, is_ordinary = _column_norms(problem.A.space, block)
    if all(is_ordinary.tolist()) and (result := _in_a_short_step(problem, block, norms, plans)):
        return result
    progress = problem.progress
    attempts = Attempts(problem, prepare)
    turning = Turning(problem, len(norms))
    grouping = None if turning.at_once else grouping_for(problem, norms[is_ordinary], plans)
    failure = None
    error = 0.0
    assumption = ""
    for group in _groups(is_ordinary, grouping.width if grouping else 1):
        # The columns still to solve, with the error of what is stored for them.
        left = {i: math.inf for i in group if norms[i] and len(problem.times)}
        gave_way = False
        is_shared = grouping and (grouping.series or len(group) > 1) and is_ordinary[group.start]
        if grouping and is_shared and not progress.is_stopped:
            progress.columns = group
            own = slice(group.start, group.stop)
            errors, is_met, is_final, x = solve_together(
                replace(problem, is_overtaken=turning.watcher()),
                block[:, own],
                norms[own],
                grouping,
                prepare,
            )
            gave_way = turning.gave_way(x)
            turning.has_turned |= gave_way
            is_done = is_met | is_final
            left = {i: errors[j] for j, i in enumerate(group) if not is_done[j]}
            error = max(error, float(errors[is_done].max(initial=0.0)))
            assumption = assumption or x.diagnostics.assumption * bool(is_met.any())
            if (is_done & ~is_met).any():
                failure = failure or _refusal(problem, Attempt(Route(), x), [])
            if 2 * len(left) > len(group):  # the next groups would fare no better
                grouping = None
        for i, known in left.items():
            if progress.is_stopped:
                failure = failure or Failure(Status.STOPPED)
                error = max(error, min(known, 1.0))
                continue
            progress.columns = range(i, i + 1)
            x = _solve_column(
                replace(problem, b=block[:, i], b_norm=float(norms[i])), attempts, turning
            )
            if not (x.failure or gave_way) and _contradicts(problem, x, known):
                x = x.abandoned(Failure(Status.UNREACHABLE, _CONTRADICTION))
            if is_better := not (x.failure and known < x.error):
                progress.store(x.outputs)
            failure = failure or x.failure
            error = max(error, x.error if is_better else float(known))
            assumption = assumption or x.diagnostics.assumption
            del x  # or its rows would live through the next column
    return _result(problem, failure or _CONVERGED, error, assumption)


def _in_a_short_step(
    problem: Problem, block: Array, norms: Host, plans: SeriesPlans
) -> Result | None:
    """None unless that serves every column."""
    step = short_step_for(problem, norms)
    failure = _CONVERGED
    if not (step and (x := step.take(problem.A.space.backend.flattened(block), norms))):
        return None
    error = largest_ratio(x.errors, x.norms)
    if x.meet(problem.tolerance):
        plans.short_step = step
    elif error < step.sufficient:
        final = Approximation(None, Errors.of(len(x.norms), rounding=x.errors), x.norms)
        failure = _refusal(problem, Attempt(Route(), final), [])
    else:
        return None
    problem.progress.columns = range(len(norms))
    problem.report(x.outputs, step.terms - 1, error)
    problem.progress.store(x.outputs)
    return _result(problem, failure, error, "")


def _column_norms(space: Space, block: Array) -> tuple[Host, Host]:
    """The norms; and which are ordinary, that is, far from overflow and underflow."""
    backend = space.backend
    count = block.shape[1]
    if not count:
        return np.zeros(0), np.zeros(0, bool)
    flat = backend.flattened(block)[None, :]
    (norms,) = (space.stacked(count) if count > 1 else space).column_norms(flat)
    is_ordinary = norms > 0
    for i in (i for i, flag in enumerate(is_ordinary.tolist()) if not flag):
        norms[i] = space.norm(backend.cast(block[:, i]))
        if not math.isfinite(norms[i]):
            raise ValueError("b holds NaN or Inf, or its norm overflows; mend or scale it.")
    return norms, is_ordinary


def _groups(is_ordinary: Host, width: int) -> Iterator[range]:
    """Runs of at most `width` ordinary columns, and each other column by itself."""
    first = 0
    flags = [*is_ordinary.tolist(), False]
    for i in range(1, len(flags)):
        if not (flags[first] and flags[i] and i - first < width):
            yield range(first, i)
            first = i


def _solve_column(problem: Problem, attempts: Attempts, turning: Turning) -> Approximation:
    """The best of its attempts."""
    route = first_route(problem, turning)
    best = None
    tried: list[Attempt] = []
    while route:
        may_turn = not (route.solves or any(each.route.solves for each in tried))
        own = replace(problem, is_overtaken=turning.watcher()) if may_turn else problem
        latest = attempts.make(route, own)
        if may_turn and turning.gave_way(latest.x):
            latest = latest._replace(x=latest.x.with_diagnostics(gave_way=True))
        if route.solves:
            turning.has_turned = not latest.x.failure
            turning.lacks_memory = latest.x.diagnostics.lacks_memory
        best = better(latest, best, problem.progress.is_stopped) if best else latest
        tried.append(latest := latest._replace(x=replace(latest.x, outputs=None)))  # frees them
        route = next_route(problem, best, tried, turning)  # type: ignore[assignment]
    assert best is not None
    x = best.x
    if x.failure and x.failure.status is Status.UNREACHABLE and not x.failure.detail:
        x = replace(x, failure=_refusal(problem, best, tried))
    return x.without_assumption() if x.failure else x


def _contradicts(problem: Problem, x: Approximation, known: float) -> bool:
    """Whether x is too far from the stored outputs, whose relative error is `known`.

    A longer run with other columns may have met an eigenvalue that this one alone has not.
    """
    doubt = _DOUBT * known
    if not doubt < 1:  # without a digit, an estimate says nothing of the result's size
        return False
    space = problem.A.space
    stored = problem.progress.column()
    apart = space.row_norms(stored - x.outputs[: stored.shape[0], :])
    allowed = problem.tolerance.allowed(x.norms) + doubt / (1 - doubt) * space.row_norms(stored)
    return bool((apart > allowed).any())


def _refusal(problem: Problem, best: Attempt, tried: list[Attempt]) -> Failure:
    return Failure(Status.UNREACHABLE, unreachable(problem, best, tried or [best]))


def _result(problem: Problem, failure: Failure, error: float, assumption: str) -> Result:
    status = failure.status
    history = problem.progress.history
    budget = problem.A.budget
    if status in (Status.UNDEFINED, Status.OVERFLOW):
        error = math.inf
    elif status not in (Status.CONVERGED, Status.STOPPED):
        # So far it is relative to x, which may be mostly error: |x| >= |truth| (1 - doubt).
        doubt = error * (_ROUNDING_DOUBT if status is Status.UNREACHABLE else _DOUBT)
        error *= _WORST_ROUNDING if status is Status.UNREACHABLE else 1
        error = error / (1 - doubt) if doubt < 1 else math.inf
    message = explain(status, failure.detail, error, budget.products, budget.solves)
    message += other_suspects(problem, status)
    return Result(
        x=problem.progress.x(),
        converged=status is Status.CONVERGED,
        status=status,
        message=f"{message} {assumption}".strip(),
        error_estimate=error,
        matvecs=budget.products,
        cycles=len(history),
        max_dimension=max((cycle.dimension for cycle in history), default=0),
        history=tuple(history),
        solves=budget.solves,
    )
