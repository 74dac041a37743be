"""What the factors of a matrix on the host would cost, before they are made.

Times are in nanoseconds of one core, fitted to meshes; only their ratios matter.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import scipy.sparse

from .._backends.cpu.factors import WORKSPACE, Factors, factorise, superlu_can_count
from .._backends.memory import host_capacity
from .._backends.space import Space
from .graph import Shape, shape_of

#: The factors may take this share of the memory.
_MEMORY_SHARE = 0.25
# Beside its factors, SuperLU holds these bytes for each row.
_ROW_BYTES = 200
# A factorisation: for each row, each entry of the factors, and each operation; LAPACK's operation.
_ROW, _ENTRY, _OPERATION, _DENSE_OPERATION = 1500, 20, 0.2, 0.03
# Its operations are about this many times the square of the entries in a row, for each row.
_OPERATIONS = 2.3
# A solve and its Arnoldi step: for each row and each entry of the factors.
_SOLVE_ROW, _SOLVE_ENTRY = 50, 1.5
# A step of products: for each multiplication, of which the basis adds so many in a row.
_MULTIPLICATION, _BASIS_WORK = 0.5, 12
# The host's dense work in a step of either kind.
_HOST = 1e5


class FactorCost(NamedTuple):
    #: At the peak, or infinite beyond SuperLU's sizes; and the most that the machine can spare.
    bytes: float
    room: float
    factorisation: float
    solve: float
    #: Of a restarted run by products, to compare with.
    step: float
    #: The products that cross the graph.
    depth: int

    @classmethod
    def of(cls, matrix: Any, space: Space) -> "FactorCost":
        if scipy.sparse.issparse(matrix):
            shape = shape_of(matrix)
            cost = cls.of_shape(shape, matrix.nnz / space.size, space)
            return (
                cost if superlu_can_count(matrix.nnz, shape.fill) else cost._replace(bytes=math.inf)
            )
        n = space.size
        weight = 1 + space.backend.is_complex
        size = 4 * n**2 * 8 * weight  # the shifted matrix, its factors, and a wider copy
        factorisation = weight**2 * n**3 * _DENSE_OPERATION
        solve = _solve_time(n**2, space)
        return cls(size, cls.spare(space), factorisation, solve, step_time(n, space), 1)

    @classmethod
    def of_shape(cls, shape: Shape, row_work: float, space: Space) -> "FactorCost":
        n = space.size
        (entries, depth) = shape
        weight = 1 + space.backend.is_complex
        operations = _OPERATIONS * entries**2 / n * _OPERATION
        factorisation = _ROW * n + _ENTRY * entries + weight**2 * operations
        size = WORKSPACE * entries * (8 * weight + 4) + _ROW_BYTES * n
        solve = _solve_time(entries, space)
        step = step_time(row_work, space)
        return cls(size, cls.spare(space), factorisation, solve, step, depth)

    @classmethod
    def guessed(cls, growth: float, row_work: float, space: Space) -> "FactorCost":
        """Without a look at A, if its factors have this many times its entries."""
        fill = min(growth * row_work, space.size) * space.size
        return cls.of_shape(Shape(fill, 1), row_work, space)

    @staticmethod
    def spare(space: Space) -> float:
        return _MEMORY_SHARE * space.backend.capacity()

    def factors(self, matrix: Callable[[], Any], name: str, remedy: str) -> Factors:
        """Those of the matrix whose cost this is, or a `MemoryError` before they are begun."""
        capacity = host_capacity()
        if self.bytes == math.inf:
            raise MemoryError(f"The factors of {name} exceed SuperLU's 32-bit sizes. {remedy}")
        if self.bytes > capacity:
            raise MemoryError(
                f"The factors of {name} would need about {self.bytes / 2**30:,.1f} GiB, but the "
                f"machine has {capacity / 2**30:,.1f} GiB. {remedy}"
            )
        try:
            return factorise(matrix())
        except MemoryError as error:
            raise MemoryError(f"The factors of {name} do not fit in memory. {remedy}") from error


def _solve_time(entries: float, space: Space) -> float:
    weight = 1 + space.backend.is_complex
    return weight * (_SOLVE_ROW * space.size + _SOLVE_ENTRY * entries) + _HOST


def step_time(row_work: float, space: Space) -> float:
    weight = 1 + space.backend.is_complex
    return weight * _MULTIPLICATION * space.size * (row_work + _BASIS_WORK) + _HOST
