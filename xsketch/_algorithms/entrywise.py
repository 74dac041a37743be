"""exp(tA) B with a small relative error in each entry, by Taylor steps that end entry by entry.

If B and the entries of tA off its diagonal are non-negative, a shift makes every term so. That is
uniformisation: nothing cancels, however long a step is (Xue and Ye, Math. Comp. 82, 2013). Other
problems take short steps, as SciPy's do, and have no such guarantee.
"""

import itertools
import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._backends.operator import Operator
from .._functions.bundle import rays
from .._operators import cost
from .._operators.structure import Structure
from .._types import Array, Host
from .grouping import BLOCK_ENTRIES, SERIES_WIDTH
from .taylor_steps import Ray, add_terms, degree_for, power_steps, spectral_disc

# A step with signs spans this many radii of the spectrum. Its terms reach exp of that.
_SIGNED_SPAN = 6.0
# A far entry needs a term for each edge on its way. SciPy takes up to this many for each radius.
_TERMS_PER_RADIUS = 5.6
# The shift passes the least diagonal entry by this share, which rounding cannot undo.
_SHIFT_MARGIN = 2.0**-8
# From this |tA| on, the products that measure the spectral radius are few beside the others.
_WORTH_MEASURING = 40
# Terms between two tests of their size.
_GROUP = 12


class EntrywiseSeries:
    """For a block of shape (N, k) in A's dtype, and finite times."""

    def __init__(self, A: Operator, structure: Structure | None, block: Array, times: Host) -> None:
        self._A = A.fresh()
        self._structure = structure
        self._space = A.space
        self._block = block
        self._lengths = np.abs(times)
        self._directions = rays(times)

    @property
    def is_non_negative(self) -> bool:
        return self._uniformised is not None

    @property
    def extent(self) -> float:
        """About |tA|, after the shift."""
        return sum(self._lengths[ray.outputs].max() * _speed(ray) for ray in self._rays)

    @property
    def cost(self) -> float:
        """In the nanoseconds of `_operators/cost.py`, for all columns."""
        return min(self._stepping_cost, self._squaring_cost)

    def sum(self) -> Array:
        """Shaped (times, N, k)."""
        x = self._space.backend.empty(len(self._lengths), *self._block.shape)
        for i in np.flatnonzero(self._lengths == 0).tolist():
            x[i, ...] = self._block
        for ray in self._rays:
            if self._squaring_cost < self._stepping_cost:
                for i in ray.outputs.tolist():
                    x[i, ...] = self._by_squaring(ray, float(self._lengths[i])) @ self._block
            else:
                self._by_steps(ray, self._lengths, self._block, x)
        return x

    @cached_property
    def _uniformised(self) -> list[Ray] | None:
        """The rays of a non-negative problem."""
        structure = self._structure
        space = self._space
        if structure is None or space.backend.is_complex:
            return None
        if not space.largest_entries([-space.backend.flattened(self._block)])[0] <= 0:
            return None
        found = []
        for sign, rows in self._directions.items():
            least = structure.least_diagonal(sign.real)
            if least is None:
                return None
            centre = least - _SHIFT_MARGIN * abs(least)
            radius = min(structure.discs.rates(sign)) - centre
            if radius > 2 * abs(centre) and radius * self._lengths[rows].max() > _WORTH_MEASURING:
                # Hubs and mixed units widen the discs far beyond the spectrum.
                radius = min(radius, power_steps(self._A, space.random_vector(0), sign, centre)[0])
            found.append(Ray(sign, rows, centre, radius))
        return found

    @cached_property
    def _rays(self) -> list[Ray]:
        if self._uniformised is not None:
            return self._uniformised
        start = self._space.random_vector(0)
        return [
            Ray(direction, rows, *spectral_disc(self._A, start, direction, may_shift=True))
            for direction, rows in self._directions.items()
        ]

    @property
    def _span(self) -> float:
        """Without cancellation, only the range of the dtype limits a step."""
        return math.log(self._space.largest) / 4 if self.is_non_negative else _SIGNED_SPAN

    @property
    def _stepping_cost(self) -> float:
        return _TERMS_PER_RADIUS * self.extent * self._product_cost(self._block.shape[1])

    @property
    def _squaring_cost(self) -> float:
        if not (self.is_non_negative and self.extent > self._span):
            return math.inf
        n = self._space.size
        first = _TERMS_PER_RADIUS * self._span * self._product_cost(n)
        squarings = math.log2(self.extent / self._span) + 1
        return len(self._lengths) * (first + squarings * cost.dense_product(self._space))

    def _product_cost(self, columns: int) -> float:
        return columns * cost.series_step(self._space, self._A.row_work, columns)

    def _by_squaring(self, ray: Ray, length: float) -> Array:
        """The dense exp(length direction A)."""
        backend = self._space.backend
        n = self._space.size
        squarings = math.ceil(math.log2(max(length * _speed(ray) / self._span, 1)))
        first = backend.empty(1, n, n)
        lengths = np.array([math.ldexp(length, -squarings)])
        self._by_steps(
            ray._replace(outputs=np.arange(1)), lengths, backend.upload(np.eye(n)), first
        )
        power = first[0, ...]
        for _ in range(squarings):
            power = power @ power
        return power

    def _by_steps(self, ray: Ray, lengths: Host, block: Array, x: Array) -> None:
        """Fill the ray's rows of x."""
        backend = self._space.backend
        (n, columns) = block.shape
        end = float(lengths[ray.outputs].max())
        edges = np.linspace(0, end, max(math.ceil(end * _speed(ray) / self._span), 1) + 1).tolist()
        width = max(BLOCK_ENTRIES // n, SERIES_WIDTH)
        for first in range(0, columns, width):
            own = slice(first, min(first + width, columns))
            A = replace(self._A.stacked(own.stop - own.start), is_scaled=True)
            A.expect(self.extent)
            terms = A.space.allocate(_GROUP + 1)
            terms[0, :] = backend.flattened(block[:, own])
            for now, then in itertools.pairwise(edges):
                rows = ray.outputs[(now < lengths[ray.outputs]) & (lengths[ray.outputs] <= then)]
                sums = self._step(A, terms, ray, then - now, lengths[rows] - now)
                for j, row in enumerate(rows.tolist()):
                    x[row, :, own] = backend.xp.reshape(sums[j, :], (n, own.stop - own.start))

    def _step(self, A: Operator, terms: Array, ray: Ray, length: float, times: Host) -> Array:
        """The outputs at these times within it. The state in terms[0] moves to its end."""
        space = A.space
        xp = A.space.backend.xp
        span = max(length * ray.radius, 1.0)
        shift = length * ray.centre
        degree = max(degree_for(min(span, _SIGNED_SPAN), space.eps), _TERMS_PER_RADIUS * span + 20)
        fractions = np.append(times / length, 1.0)[:, None]
        # A power rounds once, but the exponential of a rounded product loses |shift| roundings.
        factors = math.exp(shift.real) ** fractions
        if shift.imag:
            factors = factors * np.exp(1j * shift.imag * fractions)
        sums = space.outputs(len(fractions))

        def is_enough() -> bool:
            latest = xp.abs(terms[0, :]) * float(abs(factors[-1, 0]))
            return bool(space.largest_entries([latest - space.eps * xp.abs(sums[-1, :])])[0] <= 0)

        weights = factors * fractions ** np.arange(int(degree) + 1)
        add_terms(A, terms, length * ray.direction, shift, weights, sums, is_enough)
        terms[0, :] = sums[-1, :]
        return sums


def _speed(ray: Ray) -> float:
    return max(ray.radius, abs(ray.centre))
