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
from .choice import Grouping, Route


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
    A, width = problem.A.stacked(len(norms)), len(norms)
    backend, tolerance = A.space.backend, problem.tolerance
    b, sufficient = backend.xp.reshape(backend.cast(block), (-1,)), 0.0
    if plan := grouping.series:
        x = plan.sum(replace(problem, A=A, b=b), norms, grouping.vectors)
        errors, sizes = x.errors.total.reshape(-1, width), x.norms.reshape(-1, width)
        sufficient = plan.sufficient
    else:
        # With columns of norm 1, a run goes on until the error of all is small beside the least.
        scales = backend.xp.reshape(backend.zeros(block.shape[0], 1) + backend.upload(norms), (-1,))
        A.budget.limit = min(A.budget.limit, grouping.products)
        own = replace(
            problem, A=A, b=b / scales, b_norm=math.sqrt(width), scales=scales,
            tolerance=Tolerance(tolerance.rtol, tolerance.atol / norms.max()),
        )  # fmt: skip
        x = Attempts(own, prepare).make(Route(), own).x
        x = replace(x, rows=own.outputs(x.rows))
        errors, sizes = np.outer(x.errors.total, norms), A.space.column_norms(x.rows)
        if x.halt and x.halt.status is Status.UNREACHABLE:  # as it is for the least column
            x = replace(x, halt=None)
        if x.diagnostics.assumption and A.space.is_single:  # double precision may do without it
            x = replace(x, halt=Halt(Status.UNREACHABLE))
    problem.progress.store(x.rows)
    is_exact = (errors == 0) & (problem.times == 0)[:, None]  # any other zero has underflowed
    relative = np.where(is_exact, 0, np.where(errors / sizes >= 0, errors / sizes, np.inf)).max(0)
    is_met = (is_exact | (errors <= tolerance.allowed(sizes))).all(axis=0) & (x.halt is None)
    return Verdicts(relative, is_met, relative < sufficient, replace(x, rows=None))
