"""Where the spectrum begins, and the shifts and bands that cover it. Lengths are in A's scale."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..projection import Projection
from .solves import Solves

# The probe's shift is eps to this power times the least row.
_TINY = 0.75
# If that hits an eigenvalue, the next is this many times larger.
_RETRY = 1e3
# Its most steps with that shift.
_STEPS = 30
# With a given one, which may be far from the low end.
_STEPS_IF_GIVEN = 150
# Rounding can move a zero by this many times a solve's error.
_NULL_MARGIN = 16.0
# Or by these roundings of the rows.
_NULL_ROUNDINGS = 4.0
# A Ritz value stands for an eigenvalue once it is known to this share.
_SETTLED = 0.3
# With a null space, so many steps must have been taken to see beyond it.
_BEYOND_NULL = 9
# Below this many roundings of the largest, a Ritz value means nothing.
_UNRESOLVED = 1e3
# A band from p / r to p r takes about this many times sqrt(r) steps.
_STEPS_PER_ROOT = 7.0
# A factorisation is reckoned as at least so many solves, and at most so many.
_FACTORISATION = (35.0, 300.0)


class LowEnd(NamedTuple):
    """Distances of the eigenvalues from the branch point."""

    #: None is nearer, but for those within `null_radius`.
    low: float
    null_radius: float
    has_null: bool
    #: The shift that found this, if it can serve a band too.
    sigma: complex | None


class Placement(NamedTuple):
    """The band a < s < b has the shift at s = p, or else `given`."""

    a: float
    b: float
    p: float
    given: complex | None = None


def low_end(solves: Solves, branch_point: complex, seed: int) -> LowEnd:
    """By Arnoldi from a random vector, with the shift nearest to the branch point."""
    pencil = solves.pencil
    given = min(solves.given, key=lambda sigma: abs(sigma - branch_point), default=None)

    def find() -> LowEnd:
        eps = pencil.space.eps
        least = pencil.least_row
        tiny = max(eps**_TINY * least, _NULL_MARGIN * eps * abs(branch_point))
        ours = [branch_point - tiny * _RETRY**i for i in range(4)]
        distance = abs((given or 0) - branch_point)
        inverse = solves.given_or(given, distance, ours, is_rough=True)
        scale = 1 / inverse.accuracy.gain
        offset = inverse.sigma - branch_point
        error = min(inverse.accuracy.error, 1.0)
        lowest_modes = inverse(pencil.space.random_vector(seed))
        magnitude = max(least, abs(branch_point), pencil.magnitude_at(lowest_modes))
        floor = _NULL_ROUNDINGS * eps * magnitude

        def examine(projection: Projection) -> tuple[LowEnd, bool]:
            values, _, residuals = projection.ritz_pairs
            sizes = np.abs(values)
            least_size = _UNRESOLVED * eps * sizes.max()
            distances = np.abs(offset + scale / values)
            nearest = scale / sizes[np.nanargmin(distances)]
            radius = max(_NULL_MARGIN * min(error * nearest, nearest), floor)
            is_null = distances <= radius
            (others,) = (~is_null & (sizes > least_size)).nonzero()
            if not len(others):
                return LowEnd(scale / least_size, radius, True, None), False
            doubts = scale * residuals / sizes / (sizes + residuals)
            i = others[distances[others].argmin()]
            low = max((distances[i] - doubts[i]) / 2, radius)
            has_null = bool(is_null.any())
            is_usable = not has_null and abs(offset) < low
            is_settled = doubts[i] < _SETTLED * distances[i]
            is_settled &= projection.dimension >= _BEYOND_NULL * has_null
            return LowEnd(low, radius, has_null, inverse.sigma if is_usable else None), is_settled

        G = inverse.operator(scale, is_rough=True)
        for projection in solves.probe(G, seed, _STEPS if given is None else _STEPS_IF_GIVEN):
            found, is_settled = pencil.space.comm.on_root(examine, projection)
            if is_settled:
                break
        return found

    return pencil.remembered(("low end", branch_point, given), find)


def placements(solves: Solves, end: LowEnd, branch_point: complex, high: float) -> list[Placement]:
    """Bands from s = 0 to infinity, for eigenvalues up to `high` from the branch point."""
    if solves.given:
        shifts = sorted(set(solves.given), key=lambda sigma: abs(sigma - branch_point))
        places = [max(abs(sigma - branch_point), end.low) for sigma in shifts]
        # A shift beside a null space would magnify its rounding errors.
        given = [
            None if end.has_null and abs(s - branch_point) < end.low / _RETRY else s for s in shifts
        ]
    else:
        spare = end.sigma is not None  # it lies at the edge of its band, which is half as wide
        span = math.log(max(high / end.low, 1.0))
        pencil = solves.pencil
        ratio = pencil.cost.factorisation / pencil.cost.solve if pencil.is_on_host else 0.0
        factorisation = float(np.clip(ratio, *_FACTORISATION))

        def solves_for(count: int) -> float:
            root = math.exp(min(span / (2 * count - spare) / 2, 100))
            return count * (factorisation + _STEPS_PER_ROOT * root)

        count = min(range(1, 2 + int(span)), key=solves_for)
        widths = (2 * np.arange(count) + (not spare)) * span / (2 * count - spare)
        places = (end.low * np.exp(widths)).tolist()
        given = [end.sigma] + [None] * (count - 1)
    edges = [0.0, *(math.sqrt(p) * math.sqrt(q) for p, q in pairwise(places)), math.inf]
    bands = (
        Placement(*own, p, s) for own, p, s in zip(pairwise(edges), places, given, strict=True)
    )
    return [band for band in bands if band.a < band.b]
