"""What the sums on vectors and on matrices share: a step's shift and degree, and their result."""

import math
from typing import NamedTuple

import numpy as np

from ..._types import Array, Host

#: SciPy's steps span up to this many norms of the shifted A (Al-Mohy and Higham, SISC 33, 2011).
SCIPY_SPAN = 9.9
# A far entry needs a term for each edge on its way. SciPy takes up to this many for each radius.
_TERMS_PER_RADIUS = 5.6
# So many more let that entry's own series converge.
_SPARE_TERMS = 20
# The shift passes the least diagonal entry by this share, which rounding cannot undo.
_SHIFT_MARGIN = 2.0**-8


class Sum(NamedTuple):
    #: Shaped (times, N, columns).
    x: Array
    #: About |tA|, after the shift. Each unit of it costs about a rounding.
    extent: float
    is_non_negative: bool
    #: By about this factor, an early rounding error has outgrown x.
    amplification: float


def uniformising_shift(least_diagonal: float) -> float:
    return least_diagonal - _SHIFT_MARGIN * abs(least_diagonal)


def signed_shift(mean_diagonal: complex, least: float, largest: float) -> complex:
    """SciPy's; or further left, so that the terms of a lone fast decay cancel less."""
    return mean_diagonal - max(mean_diagonal.real - (least + largest) / 2, 0.0)


def degree_for(span: float, eps: float) -> int:
    """It reaches as far as SciPy's, whose shift may leave twice the norm that ours does."""
    most = int(_TERMS_PER_RADIUS * span) + _SPARE_TERMS
    if span > SCIPY_SPAN:
        return most
    degree = 0
    term = 1.0
    while term > eps and degree < most:
        degree += 1
        term *= 2 * span / degree
    return min(degree + 2, most)


def amplification(peaks: Host) -> float:
    """From the sizes of the state after equal steps, in a column for each of B's.

    An error grows as the mode that has won in the end, which the last quarter of the steps shows.
    """
    steps = len(peaks) - 1
    if steps < 2:
        return 1.0
    logarithms = np.log(peaks[:, peaks.all(axis=0)])  # an underflow has no digits to lose
    late = math.ceil(steps / 4)
    rates = (logarithms[-1] - logarithms[-1 - late]) / late
    grown = logarithms + np.arange(steps, -1, -1)[:, None] * rates
    return float(np.exp((grown - logarithms[-1]).max(initial=0.0)))
