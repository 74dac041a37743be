"""The one cost model: the time of a step of each kind, and of a factorisation before it is made.

Times are in nanoseconds of one core, for one column. They never come from the clock, so that
results repeat; only their ratios matter.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import scipy.sparse

from .._backends.cpu.factors import WORKSPACE, Factors, factorise, superlu_can_count
from .._backends.memory import host_capacity
from .._backends.operator import Operator
from .._backends.space import Space
from .graph import Shape, shape_of

#: A basis, a group of columns and the factors may each take this share of the memory.
MEMORY_SHARE = 0.25
#: A prediction is made only where this many times its own cost is at stake.
STAKE = 30
#: Even without fill, the factors and the analysis take this many times the entries of A.
LEAST_FILL = 2

# The rates, fitted to meshes.
_MULTIPLICATION = 0.5  # of a sparse product
_CACHE_MISS = 1.2  # and more for an entry whose column is far from its neighbours'
_DENSE_OPERATION = 0.03  # a multiplication of BLAS 3 or LAPACK
_DENSE_READING = 0.3  # of an entry, in a product with few vectors
_DENSE_PASS = 1.0  # for each entry of an entrywise operation
_OUTPUT_ENTRY = 4.0  # to scale, measure and store one
_HERMITIAN_CUBE = 0.12  # eigh, for N^3
_HERMITIAN_ENTRY = 70.0  # and for N^2
_GENERAL_CUBE = 1.2  # eig, likewise
_GENERAL_ENTRY = 400.0
_LU_CUBE = 0.012  # and getrf
_LU_ENTRY = 12.0
_CALL = 2.5e3  # of NumPy, on short arrays
_SERIES_CALLS = 7.5e3  # the host's work in one term of a series
_SERIES_START = 8e5  # in a series, however short
_KRYLOV_CALLS = 9e4  # in one Krylov step, with its share of the small dense work
_KRYLOV_START = 4e6  # in a Krylov run, however short
_LANCZOS_CALLS = 2e4  # in one Lanczos step
_TRIDIAGONAL_ENTRY = 300.0  # in its checks, for m^2
_TRIDIAGONAL_CUBE = 0.06  # and for m^3
_SAMPLE = 30.0  # for each value of a scalar function
_FACTOR_ROW = 1500  # SuperLU's factorisation, for each row
_FACTOR_ENTRY = 20  # for each entry of the factors
_FACTOR_OPERATION = 0.46  # for each row, times the square of the factors' entries in a row
_SOLVE_ROW = 50  # a solve and its Arnoldi step, for each row
_SOLVE_ENTRY = 1.5  # for each entry of the factors
_SEARCH_START = 1.5e5  # a search of A's graph, however small
_SEARCH_ENTRY = 6  # for each entry and each row
_SPARSE_POWER = 12  # for each multiplication in a product of two sparse matrices
_ANALYSIS_START = 5e5  # the fill of a pencil, however small
_ANALYSIS_ENTRY = 40  # for each entry of A

# Beside the product, a term of a series takes these multiplications for each entry of a vector.
_SERIES_WORK = 3
# A Lanczos step takes these.
_LANCZOS_WORK = 8
# And a Krylov step these, for its inner products and combinations.
_KRYLOV_WORK = 12
# Single precision saves this share of both.
_SINGLE_SAVING = 0.4
# A copy of A in it, with its faster form, takes the time of so many products.
_ROUNDED_COPY = 20
# A cycle adds about so many rows to a chain.
_CHAIN_LINK = 30
# However short a chain is, its checks call f a dozen times for each t.
_CHAIN_CHECKS = 1e6
# This share of a product reads A, which the columns of a block do together.
_READING_SHARE = 2 / 3
# Beside its factors, SuperLU holds these bytes for each row.
_ROW_BYTES = 200
# The factors of a plane mesh have about this many times the entries of A.
_PLANE_FILL = 16


def series_step(A: Operator, width: int = 1) -> float:
    return _product(A, width) + _passes(A.space, width, _SERIES_WORK, _SERIES_CALLS)


def krylov_step(A: Operator, width: int = 1, dense_work: float = 1.0) -> float:
    """See `MatrixFunction.dense_work`."""
    return _product(A, width) + _passes(A.space, width, _KRYLOV_WORK, dense_work * _KRYLOV_CALLS)


def lanczos_step(A: Operator, width: int = 1) -> float:
    return _product(A, width) + _passes(A.space, width, _LANCZOS_WORK, _LANCZOS_CALLS)


def tridiagonal_checks(space: Space, order: float) -> float:
    """Of all the convergence checks of a Lanczos run that diagonalises T, up to this order."""
    return space.backend.host_weight * (_TRIDIAGONAL_ENTRY + _TRIDIAGONAL_CUBE * order) * order**2


def scalar_samples(space: Space, count: float) -> float:
    """Of a function's values at so many points, and their Fourier transform."""
    return space.backend.host_weight * _SAMPLE * count


def basis_rows(space: Space, rows: int) -> float:
    """What so many more rows of the basis add to a Krylov step: an inner product and an update."""
    return _passes(space, 1, 2 * rows, 0.0)


def orthogonalisation(space: Space) -> float:
    """What a step of a short Arnoldi cycle takes beyond one with a Newton basis."""
    return _passes(space, 1, _KRYLOV_WORK, 0.0)


def steps_to_repay_relaxing(A: Operator) -> float:
    """Those of a Krylov run that save what going over to single precision costs."""
    product = _product(A, 1)
    step = A.degree * product + _passes(A.space, 1, _KRYLOV_WORK, 0.0)
    return (_ROUNDED_COPY * product + krylov_start(A.space)) / (_SINGLE_SAVING * step)


def sparse_series_step(space: Space, row_work: float) -> float:
    """Before A is prepared."""
    return _passes(space, 1, row_work + _SERIES_WORK, _SERIES_CALLS)


def sparse_krylov_step(space: Space, row_work: float) -> float:
    """With a matrix other than A."""
    return _passes(space, 1, row_work + _KRYLOV_WORK, _KRYLOV_CALLS)


def outputs(space: Space, times: int, terms: float) -> float:
    """Of gathering b, and of summing so many terms for each t and measuring the results."""
    weight = 1 + space.backend.is_complex
    each = weight * _OUTPUT_ENTRY + weight**2 * 2 * _DENSE_OPERATION * terms
    return space.longest * (times * each + weight * _OUTPUT_ENTRY)


def series_start(space: Space) -> float:
    """The least that any algorithm but a dense one takes, the driver's work included."""
    return space.backend.host_weight * _SERIES_START


def krylov_start(space: Space) -> float:
    return space.backend.host_weight * _KRYLOV_START


def dense_product(space: Space, is_complex: bool, stack: int = 1) -> float:
    """Of so many pairs of matrices of order N, with the sum or the norm that goes with it."""
    weight = 1 + is_complex
    arithmetic = weight**2 * _DENSE_OPERATION * space.size**3 + weight * _DENSE_PASS * space.size**2
    return stack * arithmetic + calls(space, 1)


def dense_images(space: Space, vectors: int) -> float:
    """The products of a dense matrix of order N with so many vectors, and their norms."""
    norms = (1 + space.backend.is_complex) * _OUTPUT_ENTRY * space.size * vectors
    return _blas_product(space, vectors) + norms + calls(space, 1)


def dense_passes(space: Space, count: float) -> float:
    """Calls that each pass over a matrix of order N."""
    return count * _DENSE_PASS * space.size**2 + calls(space, count)


def eigenvectors(space: Space, is_complex: bool, is_hermitian: bool) -> float:
    """Their lower-order work is in short steps, which a GPU does no faster than the host."""
    n = space.size
    weight = 1 + is_complex
    if is_hermitian:
        steps = space.backend.host_weight * _HERMITIAN_ENTRY * n**2
        return weight * (weight * _HERMITIAN_CUBE * n**3 + steps)
    return space.backend.host_weight * weight * (_GENERAL_CUBE * n**3 + _GENERAL_ENTRY * n**2)


def calls(space: Space, count: float) -> float:
    return space.backend.host_weight * _CALL * count


def search(order: int, entries: int) -> float:
    """Of `graph.rows_reached`."""
    return _SEARCH_START + _SEARCH_ENTRY * (entries + order)


def sparse_power(space: Space, multiplications: float) -> float:
    """Of SciPy's product of two sparse matrices, and of two passes over the result."""
    return _SEARCH_START + (1 + space.backend.is_complex) * _SPARSE_POWER * multiplications


def chain(space: Space, order: float, products: float) -> float:
    """Of an f that takes so many products of matrices, on a chain as it grows to this order."""
    return space.backend.host_weight * products * _DENSE_OPERATION * order**4 / (4 * _CHAIN_LINK)


def chain_checks(space: Space, times: int) -> float:
    """Beyond those for the first t, which a run's start includes."""
    return space.backend.host_weight * _CHAIN_CHECKS * (times - 1)


def analysis(space: Space, row_work: float) -> float:
    """Of finding `Pencil.cost`."""
    return _ANALYSIS_START + _ANALYSIS_ENTRY * row_work * space.size


def _product(A: Operator, width: int) -> float:
    if A.is_dense:
        return _blas_product(A.space, width) / width
    work = A.row_work * (1 - _READING_SHARE + _READING_SHARE / width)
    misses = A.scattered_share * A.row_work * A.space.longest / width
    return _passes(A.space, width, work, 0.0) + _CACHE_MISS * misses


def _passes(space: Space, width: int, work: float, host: float) -> float:
    """So many multiplications for each entry of a vector, and the host's share."""
    weight = space.backend.arithmetic_weight * (1 + space.backend.is_complex)
    arithmetic = weight * _MULTIPLICATION * space.longest * work
    return arithmetic + space.backend.host_weight * host / width


def _blas_product(space: Space, vectors: int) -> float:
    weight = 1 + space.backend.is_complex
    return (weight * _DENSE_READING + weight**2 * _DENSE_OPERATION * vectors) * space.size**2


class FactorCost(NamedTuple):
    #: At the peak, or infinite beyond SuperLU's sizes.
    bytes: float
    factorisation: float
    solve: float
    #: The products that cross the graph.
    depth: int

    @classmethod
    def of(cls, matrix: Any, space: Space) -> "FactorCost":
        if scipy.sparse.issparse(matrix):
            shape = shape_of(matrix)
            cost = cls.of_shape(shape, space)
            is_countable = superlu_can_count(matrix.nnz, shape.fill)
            return cost if is_countable else cost._replace(bytes=math.inf)
        n = space.size
        weight = 1 + space.backend.is_complex
        size = 4 * n**2 * 8 * weight  # the shifted matrix, its factors, and a wider copy
        factorisation = weight**2 * _LU_CUBE * n**3 + weight * _LU_ENTRY * n**2
        return cls(size, factorisation, _solve_time(_DENSE_READING / _SOLVE_ENTRY * n**2, space), 1)

    @classmethod
    def of_shape(cls, shape: Shape, space: Space) -> "FactorCost":
        n = space.size
        entries, depth = shape
        weight = 1 + space.backend.is_complex
        operations = weight**2 * _FACTOR_OPERATION * entries**2 / n
        factorisation = _FACTOR_ROW * n + _FACTOR_ENTRY * entries + operations
        size = WORKSPACE * entries * (8 * weight + 4) + _ROW_BYTES * n
        return cls(size, factorisation, _solve_time(entries, space), depth)

    @classmethod
    def guessed(cls, space: Space, row_work: float, growth: float = _PLANE_FILL) -> "FactorCost":
        """Without a look at A, if its factors have this many times its entries."""
        fill = min(growth * row_work, space.size) * space.size
        return cls.of_shape(Shape(fill, 1), space)

    def bare_solve(self, width: int) -> float:
        """For each of so many columns, without an Arnoldi step."""
        return (self.solve - _KRYLOV_CALLS) * (1 - _READING_SHARE + _READING_SHARE / width)

    def in_complex(self) -> "FactorCost":
        """For a real matrix with a complex shift: twice the entries, and four times the flops."""
        return FactorCost(2 * self.bytes, 3 * self.factorisation, 2 * self.solve, self.depth)

    @staticmethod
    def room(space: Space) -> float:
        """The bytes that the machine can spare."""
        return MEMORY_SHARE * space.backend.capacity()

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
    return weight * (_SOLVE_ROW * space.size + _SOLVE_ENTRY * entries) + _KRYLOV_CALLS
