"""Where a callable's error function is sampled: near, between and beyond the Ritz values."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ..._operators.gershgorin import AXES
from ..._types import Host
from .similarity import block_of

# In each cycle the samples are near the extreme Ritz values and twice this many others.
_INNER_PROBES = 4
#: They are moved by this share, so that f meets no double eigenvalue.
SAMPLE_SHIFT = 2.0**-10
# Before a claim, about this many more lie in the gaps.
_GAP_PROBES = 100
# And this many on each ray.
_RAY_PROBES = 24
# Beside a smaller batch, a call of f costs more than its arithmetic.
_LEAST_BATCH = 24
# The chance that an eigenvalue lies beyond the end of a ray.
_CHANCE = 0.01


def rays_beyond(
    ritz_values: Host, probed: Host, order: int, clip: Callable[[Host], Host]
) -> Iterator[Host]:
    """Points from each extreme Ritz value outwards, where f may change although it is flat so far.

    `probed` are the Ritz values of k steps from a random vector. They miss an end of a Hermitian
    spectrum by less than (log(1.65 sqrt(N) / chance) / (2k - 1))^2 of its width (Kuczynski and
    Wozniakowski, 1992).
    """
    seen = np.append(ritz_values, probed)
    share = min(math.log(1.65 * math.sqrt(order) / _CHANCE) / max(2 * len(probed) - 1, 1), 1) ** 2
    for direction in AXES:
        reaches = (seen / direction).real
        if np.ptp(reaches) <= SAMPLE_SHIFT * np.abs(seen - seen[0]).max():  # no width on this axis
            continue
        start = ritz_values[reaches[: len(ritz_values)].argmax()]
        length = reaches.max() + share * np.ptp(reaches) - (start / direction).real
        (end,) = clip(np.array([start + length * direction]))
        length = min(length, ((end - start) / direction).real)
        if length > SAMPLE_SHIFT * np.ptp(reaches):
            yield start + direction * distances(length, length)


def distances(width: float, length: float) -> Host:
    """Those of the points on a ray of this length, from a set of this width.

    The end is left out, since f may have a pole where Gershgorin's discs end.
    """
    return np.geomspace(0.01 * min(width, length), 0.99 * length, _RAY_PROBES)


def between(z: Host, is_real: bool) -> list[Host]:
    """Blocks with eigenvalues in the gaps of z, where f may have a feature that none has met."""
    z = z[z.imag >= 0] if is_real else z
    z = z[np.argsort(z.real if np.ptp(z.real) >= np.ptp(z.imag) else z.imag)]
    gaps = np.abs(np.diff(z))
    pieces = np.ceil(_GAP_PROBES * gaps / (gaps.sum() or 1)).astype(int)
    lines = [np.linspace(z[i], z[i + 1], count + 1)[1:-1] for i, count in enumerate(pieces)]
    return [block_of(point, is_real) for line in lines for point in line]


def in_batches(blocks: list[Host], order: int) -> list[list[Host]]:
    """To border a chain of order n. With k rows each, f costs (n + k)^3 / k, least at k = n / 2."""
    count = math.ceil(sum(map(len, blocks)) / max(order / 2, _LEAST_BATCH))
    return [blocks[i::count] for i in range(min(count, len(blocks)))]


def near(z: Host, is_real: bool) -> list[Host]:
    """Blocks with eigenvalues beside the extreme and some other ones of z, real if H is."""
    measures = (np.abs(z), z.real, -z.real, z.imag, -z.imag)
    points = z[[np.argmin(measure) for measure in measures]]
    # For an oscillating or non-normal problem, the error may be largest between the ends.
    inner = np.sort(z)[np.linspace(0, len(z) - 1, _INNER_PROBES + 2).astype(int)[1:-1]]
    points = np.concatenate([points, inner, np.sort(z)[-_INNER_PROBES:]])
    if is_real:
        points = points.real + 1j * np.abs(points.imag)
    return [block_of(point, is_real) for point in np.unique(points) * (1 - SAMPLE_SHIFT)]
