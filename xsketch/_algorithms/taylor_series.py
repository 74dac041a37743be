"""One short step of the exponential family: Taylor's series, with no plan and no dense work.

docs/estimates.md derives the error bound. Terms are measured several at a time: below order
1,000, each call of NumPy takes about as long as a product.
"""

import math
from typing import NamedTuple

import numpy as np

from .._backends.operator import Operator
from .._krylov.stopping import Tolerance
from .._problem.problem import Problem
from .._types import Array, Host
from .repetition import GENERIC_FACTOR

# A step is short if tA stretches no vector by more than this; and for an operator, a random one by
# no more than the second. Beyond these, other routes take far fewer products.
_MOST_STRETCH, _SHORT = 2.5, 0.5
# |B| <= margin sqrt(N) |B r| / |r| for a random r, but for a chance of at most about 1 / margin.
_MARGIN = 100.0
# So many powers of an operator are tried for a bound that grows at most at this rate.
_POWERS, _RATE = 6, 6.0
# Terms that reach any tolerance, if none stretches by more than the above.
_MOST_TERMS = 40
#: The most that a column takes.
MOST_PRODUCTS = 1 + _POWERS + _MOST_TERMS
# An operator's product is taken to round this many times as much as on the random vector.
_ROUNDING_MARGIN = 30
# The truncation and the rounding errors may each take this share of the tolerance.
_SHARE = 0.4
# A tolerance below eps asks for what the precision gives. That is expected to be at most the first
# multiple of a product's rounding, and accepted up to the second.
_FULL_PRECISION = (10.0, 100.0)
# Until terms have been measured, they are hoped to grow by this share of the most that is known.
_HOPE = 0.3


class Outputs(NamedTuple):
    #: A flattened block for each t.
    outputs: Array
    #: By time, and then by column.
    errors: Host
    norms: Host

    def meet(self, tolerance: Tolerance) -> bool:
        return all((self.errors <= tolerance.allowed(self.norms)).tolist())


class _Growth(NamedTuple):
    """|(length A)^j| <= factor rate^j for j > 0, where `length` is the largest |t|."""

    factor: float
    rate: float
    #: The most by which length A is known to stretch a vector; the relative rounding of a product.
    stretch: float
    backward_error: float


class ShortStep:
    """All that depends on A and t, and not on b."""

    def __init__(
        self, problem: Problem, length: float, growth: _Growth, aim: float, terms: int
    ) -> None:
        ode = problem.f
        fractions = problem.times / length
        self._length = length
        self._growth = growth
        self._aim = aim
        self._leading = ode.component
        self.A = problem.A
        self.tolerance = problem.tolerance
        self.terms = terms
        weights = ode.taylor_weights(fractions, _MOST_TERMS)
        self._weights = weights if self.A.space.backend.is_complex else weights.real
        # The weight of v_0; and a bound on all others of an output.
        self._first_weight = 0.0 if ode.component else 1 / math.factorial(ode.order)
        self._reach = np.abs(fractions)[:, None] / float(math.factorial(ode.order))
        #: A relative error that will do, although it is above the tolerance; or else 0.
        self.sufficient = _FULL_PRECISION[1] * growth.backward_error * (aim < self.A.space.eps)

    @classmethod
    def find(cls, problem: Problem, rtol: float, terms: int) -> "ShortStep | None":
        """One that holds so many terms at once, if the step is short and rounding allows."""
        length = max(map(abs, problem.times.tolist()))
        space = problem.A.space
        aim = _SHARE * rtol
        growth = None
        if not space.is_safe(length**0.5):
            return None
        if structure := problem.structure:
            rate = length * structure.norm_bound
            growth = _Growth(1.0, rate, rate, structure.backward_error)
        elif aim > 2 * _ROUNDING_MARGIN * space.eps:
            growth = _measure_growth(problem, length)
        if not (growth and 0 < growth.stretch <= _MOST_STRETCH):
            return None
        roundings = 2 + growth.stretch * math.exp(growth.stretch)
        if rtol < space.eps and 2 * roundings < _FULL_PRECISION[0]:
            return cls(problem, length, growth, space.eps / 2, terms)
        return (
            cls(problem, length, growth, aim, terms)
            if roundings * growth.backward_error < aim
            else None
        )

    def take(self, b: Array, norms: Host) -> Outputs | None:
        """Add up multiples of v_n = (length A)^n b / n!; None if these grow too fast.

        b is a flattened block whose columns have these norms.
        """
        A = self.A.stacked(len(norms))
        count = self.terms
        (_, _, stretch, backward_error) = self._growth
        space = A.space
        guarded = A.space.comm.guarded
        terms = space.allocate(count)
        rows = space.outputs(len(self._reach))
        terms[0, :] = b
        n = 0
        added = 0
        aim = self._aim
        # `size` is the largest |v_n| / |b| of any column, and `total` the sum of these for n > 0.
        size = 1.0
        total = 0.0
        speed = _HOPE * stretch
        last, rest = self._degree(n, size, speed, aim * math.exp(-stretch))
        while n < last:
            first = (n + 1) % count
            end = min(first + last - n, count)
            A.budget.spend(end - first)
            for j in range(first, end):
                weights = (self._length / (n + 1 + j - first), 0.0, 0.0)
                guarded(A.product, terms[j - 1, :], terms, j, weights)
            sizes = space.column_norms(terms[first:end, :]) / norms
            if self._leading and not n:  # the sine starts at v_1
                aim *= float(sizes[0].min())
            for own in np.maximum.reduce(sizes, axis=1).tolist():
                n, total, speed, size = n + 1, total + own, (n + 1) * own / size, own
                if not speed <= stretch:
                    stretch = speed
                    if not stretch <= _MOST_STRETCH:
                        return None
            last, rest = self._degree(n, size, speed, aim * math.exp(-stretch))
            if end == count or n == last:
                space.backend.combine(terms, self._weights[:, added : n + 1], rows)
                added = n + 1
        # Each term rounds as it is added, and in its product with A.
        rounding = backward_error * (total + stretch * math.exp(stretch) * (1 + total))
        errors = (self._reach * (rest + rounding) + backward_error * self._first_weight) * norms
        return Outputs(rows, errors.ravel(), space.column_norms(rows).ravel())

    def repeat(self, b: Host) -> Host | None:
        """f(tA) b for another vector like the last, and a single t; if it meets the tolerance."""
        space = self.A.space
        b = self.A.space.backend.cast(b)
        with np.errstate(all="ignore"):
            (norms,) = space.column_norms(b[None, :])
            x = self.take(b, norms) if norms[0] > 0 else None
        return x.outputs[0, :] if x and x.meet(self.tolerance) else None

    def _degree(self, n: int, size: float, speed: float, allowed: float) -> tuple[int, float]:
        """The first that suffices if length A stretches by `speed` from v_n on, and its error.

        The terms after v_n add up to at most |v_n| times the sum of |(length A)^j| / (n + 1)^j.
        """
        factor, rate, _, _ = self._growth
        while True:
            rest = size * factor * rate / (n + 1 - rate) if n > rate else math.inf
            if rest <= allowed or n == _MOST_TERMS:
                return n, rest
            n += 1
            size *= speed / n


def _measure_growth(problem: Problem, length: float) -> _Growth | None:
    """For an operator, from the powers of a random vector. One shows a long step."""
    A = problem.A
    space = problem.A.space
    rows = space.allocate(3)
    rows[0, :] = space.random_vector(problem.seed)
    _multiply(A, rows[0, :], rows, 1, length)
    start, first = space.column_norms(rows[:2, :])[:, 0].tolist()
    if not first <= _SHORT * start:
        return None
    # A (c r) / c differs from A r by rounding alone, whatever precision A uses inside.
    _multiply(A, GENERIC_FACTOR * rows[0, :], rows, 2, length / GENERIC_FACTOR)
    backward_error = _ROUNDING_MARGIN * max(space.norm(rows[2, :] - rows[1, :]) / first, space.eps)
    norms = [first]
    stretch = first / start
    scale = _MARGIN * math.sqrt(space.size) / start
    while (rate := (scale * norms[-1]) ** (1 / len(norms))) > _RATE:
        if len(norms) == _POWERS:
            return None
        j = (len(norms) + 1) % 2
        _multiply(A, rows[1 - j, :], rows, j, length)
        norms.append(space.column_norms(rows[j : j + 1, :]).item())
        stretch = max(norms[-1] / norms[-2], stretch)
    factor = max(scale * norm / rate**j for j, norm in enumerate(norms, 1))
    return _Growth(factor, rate, stretch, backward_error)


def _multiply(A: Operator, vector: Array, rows: Array, j: int, factor: float) -> None:
    A.budget.spend(1)
    A.space.comm.guarded(A.product, vector, rows, j, (factor, 0.0, 0.0))
