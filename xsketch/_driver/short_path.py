"""A problem whose dense form costs less than any other algorithm takes to start.

The selection could only choose that form, and would take longer than it does. A miss goes the
usual way.
"""

import logging
from typing import Any

from .._algorithms.dense.algorithm import DenseEvaluation, Diagonalisation
from .._algorithms.dense.form import LEAST_ROUNDINGS, DenseForm
from .._backends.space import Space
from .._failure import Failure
from .._functions.function import MatrixFunction
from .._operators import cost
from .._operators.dense_matrix import DenseMatrix
from .._problem.approximation import RitzRange
from .._problem.tolerance import Tolerance
from .._result import Cycle
from .._types import Array, Host
from . import selection
from .outcome import Outcome
from .verdict import accept

# A usual form takes at least the time of so many products of matrices.
_LEAST_PRODUCTS = 20
_log = logging.getLogger(__name__)


def may_apply(f: MatrixFunction, space: Space) -> bool:
    least = _LEAST_PRODUCTS * cost.dense_product(space, False)
    return space.size > 0 and least < least_start(f, space)


def least_start(f: MatrixFunction, space: Space) -> float:
    """Of the other algorithms. Only a series and a direct solve start sooner than a Krylov run."""
    return cost.series_start(space) if f.ode or f.pole_order else cost.krylov_start(space)


def solve(
    f: MatrixFunction, A: Any, space: Space, b: Array, t: Host, tolerance: Tolerance, seed: int
) -> Outcome | None:
    """For a stored A, and `Auto` with no limit and no one to report to. None leaves it open.

    t is shaped as the leading axes of x.
    """
    block = space.backend.cast(b if b.ndim == 2 else b[:, None])
    rtol = (
        tolerance.for_planning(space.backend.block_norms(block))
        if tolerance.atol
        else tolerance.rtol
    )
    if not (t.size and block.shape[1] and rtol > LEAST_ROUNDINGS * space.eps):
        return None
    matrix = DenseMatrix.of(space.backend, A)
    kinds = [
        each.kind for each in (Diagonalisation, DenseEvaluation) if each in selection.ALGORITHMS
    ]
    forms: list[DenseForm] = [
        kind(f, space, t.ravel(), rtol) for kind in kinds if matrix.is_in_range
    ]
    form = _cheapest(forms, matrix, block.shape[1], least_start(f, space))
    if not (form and form.made(matrix, seed)):
        return None
    try:
        x = form.times_block(block, tolerance)
    except Failure:
        return None
    if not accept(x, tolerance):
        return None
    error = x.error
    _log.debug("By the short path, %s: converged, with an error of %.1e", form.name, error)
    outputs = space.backend.xp.reshape(x.outputs, (*t.shape, *b.shape))
    history = (Cycle(0, space.size, error),)
    return Outcome(
        outputs, None, error, x.diagnostics.assumption, (form.name,), history, 0, 0, RitzRange()
    )


def _cheapest(
    forms: list[DenseForm], A: DenseMatrix, columns: int, ceiling: float
) -> DenseForm | None:
    best = None
    for form in reversed(forms):  # an evaluation is usually cheaper, and spares a look at symmetry
        if (best is None or form.cost(None, columns) < ceiling) and (
            own := form.cost(A, columns)
        ) < ceiling:
            best = form
            ceiling = own
    return best
