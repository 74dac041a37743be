"""The sum on vectors, in steps that end once every entry has converged."""

import itertools
import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._backends.operator import Operator
from ..._functions.bundle import rays
from ..._operators import cost
from ..._operators.structure import Structure
from ..._types import Array, Host
from ..grouping import BLOCK_ENTRIES, SERIES_WIDTH
from ..taylor_steps import POWERS, Ray, add_terms, power_steps, spectral_disc
from .steps import SCIPY_SPAN, Sum, amplification, degree_for, signed_shift, uniformising_shift

# A measured radius is raised by this factor, to about that of SciPy's norms of lower powers.
_MEASURED_MARGIN = 1.15
# Terms between two tests of their size.
_GROUP = 8


class EntrywiseSeries:
    """For a block of shape (N, k) in A's dtype, and finite times."""

    def __init__(
        self, A: Operator, structure: Structure | None, block: Array, times: Host, is_positive: bool
    ) -> None:
        """`is_positive` tells that the problem is real, and no entry of the block negative."""
        self._A = A.fresh()
        self._space = A.space
        self._block = block
        self._lengths = np.abs(times)
        #: A measured radius says nothing of the lower powers of A.
        self._least_degree = 0 if structure else POWERS
        directions = rays(times)
        self.is_non_negative = bool(
            is_positive and structure and all(structure.is_metzler(z.real) for z in directions)
        )
        if structure is None:
            self._rays = [
                Ray(direction, rows, *spectral_disc(self._A, self._random, direction, True))
                for direction, rows in directions.items()
            ]
        else:
            self._rays = [self._ray(structure, *each) for each in directions.items()]

    @property
    def extent(self) -> float:
        """About |tA|, after the shift."""
        return sum(self._end(ray) * max(ray.radius, abs(ray.centre)) for ray in self._rays)

    @property
    def cost(self) -> float:
        """In the nanoseconds of `_operators/cost.py`, for all columns."""
        if not self.extent < math.inf:
            return math.inf
        columns = self._block.shape[1]
        terms = sum(self._steps(ray) * self._degree(ray) for ray in self._rays)
        return terms * columns * cost.series_step(self._A, self._width)

    def sum(self) -> Sum:
        x = self._space.backend.empty(len(self._lengths), *self._block.shape)
        for i in np.flatnonzero(self._lengths == 0).tolist():
            x[i, ...] = self._block
        columns = self._block.shape[1]
        groups = [slice(i, min(i + self._width, columns)) for i in range(0, columns, self._width)]
        factors = [self._along(ray, own, x) for ray in self._rays for own in groups]
        return Sum(x, self.extent, self.is_non_negative, max(factors, default=1.0))

    def _ray(self, structure: Structure, direction: complex, rows: Host) -> Ray:
        least, largest = structure.diagonal_range(direction)
        if self.is_non_negative:
            centre: complex = uniformising_shift(least)
            radius = min(structure.shifted_norms(centre / direction)[:2])
        else:
            centre = signed_shift(direction * structure.mean_diagonal(), least, largest)
            radius = structure.shifted_norms(centre / direction)[0]
        # Hubs, full rows and mixed units widen the norm far beyond the spectrum.
        may_be_wide = not (self.is_non_negative and radius <= 2 * abs(centre))
        terms = self._block.shape[1] * radius * self._lengths[rows].max()
        if may_be_wide and POWERS < terms < math.inf:
            measured = _MEASURED_MARGIN * power_steps(self._A, self._random, direction, centre)[0]
            self._least_degree = POWERS if measured < radius else self._least_degree
            radius = min(radius, measured)
        return Ray(direction, rows, centre, radius)

    @cached_property
    def _random(self) -> Array:
        return self._space.random_vector(0)

    @property
    def _width(self) -> int:
        """That of equal groups."""
        columns = self._block.shape[1]
        return math.ceil(
            columns / math.ceil(columns / max(BLOCK_ENTRIES // self._space.size, SERIES_WIDTH))
        )

    def _end(self, ray: Ray) -> float:
        return max(self._lengths[ray.outputs].tolist())

    def _steps(self, ray: Ray) -> int:
        """Without cancellation, only the range of the dtype limits a step."""
        in_range = math.log(self._space.largest) / 4
        span = in_range if self.is_non_negative else SCIPY_SPAN
        return max(
            math.ceil(self._end(ray) * max(ray.radius / span, abs(ray.centre) / in_range)), 1
        )

    def _degree(self, ray: Ray) -> int:
        span = self._end(ray) * ray.radius / self._steps(ray)
        return max(degree_for(span, self._space.eps), self._least_degree)

    def _along(self, ray: Ray, own: slice, x: Array) -> float:
        """Fill the ray's rows of these columns of x. Returns the `amplification`."""
        backend = self._space.backend
        shape = (self._space.size, own.stop - own.start)
        lengths = self._lengths[ray.outputs]
        count = self._steps(ray)
        degree = self._degree(ray)
        A = replace(self._A.stacked(shape[1]), is_scaled=True)
        A.expect(count * degree)
        terms = A.space.allocate(min(_GROUP, degree) + 1)
        terms[0, :] = backend.flattened(self._block[:, own])
        is_watched = count > 1 and not self.is_non_negative
        peaks = [backend.block_peaks(self._block[:, own])] if is_watched else []
        for now, then in itertools.pairwise(np.linspace(0, self._end(ray), count + 1).tolist()):
            is_within = (now < lengths) & (lengths < then)
            sums = self._step(A, terms, ray, then - now, lengths[is_within] - now, degree)
            for j, row in enumerate(ray.outputs[is_within].tolist()):
                x[row, :, own] = backend.xp.reshape(sums[j, :], shape)
            state = backend.xp.reshape(sums[-1, :], shape)
            for row in ray.outputs[lengths == then].tolist():
                x[row, :, own] = state
            if is_watched:
                peaks.append(backend.block_peaks(state))
        return amplification(np.array(peaks))

    def _step(
        self, A: Operator, terms: Array, ray: Ray, length: float, times: Host, degree: int
    ) -> Array:
        """The outputs at these times within it, and at its end, where terms[0] moves to."""
        space = A.space
        xp = A.space.backend.xp
        shift = length * ray.centre
        fractions = np.append(times / length, 1.0)[:, None]
        # A power rounds once, but the exponential of a rounded product loses |shift| roundings.
        factors = math.exp(shift.real) ** fractions
        if shift.imag:
            factors = factors * np.exp(1j * shift.imag * fractions)
        sums = space.outputs(len(fractions))
        scale = float(abs(factors[-1, 0])) / space.eps

        def is_enough() -> bool:
            return bool(xp.all(scale * xp.abs(terms[0, :]) <= xp.abs(sums[-1, :])))

        weights = factors * fractions ** np.arange(degree + 1)
        add_terms(A, terms, length * ray.direction, shift, weights, sums, is_enough)
        terms[0, :] = sums[-1, :]
        return sums
