"""`compat.expm_multiply`: full precision in norm, and the digits of small entries too."""

import math
from typing import Any

import numpy as np

from .._algorithms.entrywise import EntrywiseSeries
from .._backends import choice
from .._backends.generic import floating_type
from .._backends.operator import Budget
from .._backends.space import Communicator
from .._operators.matrix import Matrix
from .._result import Result, Status
from .._types import Array, Host
from .multiply import funm_multiply

# Up to this |tA|, uniformisation costs little more than a polynomial that is good only in norm.
_SHORT = 300.0
# An entry below this share of its column's largest has lost digits that a series would keep.
_SMALL = 1e-2
# With signs, entries are also small by chance. They count from this many times their usual number.
_BEYOND_CHANCE = 30
# The series is not begun beyond this cost, which is some minutes and far less than SciPy's.
_MOST_COST = 1e11
# With signs it has no estimate, and must be within this many estimates of the first result.
_AGREEMENT = 10
# Beyond this relative error, its rounding errors no longer act linearly.
_ROUGH = 0.1
# Below this one, no entry of the first result can be much better.
_SLIGHT = 1e-11


def exponential_action(A: Any, b: Array, t: Host) -> tuple[Array, Result | None]:
    """exp(tA) b; and the run by `funm_multiply` that it rests on, if any."""
    matrix = Matrix(A, Communicator())
    b, dtype = matrix.check_vectors(b)
    dtype = np.result_type(dtype, np.complex64 if t.dtype.kind == "c" else bool)
    shape = (*t.shape, *b.shape)

    def by_norm() -> Result:
        # What is below the smallest normal number is as good as zero.
        tiny = float(np.finfo(dtype).tiny)
        return funm_multiply("exp", A, b, t=t, rtol=1e-17, atol=tiny, on_failure="ignore")

    if not (math.prod(shape) and np.isfinite(t).all()):
        result = by_norm()
        return result.x, result
    # An operator's dtype shows only in its products.
    first = None if choice.has_entries(matrix.value) else by_norm()
    with choice.working_on(b):
        problem = _Entries(
            matrix, b, t.ravel(), floating_type(first.x.dtype, "x") if first else dtype
        )
        x = problem.uniformised(_SHORT)
        if x is not None:
            return problem.xp.reshape(x, shape), None
        first = first or by_norm()
        x, is_superseded = problem.mended(first)
        return problem.xp.reshape(x, shape), None if is_superseded else first


class _Entries:
    """Arrays here are shaped (times, N, columns)."""

    def __init__(self, matrix: Matrix, b: Array, times: Host, dtype: np.dtype[Any]) -> None:
        self._given = choice.plain_backend(b, dtype)
        if choice.has_entries(matrix.value) and self._given.has_double:
            dtype = self._given.wide_dtype  # a long series would spend single precision's digits
        A, structure = matrix.prepare(b, [b.shape[0]], Budget(math.inf), dtype)
        A.allow_copy()
        block = A.space.backend.cast(b[:, None] if b.ndim == 1 else b)
        self.xp = A.space.backend.xp
        self._space = A.space
        self._shape = (len(times), *block.shape)
        self._series = EntrywiseSeries(A, structure, block, times)

    def uniformised(self, most_extent: float) -> Array:
        """None unless the problem is non-negative, and no longer than this."""
        series = self._series
        return self._summed() if series.is_non_negative and series.extent <= most_extent else None

    def mended(self, first: Result) -> tuple[Array, bool]:
        """With each entry from the better source; and whether that is always the series."""
        xp = self.xp
        series = self._series
        eps = float(np.finfo(self._given.dtype).eps)
        x = xp.reshape(first.x, self._shape)
        if series.is_non_negative:
            x = xp.where(x < 0, xp.zeros_like(x), x)
        has_digits = first.converged or first.error_estimate < eps**0.5
        if first.status is Status.OVERFLOW or not (has_digits or series.is_non_negative):
            return x, False
        peaks = xp.max(xp.abs(x), axis=1, keepdims=True)
        shares = xp.abs(x) / xp.where(peaks > 0, peaks, xp.ones_like(peaks))
        if has_digits and not self._has_small_entries(shares):
            return x, False
        # Uniformisation loses at most about a rounding for each unit of |tA|.
        loss = self._space.eps * (1 + series.extent)
        if loss > (_ROUGH if has_digits else eps**0.5) or (summed := self._summed()) is None:
            return x, False
        if not has_digits or (series.is_non_negative and loss < _SLIGHT):
            return summed, True
        if series.is_non_negative:  # where the two agree that well, x may be the better
            return xp.where(xp.abs(summed - x) > loss / 2 * summed, summed, x), False
        norms = peaks * xp.sqrt(xp.sum(shares * shares, axis=1, keepdims=True))
        error = min(max(first.error_estimate, eps), 1.0) * norms
        is_better = (shares < _SMALL) & (xp.abs(summed - x) <= _AGREEMENT * error)
        return xp.where(is_better, summed, x), False

    def _has_small_entries(self, shares: Array) -> bool:
        def fraction_below(level: float) -> float:
            count = self.xp.sum(self.xp.astype(shares < level, self.xp.int64))
            return int(count) / math.prod(self._shape)

        if self._series.is_non_negative:
            return fraction_below(_SMALL) > 0
        levels = (_SMALL / 10, _SMALL / 100 / math.prod(self._shape))
        return any(fraction_below(level) > _BEYOND_CHANCE * level for level in levels)

    def _summed(self) -> Array:
        """None if it would take too long, or overflows."""
        xp = self.xp
        space = self._space
        if not self._series.cost <= _MOST_COST:
            return None
        x = self._given.cast(self._series.sum())
        if not space.largest_entries([xp.reshape(xp.abs(x), (-1,))])[0] < math.inf:
            return None
        if self._series.is_non_negative:  # a subnormal term may have rounded below zero
            x = xp.where((x < 0) & (x > -space.underflow / space.eps), xp.zeros_like(x), x)
        return x
