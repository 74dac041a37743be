"""The poles, narrow peaks and cuts of a function that is known only by its values.

log |f| is harmonic where f is analytic and not zero. So a point of a grid at which it stands above
the mean of its neighbours lies beside a singularity, and ever finer grids close in on that. On a
line they close in on a peak, which a pole just off that line makes.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._types import Host
from .pointwise.sampling import GOLDEN_SECTION, Values, where_defined

# Each grid is this many times finer than the one before, and reaches over one of its steps.
_ZOOM = 4
# The coarsest grid reaches `_ZOOM` to this power times the radius.
_WIDER = 2
# One in so many points of a first grid is followed, and at least so many.
_FOLLOWED = 64
_LEAST_FOLLOWED = 8
# Beside a pole, some point stands at least this far above its neighbours.
_PLAIN_CONCAVITY = 0.05
# A smooth function soon stands less than this above its neighbours, even in single precision.
_LEAST_CONCAVITY = 1e-6
# In the last half of the grids |f| must grow by this factor. A logarithm doubles, and a jump or a
# narrow peak stays as it is.
_LOG_GROWTH = math.log(1.25)
# From here on, a point stands out only because f overflows beside it.
_LOG_HUGE = 600.0
# A jump is measured at this share of a step to either side, and at twice that. It counts if the
# two agree to the second share, and are above the third of |f|, which even single precision is not.
_ACROSS = 1e-4
_AGREEMENT = 0.1
_LEAST_JUMP = 1e-5
_EPS = 2.0**-52
_LOG_TINY = math.log(np.finfo(np.float64).tiny)


class Singularities(NamedTuple):
    #: To rounding; with the branch points where f is unbounded.
    poles: Host
    #: The maxima of |f| at which it stays bounded.
    peaks: Host


def singularities_of(
    values: Values, centre: complex, radius: float, axes: Sequence[complex], count: int
) -> Singularities:
    """`axes` span the region: one direction for a line, or 1 and 1j for the plane.

    The first grids have about `count` points, and miss what they cannot resolve. They reach to this
    radius, and more coarsely beyond.
    """
    reach = round(count ** (1 / len(axes)) / 2)
    step = _ZOOM**_WIDER * radius / reach
    levels = math.ceil(_WIDER - math.log(reach * _EPS, _ZOOM))
    points = peaks = heights = np.zeros(0)
    for level in range(levels // 2):
        if level in (0, _WIDER):
            points = np.append(points, _candidates(values, centre, step, axes, reach))
        step /= _ZOOM
        if len(points):
            points, heights, is_sharp = _maxima(values, points, step, axes)
            is_same = np.triu(np.abs(points[:, None] - points) < step, 1).any(axis=0)
            is_kept = ~is_same & (heights < _LOG_HUGE)
            peaks = np.append(peaks, points[is_kept & ~is_sharp])
            points, heights = points[is_kept & is_sharp], heights[is_kept & is_sharp]
    highest = heights
    for _ in range(levels - levels // 2 if len(points) else 0):
        step /= _ZOOM
        points, own_heights, _ = _maxima(values, points, step, axes)
        highest = np.maximum(highest, own_heights)
    is_pole = highest > heights + _LOG_GROWTH
    return Singularities(points[is_pole], np.append(peaks, points[~is_pole]))


def cut_of(values: Values, start: complex, end: complex, count: int) -> tuple[Host, Host]:
    """Those of so many points of a segment that lie on a cut; and f's jump times their spacing.

    They crowd towards the ends, where a cut may just reach into the discs.
    """
    angles = np.pi / 2 * (np.arange(count) + GOLDEN_SECTION) / count
    points = start + (end - start) * np.sin(angles) ** 2
    steps = np.gradient(points)
    sides = points + 1j * _ACROSS * steps * np.array([[1], [-1], [2], [-2]])
    above, below, far_above, far_below = where_defined(values, sides.ravel()).reshape(sides.shape)
    jumps = np.abs(above - below)
    is_cut = np.abs(np.abs(far_above - far_below) - jumps) < _AGREEMENT * jumps
    is_cut &= jumps > _LEAST_JUMP * np.abs(above)
    is_cut &= np.roll(is_cut, 1) | np.roll(is_cut, -1)  # noise does not agree twice in a row
    return points[is_cut], (np.abs(steps) * jumps)[is_cut]


def _candidates(
    values: Values, centre: complex, step: float, axes: Sequence[complex], reach: int
) -> Host:
    """Where log |f| is most concave on a grid. Of many poles, those near the centre come first."""
    grid = np.asarray(centre)
    for axis in axes:
        grid = grid[..., None] + axis * step * (np.arange(-reach - 1, reach + 2) + GOLDEN_SECTION)
    heights = _heights(values, grid)
    around = [np.roll(heights, by, side) for side in range(grid.ndim) for by in (1, -1)]
    inner = (slice(1, -1),) * grid.ndim
    points = grid[inner].ravel()
    concavities = (heights - np.mean(around, axis=0))[inner].ravel()
    order = np.lexsort((np.abs(points - centre), -concavities.clip(max=_PLAIN_CONCAVITY)))
    best = order[: max(len(points) // _FOLLOWED, _LEAST_FOLLOWED)]
    return np.asarray(points[best[concavities[best] > _LEAST_CONCAVITY]])


def _maxima(
    values: Values, points: Host, step: float, axes: Sequence[complex]
) -> tuple[Host, Host, Host]:
    """Near each point, the maximum of log |f| along one axis after the other; and if it is sharp.

    On a line that is taken above the chord, which tells a weak pole from the zero beside it. In the
    plane a line passes beside the pole, which then shows only in the curvature.
    """
    offsets = np.arange(-_ZOOM - 2, _ZOOM + 3)
    for axis in axes:
        lines = points[:, None] + axis * step * offsets
        heights = _heights(values, lines)
        concavities = heights[:, 1:-1] - (heights[:, :-2] + heights[:, 2:]) / 2
        chords = np.linspace(heights[:, 0], heights[:, -1], len(offsets), axis=1)
        scores = (heights - chords)[:, 1:-1] if len(axes) == 1 else concavities
        best = np.arange(len(points)), scores.argmax(axis=1)
        points = lines[:, 1:-1][best]
    return points, heights[:, 1:-1][best], concavities[best] > _LEAST_CONCAVITY


def _heights(values: Values, points: Host) -> Host:
    """log |f|, which is least where f is undefined."""
    moduli = np.abs(where_defined(values, points.ravel())).reshape(points.shape)
    return np.asarray(np.minimum(np.fmax(np.log(moduli), _LOG_TINY), -_LOG_TINY))
