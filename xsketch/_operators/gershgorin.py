"""Gershgorin's discs, in any array library."""

from collections.abc import Iterator
from typing import Any

from .._types import Array

#: Enclosures are known along these directions; any other is a sum of two of them.
AXES = (1, -1, 1j, -1j)


def disc_reaches(
    xp: Any, centres: Array, radii: Array, axes: tuple[complex, ...] = AXES
) -> Iterator[Array]:
    """For each z of the axes: the largest real part of z times a point of each disc."""
    is_real = centres.dtype == radii.dtype
    real = centres if is_real else xp.real(centres)
    for z in axes:
        if z.real:
            yield radii + real if z.real > 0 else radii - real
        elif is_real:
            yield radii
        else:
            yield radii - xp.imag(centres) if z.imag > 0 else radii + xp.imag(centres)
