"""Where a function that is known only by its values is unbounded.

log |f| is harmonic where f is analytic and not zero. So a point of a grid at which it stands above
the mean of its neighbours lies beside a singularity, and ever finer grids close in on that.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._types import Host
from .pointwise.sampling import OFFSET, Values, where_defined

# Each grid is this many times finer than the one before, and reaches over one of its steps.
_ZOOM = 4
# The coarsest grid reaches `_ZOOM` to this power times the radius.
_WIDER = 2
# Beside a pole, some point stands at least this far above its neighbours.
_PLAIN_PROMINENCE = 0.05
# A smooth function soon stands less than this above its neighbours, even in single precision.
_LEAST_PROMINENCE = 1e-6
# Towards a zero, |f| falls by about `_ZOOM` from grid to grid.
_LOG_FALL = math.log(2)
# In the last half of the grids |f| must grow by this factor. A logarithm doubles, and a jump or a
# narrow peak stays as it is.
_LOG_GROWTH = math.log(1.25)
# From here on, a point is prominent only because f overflows beside it.
_LOG_HUGE = 600.0
_EPS = 2.0**-52
_LOG_TINY = math.log(np.finfo(np.float64).tiny)


class _Samples(NamedTuple):
    points: Host
    #: log |f|, and its excess over the mean of the neighbours.
    heights: Host
    prominences: Host


def poles_of(
    values: Values, centre: complex, radius: float, axes: Sequence[complex], count: int
) -> Host:
    """The poles of f, and branch points where it is unbounded, to rounding. Some may be missed.

    `axes` span the region: one direction for a line, or 1 and 1j for the plane. The first grids
    have about `count` points. They reach to this radius, and more coarsely beyond.
    """
    reach = round(count ** (1 / len(axes)) / 2)
    step = _ZOOM**_WIDER * radius / reach
    levels = math.ceil(_WIDER - math.log(reach * _EPS, _ZOOM))
    points = np.zeros(0)
    heights = np.zeros(0)
    for level in range(levels // 2):
        if level in (0, _WIDER):
            points = np.append(points, _candidates(values, centre, step, axes, reach))
            heights = np.full(len(points), -np.inf)
        step /= _ZOOM
        if len(points):
            points, heights = _survivors(_peaks(values, points, step, axes), heights, step)
    highest = heights
    for _ in range(levels - levels // 2 if len(points) else 0):
        step /= _ZOOM
        points, own_heights, _ = _peaks(values, points, step, axes)
        highest = np.maximum(highest, own_heights)
    return np.asarray(points[highest > heights + _LOG_GROWTH])


def _candidates(
    values: Values, centre: complex, step: float, axes: Sequence[complex], reach: int
) -> Host:
    """The most prominent points of a grid. Of many poles, those near the centre come first."""
    start = np.array([centre + OFFSET * step * sum(axes)])
    (points,), _, (prominences,) = _sampled(values, start, step, axes, reach)
    order = np.lexsort((np.abs(points - centre), -prominences.clip(max=_PLAIN_PROMINENCE)))
    best = order[: math.isqrt(len(points)) // 2]
    return np.asarray(points[best[prominences[best] > _LEAST_PROMINENCE]])


def _peaks(values: Values, points: Host, step: float, axes: Sequence[complex]) -> _Samples:
    """The most prominent point near each, along one axis after the other."""
    for axis in axes:
        lines = _sampled(values, points, step, [axis], _ZOOM + 1)
        chosen = np.arange(len(points)), lines.prominences.argmax(axis=1)
        peaks = _Samples._make(each[chosen] for each in lines)
        points = peaks.points
    return peaks


def _survivors(peaks: _Samples, earlier_heights: Host, step: float) -> tuple[Host, Host]:
    """The points that may yet be poles, each once; and their heights."""
    points, heights, prominences = peaks
    is_open = (prominences > _LEAST_PROMINENCE) & (heights > earlier_heights - _LOG_FALL)
    is_open &= heights < _LOG_HUGE
    is_same = np.triu(np.abs(points[:, None] - points) < step, 1) & is_open[:, None]
    is_open &= ~is_same.any(axis=0)
    return points[is_open], heights[is_open]


def _sampled(
    values: Values, centres: Host, step: float, axes: Sequence[complex], reach: int
) -> _Samples:
    """A row for the grid around each centre."""
    points = centres
    for axis in axes:
        points = points[..., None] + axis * step * np.arange(-reach - 1, reach + 2)
    moduli = np.abs(where_defined(values, points.ravel())).reshape(points.shape)
    heights = np.clip(np.fmax(np.log(moduli), _LOG_TINY), None, -_LOG_TINY)
    sides = range(1, heights.ndim)
    around = np.mean([np.roll(heights, by, side) for side in sides for by in (1, -1)], axis=0)
    inner = (slice(None), *(slice(1, -1) for _ in sides))
    parts = (points, heights, heights - around)
    return _Samples._make(each[inner].reshape(len(centres), -1) for each in parts)
