"""Several columns at once, as one long vector: they share products with A and the host's work."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._driver.attempt import Attempts, Prepare
from ..._driver.plan import Grouping, Route
from ..._krylov.stopping import Tolerance
from ..._problem.approximation import Approximation
from ..._problem.problem import Problem
from ..._result import Failure, Status
from ..._types import Array, Host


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
    width = len(norms)
    sufficient = 0.0
    if plan := grouping.series:
        stacked = replace(
            problem, A=problem.A.stacked(width), b=problem.A.space.backend.flattened(block)
        )
        x = plan.sum(stacked, norms, grouping.vectors)
        sufficient = plan.forecast.sufficient
        errors = x.errors.total.reshape(-1, width)
        sizes = x.norms.reshape(-1, width)
    else:
        x, errors = _share_a_run(problem, block, norms, grouping, prepare)
        sizes = problem.A.space.stacked(width).column_norms(x.outputs)
    problem.progress.store(x.outputs)
    is_exact = (errors == 0) & (problem.times == 0)[:, None]  # any other zero has underflowed
    relative = np.where(is_exact, 0, np.where(errors / sizes >= 0, errors / sizes, np.inf)).max(0)
    is_met = (is_exact | (errors <= problem.tolerance.allowed(sizes))).all(axis=0)
    return Verdicts(
        relative, is_met & (x.failure is None), relative < sufficient, replace(x, outputs=None)
    )


def _share_a_run(
    problem: Problem, block: Array, norms: Host, grouping: Grouping, prepare: Prepare
) -> tuple[Approximation, Host]:
    """The outputs, and their errors by time and by column."""
    deflation = grouping.deflation
    width = len(norms)
    backend = problem.A.space.backend
    rtol = problem.tolerance.rtol
    atol = problem.tolerance.atol / norms.max()
    offset = None
    known_errors = np.zeros(1)
    if deflation:
        problem = deflation.remainder
        (offset, share) = deflation.split(block)
        rtol = share * rtol / 2
        atol = atol / 2
        known_errors = deflation.errors
    A = problem.A.stacked(width)
    A.budget.limit = min(A.budget.limit, grouping.products)
    # With columns of norm 1, a run goes on until the error of all is small beside the least.
    scales = backend.flattened(backend.zeros(block.shape[0], 1) + backend.upload(norms))
    own = replace(
        problem,
        A=A,
        b=backend.flattened(block) / scales,
        b_norm=math.sqrt(width),
        scales=scales,
        offset=offset,
        tolerance=Tolerance(rtol, atol),
    )
    x = Attempts(own, prepare).make(Route(), own).x
    x = replace(x, outputs=own.outputs(x.outputs))
    if x.failure and x.failure.status is Status.UNREACHABLE:  # as it is for the least column
        x = replace(x, failure=None)
    if x.diagnostics.assumption and (A.space.is_single or deflation):
        x = replace(x, failure=Failure(Status.UNREACHABLE))  # a finer eps may do without it
    return x, np.outer(x.errors.total + known_errors, norms)
