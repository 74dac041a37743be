"""What the algorithms for several columns at once share: their width, and errors by column."""

import math

import numpy as np

from .._operators import cost
from .._problem.approximation import Approximation, Errors
from .._problem.context import Context
from .._problem.problem import Problem
from .._types import Array, Host

# Such an algorithm may take this share of the budget. The rest serves the columns that it misses.
_BUDGET_SHARE = 0.25
# Up to this order, Arnoldi is exact before a series has converged.
_EXACT_SOON = 8
# A series holds this many terms, which one pass adds to the outputs.
_FEW_TERMS = 8
# It holds this many if the outputs are many too, or a pass would cost less than its call.
_MANY_TERMS = 34
# That is so up to this many entries in a term.
_FEW_ENTRIES = 1 << 11
#: A block has about this many entries, so that a few terms or basis vectors stay in the cache.
BLOCK_ENTRIES = 1 << 18
#: But that of a series has at least the columns that fill two cache lines.
SERIES_WIDTH = 16


def may_group(problem: Problem) -> bool:
    """There is work, with an end; and columns whose norms can be measured together."""
    has_work = any(problem.times.tolist()) and not problem.tolerance.is_zero
    return has_work and problem.A.space.is_ordinary(max(problem.column_norms.tolist()))


def may_use_series(problem: Problem) -> bool:
    return problem.f.ode is not None and problem.A.space.size > _EXACT_SOON and may_group(problem)


def budget_share(problem: Problem) -> float:
    """For each column."""
    return _BUDGET_SHARE * problem.A.budget.left / problem.width


def group_width(problem: Problem, room: float, vectors: int, wanted: float) -> int:
    """That of equal groups, if each column takes so many vectors beside its outputs."""
    most = max(int(min(room / (vectors + len(problem.times)), wanted)), 1)
    return math.ceil(problem.width / math.ceil(problem.width / most))


def series_cost(problem: Problem, terms: float, width: int) -> float:
    """For each column, once the series is planned."""
    return terms * cost.series_step(problem.A, width) + cost.outputs(
        problem.A.space, len(problem.times), terms
    )


def series_terms(problem: Problem, context: Context) -> int:
    space = problem.A.space
    is_short = problem.width * space.longest <= _FEW_ENTRIES * space.backend.host_weight
    wants_many = len(problem.times) > _FEW_TERMS or is_short
    return int(min(_MANY_TERMS if wants_many else _FEW_TERMS, context.max_vectors))


def series_width(problem: Problem, context: Context) -> int:
    if problem.width == 1:
        return 1
    wanted = max(BLOCK_ENTRIES / problem.A.space.longest, SERIES_WIDTH)
    return group_width(problem, context.room(problem.A), series_terms(problem, context), wanted)


def by_column(times: Host, outputs: Array, errors: Host, norms: Host) -> Approximation:
    """From a table of errors and from `Space.column_norms`, both by time and then by column."""
    errors = errors.reshape(len(errors), -1)
    if math.isnan(norms.sum()):  # zero, or out of range; only a zero at t = 0 is exact
        is_lost = np.isnan(norms).ravel()
        is_exact = ~errors.any(axis=0) & np.repeat(times == 0, norms.shape[1])
        errors[0, is_lost & ~is_exact] = np.inf
        norms = np.nan_to_num(norms)
    return Approximation(outputs, Errors(errors), norms.ravel())
