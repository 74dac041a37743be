"""A function's values at many points: how fast it changes, and its narrow features."""

from collections.abc import Callable, Iterable

import numpy as np

from ..._types import Host

#: From points to the values there, in a row for each output or as a single row.
Values = Callable[[Host], Host]
#: A function that may be rough is sampled at so many points of an interval that holds the spectrum.
FINE = 1 << 15
#: And a search for its poles begins with so many.
POLE_POINTS = 1 << 13
# The roughest of each so many neighbours stands for them all.
_CELL = 128
# A function that refuses some points is asked for ever smaller parts, down to this share.
_LEAST_PART = 1 / 32
# Each step of a difference quotient is this many times the one before.
_STRIDE = 64.0
# So many distances, each a quarter of the one before, reach down to rounding.
_LANDMARKS = 25
# A rounding error of a smaller argument is below the least subnormal number.
_LEAST_ARGUMENT = 2.0**-1022
#: No special point, such as the middle, lies at this share of an interval.
GOLDEN_SECTION = 0.3819660112501051


def where_defined(values: Values, points: Host, outputs: int = 1, share: float = 1.0) -> Host:
    """NaN where f raises. No eigenvalue is known to lie there, so it may refuse in any way."""
    try:
        return values(points)
    except Exception:
        if share <= _LEAST_PART or len(points) < 2:
            return np.full((outputs, len(points)), np.nan)
    halves = np.array_split(points, 2)
    return np.hstack([where_defined(values, half, outputs, share / 2) for half in halves])


def underflows(factors: Host, size: float) -> Host:
    """Whether f's arguments, which are these multiples of points of this size, lose digits."""
    return np.asarray((factors != 0) & (size > 0) & (np.abs(factors) * size < _LEAST_ARGUMENT))


def beside_gaps(values: Values, points: Host, radius: Host | float) -> Host:
    """Rounding may have moved a point just out of f's domain, as for the root of a zero."""
    found = values(points)
    for side in (1, -1):
        if np.isnan(found).any():
            found = np.where(np.isnan(found), values(points + side * radius), found)
    return found


def changes_within(values: Values, points: Host, at: Host, radius: float, reach: float) -> Host:
    """Of a radius, by the largest difference quotients up to this reach. The points are real."""
    low = points[0] - radius
    high = points[-1] + radius
    largest = np.zeros(at.shape)
    count = int(np.log(max(reach / radius, 1.0)) / np.log(_STRIDE)) + 2 if radius else 0
    for distance in (radius * _STRIDE**k for k in range(count)):
        others = np.clip([points - distance, points + distance], low, high)
        found = where_defined(values, others.ravel(), len(at)).reshape(len(at), 2, -1)
        shares = radius / np.maximum(np.abs(others - points), radius)
        largest = np.fmax(largest, np.fmax.reduce(np.abs(found - at[:, None]) * shares, axis=1))
    return largest


def landmarks(low: float, high: float, size: float) -> Host:
    """Points of an interval that crowd towards zero and towards its ends, from this distance on.

    A filter of a stiff matrix does all that it does there.
    """
    distances = size * GOLDEN_SECTION * 0.25 ** np.arange(_LANDMARKS)
    points = np.concatenate([distances, -distances, low + distances, high - distances])
    return points[(low < points) & (points < high)]


def features(
    each_output: Iterable[Values], start: complex, end: complex, count: int
) -> tuple[Host, Host]:
    """Some of so many points of a segment, among which are those of f's narrowest features.

    A fourth difference hardly sees a smooth function, and keeps the whole height of a spike. Each
    cell of the segment has a row of points, and its roughness beside f's size.
    """
    points = start + (end - start) * (np.arange(count + 4) + GOLDEN_SECTION) / (count + 4)
    roughness = np.zeros(count)
    for values in each_output:
        (found,) = where_defined(values, points)
        finite = np.where(np.isfinite(found), found, 0.0)
        shape = finite / (np.abs(finite).max() or 1.0) + np.isinf(found)
        roughness = np.maximum(roughness, np.abs(np.diff(shape, 4)))
    roughest = roughness.reshape(-1, _CELL).argmax(axis=1) + np.arange(0, count, _CELL)
    return points[roughest[:, None] + [1, 2, 3]], roughness[roughest]  # both sides of a jump
