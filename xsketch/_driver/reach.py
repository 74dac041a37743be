"""The rows that a local b can ever reach: one decay chain of many, or a sector of a symmetry.

On the others f(tA) b is zero, so the problem is that of a smaller matrix. This comes before the
selection, since it changes every cost.
"""

from typing import Any

import numpy as np

from .. import _small
from .._backends.space import Space
from .._functions.function import MatrixFunction
from .._operators import cost
from .._operators.graph import rows_reached
from .._types import Host

# A copy of the smaller matrix pays up to this share of the rows.
_MOST_SHARE = 0.5
# The search is made where the problem costs at least this many times as much.
_STAKE = 5
# A series takes the time of so many terms for its set-up, and for the shortest step.
_LEAST_TERMS = 40


def is_local(b: Host) -> bool:
    return bool(0 < np.count_nonzero(b) <= _MOST_SHARE * b.size)


def few_rows(f: MatrixFunction, A: Any, space: Space, b: Host, t: Host) -> Host | None:
    """For A in CSR. None if they are many, or not worth a search."""
    is_source = np.asarray(b.reshape(space.size, -1).any(axis=1))
    if not (A.nnz and t.size and is_local(is_source)):
        return None
    row_work = A.nnz / space.size
    least = cost.eigenvectors(space, False, True)
    if f.ode:
        terms = b.size / space.size * (_LEAST_TERMS + _small.peak(t) * _small.peak(A.data))
        least = min(terms * cost.sparse_series_step(space, row_work), least)
    if f.is_polynomial or not least > _STAKE * cost.search(space.size, A.nnz):
        return None
    rows = rows_reached(A, is_source.nonzero()[0])
    # An entry that is not finite is an error wherever it lies.
    return rows if len(rows) <= _MOST_SHARE * space.size and np.isfinite(A.data).all() else None
