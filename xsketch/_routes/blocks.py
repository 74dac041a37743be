"""Several columns at once, as one long vector: they share products with A and the host's work."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._restart.errors import Approximation
from .._restart.problem import Problem
from .._restart.stopping import Tolerance
from .._result import Halt, Status
from .._types import Array, Host
from .attempt import Attempts, Prepare
from .route import Grouping, Route


class Verdicts(NamedTuple):
    """For each column of a group."""

    errors: Host
    is_met: Host
    #: It misses the tolerance, but no other route would do much better.
    is_final: Host
    #: Of the whole group, without its rows.
    x: Approximation


def solve_together(
    problem: Problem, block: Array, norms: Host, grouping: Grouping, prepare: Prepare
) -> Verdicts:
    """Store the outputs for these columns, which have these norms."""
    width, sufficient = len(norms), 0.0
    if plan := grouping.series:
        stacked = replace(
            problem, A=problem.A.stacked(width), b=problem.A.space.backend.flattened(block)
        )
        x, sufficient = plan.sum(stacked, norms, grouping.vectors), plan.forecast.sufficient
        errors, sizes = x.errors.total.reshape(-1, width), x.norms.reshape(-1, width)
    else:
        x, errors = _share_a_run(problem, block, norms, grouping, prepare)
        sizes = problem.A.space.stacked(width).column_norms(x.rows)
    problem.progress.store(x.rows)
    is_exact = (errors == 0) & (problem.times == 0)[:, None]  # any other zero has underflowed
    relative = np.where(is_exact, 0, np.where(errors / sizes >= 0, errors / sizes, np.inf)).max(0)
    is_met = (is_exact | (errors <= problem.tolerance.allowed(sizes))).all(axis=0)
    return Verdicts(
        relative, is_met & (x.halt is None), relative < sufficient, replace(x, rows=None)
    )


def _share_a_run(
    problem: Problem, block: Array, norms: Host, grouping: Grouping, prepare: Prepare
) -> tuple[Approximation, Host]:
    """The outputs, and their errors by time and by column."""
    deflation, width, backend = grouping.deflation, len(norms), problem.A.space.backend
    rtol, atol = problem.tolerance.rtol, problem.tolerance.atol / norms.max()
    offset, known_errors = None, np.zeros(1)
    if deflation:
        problem, (offset, share) = deflation.remainder, deflation.split(block)
        rtol, atol, known_errors = share * rtol / 2, atol / 2, deflation.errors
    A = problem.A.stacked(width)
    A.budget.limit = min(A.budget.limit, grouping.products)
    # With columns of norm 1, a run goes on until the error of all is small beside the least.
    scales = backend.flattened(backend.zeros(block.shape[0], 1) + backend.upload(norms))
    own = replace(
        problem, A=A, b=backend.flattened(block) / scales, b_norm=math.sqrt(width), scales=scales,
        offset=offset, tolerance=Tolerance(rtol, atol),
    )  # fmt: skip
    x = Attempts(own, prepare).make(Route(), own).x
    x = replace(x, rows=own.outputs(x.rows))
    if x.halt and x.halt.status is Status.UNREACHABLE:  # as it is for the least column
        x = replace(x, halt=None)
    if x.diagnostics.assumption and (A.space.is_single or deflation):
        x = replace(x, halt=Halt(Status.UNREACHABLE))  # a finer eps may do without it
    return x, np.outer(x.errors.total + known_errors, norms)
