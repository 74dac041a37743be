"""The sum on dense matrices: one step, which is then squared."""

import functools
import math

import numpy as np

from ..._backends import choice
from ..._backends.dense import Algebra
from ..._backends.memory import host_capacity
from ..._backends.space import Space
from ..._functions.dense import polynomial_products, polynomials
from ..._operators import cost
from ..._operators.dense_matrix import DenseMatrix
from ..._types import Array, Host
from ..dense.evaluations import WORK_MATRICES
from ..dense.time_grid import TimeGrid
from .steps import SCIPY_SPAN, Sum, amplification, degree_for, signed_shift, uniformising_shift

# Squarings repeat the rounding errors of one step, so with signs its terms may not cancel far.
_SIGNED_SPAN = 2.0


def squaring_cost(space: Space, times: Host, extent: float, columns: int) -> float:
    """In the nanoseconds of `_operators/cost.py`."""
    size = WORK_MATRICES * space.size**2 * space.backend.dtype.itemsize
    if size > cost.MEMORY_SHARE * min(host_capacity(), space.backend.capacity()):
        return math.inf
    span = min(extent, _SIGNED_SPAN)
    squarings = math.log2(max(extent / _SIGNED_SPAN, 1))
    products = polynomial_products(degree_for(span, space.eps) + 1) + squarings
    making = products * cost.dense_product(space, space.backend.is_complex)
    count = len(TimeGrid.of(times, True).arguments)
    return count * making + len(times) * cost.dense_images(space, columns)


def by_squaring(A: DenseMatrix, block: Array, times: Host, is_positive: bool) -> Sum | None:
    """For a block in A's precision, of which `is_positive` tells that no entry is negative.

    None if the matrices' underflow shows in x, as it can for a huge block.
    """
    backend = A.backend.widened(times.dtype.kind == "c")
    algebra = Algebra(backend, A.order)
    grid = TimeGrid.of(times, True)
    found = [_exponential(algebra, t * backend.cast(A.values), is_positive) for t in grid.arguments]
    wide = backend.widened(not choice.is_real(block))
    x = grid.applied(wide, [wide.cast(each.x) for each in found], wide.cast(block))
    extent = max(grid.accumulated([each.extent for each in found]).tolist())
    peaks = wide.block_peaks(wide.xp.concat([wide.cast(block)[None, ...], x]))
    tiny = float(np.finfo(wide.dtype).tiny)
    if np.count_nonzero((peaks[1:] < tiny * peaks[0]) & (peaks[0] > 1)):
        return None
    if all(each.is_non_negative for each in found):
        return Sum(x, extent, True, 1.0)
    starts = peaks[:-1] if grid.is_stepping else peaks[:1]
    norms = [algebra.norm(each.x) for each in found]
    norms += norms[-1:] * (grid.length - len(norms))
    cancellation = np.array(norms)[:, None] * starts / np.where(peaks[1:], peaks[1:], np.inf)
    later = amplification(peaks[1:]) if grid.is_stepping else 1.0
    return Sum(x, extent, False, max(float(cancellation.max()), later))


def _exponential(algebra: Algebra, X: Array, is_positive: bool) -> Sum:
    """Its x is exp(X) itself."""
    backend = algebra.backend
    diagonal = DenseMatrix(backend, X).on_host.diagonal()
    is_non_negative = is_positive and backend.is_non_negative(X - X * algebra.identity)
    rates = diagonal.real.tolist()
    shift: complex = uniformising_shift(min(rates))
    if not is_non_negative:
        shift = signed_shift(sum(diagonal.tolist()) / len(rates), min(rates), max(rates))
    shifted = DenseMatrix(backend, X - shift * algebra.identity)
    span = SCIPY_SPAN if is_non_negative else _SIGNED_SPAN
    radius = shifted.norm if shifted.norm <= span else max(shifted.radius, span)
    extent = max(radius, abs(shift))
    if not extent < 1 / algebra.eps:
        return Sum(X * math.nan, math.inf, False, 1.0)
    squarings = math.ceil(math.log2(max(radius / span, abs(shift) / -math.log(algebra.eps), 1)))
    length = 0.5**squarings
    coefficients = _taylor(degree_for(min(radius, span), algebra.eps))
    value = polynomials(algebra, np.exp(length * shift) * coefficients, length * shifted.values)[
        0, ...
    ]
    for _ in range(squarings):
        value = value @ value
    return Sum(value, extent, is_non_negative, 1.0)


@functools.cache
def _taylor(degree: int) -> Host:
    return np.array([[1 / math.factorial(n) for n in range(degree + 1)]])
