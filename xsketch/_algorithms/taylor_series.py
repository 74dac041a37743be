"""One short step of an exponential by Taylor's series, with no plan and no dense work.

docs/estimates.md derives the error bound. Terms are measured several at a time: below order
1,000, each call of NumPy takes about as long as a product.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._backends.operator import Operator
from .._failure import Cause, Failure
from .._operators import cost
from .._problem.approximation import GENERIC_FACTOR, Approximation
from .._problem.context import Context
from .._problem.problem import Problem
from .._types import Array, Host
from .algorithm import Algorithm
from .grouping import (
    budget_share,
    by_column,
    may_use_series,
    series_cost,
    series_terms,
    series_width,
)

# The bound on the rounding errors grows like exp of twice the stretch of a vector by tA. From
# this on it takes half the digits.
_MOST_STRETCH = 6.0
# For an operator, a random vector shows about a fifth of the largest stretch.
_MOST_RANDOM_STRETCH = 0.5
# |B| <= margin sqrt(N) |B r| / |r| for a random r, but for a chance of at most about 1 / margin.
_MARGIN = 100.0
# So many powers of an operator are tried for such a bound.
_POWERS = 6
# The bound must grow at most at this rate, or it would prove nothing of the first terms.
_RATE = 6.0
# Beyond this order, those products cost more than the dense work of a Krylov run.
_SHORT_VECTORS = 1 << 14
# Terms that reach any tolerance, if none stretches by more than the above.
_MOST_TERMS = 40
# An operator's product is taken to round this many times as much as on the random vector.
_ROUNDING_MARGIN = 30
# The truncation and the rounding errors may each take this share of the tolerance.
_SHARE = 0.4
# For a tolerance below eps, the terms' rounding must be expected within so many products'.
_FEW_ROUNDINGS = 5.0
# And so many count as full precision.
_FULL_PRECISION = 100.0
# Until terms have been measured, they are hoped to grow by this share of the most that is known.
_HOPE = 0.3


class _Growth(NamedTuple):
    """|(length A)^j| <= factor rate^j for j > 0, where `length` is the largest |t|."""

    factor: float
    rate: float
    #: The most by which length A is known to stretch a vector.
    stretch: float
    #: The relative rounding of a product.
    backward_error: float


class TaylorSeries(Algorithm):
    name = "Taylor series"
    can_repeat = True

    def forecasts(self) -> Iterator[float]:
        problem = self.problem
        start = cost.series_start(problem.A.space) / problem.width
        yield start if problem.f.ode else math.inf
        step = self._step
        yield start + series_cost(problem, step.expected_degree(), self.width) if step else math.inf

    @cached_property
    def width(self) -> int:
        return series_width(self.problem, self.context)

    def run(self, problem: Problem, context: Context) -> Approximation:
        assert self._step is not None
        if problem.A.budget.left < problem.width * _MOST_TERMS:
            raise Failure(Cause.MISSED)
        x = self._step.sum(problem.b, problem.column_norms)
        context.report(x.outputs, self._step.terms - 1, x.error)
        return x

    def repeat(self, b: Array, norms: Host) -> Approximation:
        assert self._step is not None
        return self._step.sum(b, norms)

    @cached_property
    def _step(self) -> "_Step | None":
        """None unless the step is short, and rounding allows."""
        problem = self.problem
        if not may_use_series(problem):
            return None
        growth = self._growth()
        if not (growth and 0 < growth.stretch <= _MOST_STRETCH):
            return None
        eps = problem.A.space.eps
        aim = _SHARE * problem.rtol
        roundings = 2 + growth.stretch * math.exp(growth.stretch)
        if problem.rtol < eps and roundings < _FEW_ROUNDINGS:
            aim = eps / 2
        elif not roundings * growth.backward_error < aim:
            return None
        return _Step(problem, growth, aim, series_terms(problem, self.context))

    def _growth(self) -> _Growth | None:
        problem = self.problem
        space = problem.A.space
        length = abs(problem.longest_time)
        if budget_share(problem) < 1 + _POWERS + _MOST_TERMS or not space.is_safe(length**0.5):
            return None
        if structure := problem.spectrum.structure:
            rate = length * structure.norm_bound_near(_MOST_STRETCH / length)
            return _Growth(1.0, rate, rate, structure.backward_error)
        if (
            space.size <= _SHORT_VECTORS
            and _SHARE * problem.rtol > 2 * _ROUNDING_MARGIN * space.eps
        ):
            return _measure_growth(problem.A, length, self.context.seed)
        return None


class _Step:
    """All that depends on A and t, and not on b. It holds so many terms at once."""

    def __init__(self, problem: Problem, growth: _Growth, aim: float, terms: int) -> None:
        ode = problem.f.ode
        self._A = problem.A
        self._times = problem.times
        self._length = abs(problem.longest_time)
        self._growth = growth
        self._aim = aim
        self._starts_late = bool(ode.component)  # as the sine does, at v_1
        self.terms = terms
        fractions = problem.times / self._length
        weights = ode.taylor_weights(fractions, _MOST_TERMS)
        self._weights = weights if self._A.space.backend.is_complex else weights.real
        #: The weight of v_0.
        self._first_weight = 0.0 if self._starts_late else 1 / math.factorial(ode.order)
        #: A bound on all other weights of an output.
        self._reach = np.abs(fractions)[:, None] / float(math.factorial(ode.order))

    def expected_degree(self) -> int:
        stretch = self._growth.stretch
        return self._degree(0, 1.0, stretch, self._aim * math.exp(-stretch))[0]

    def sum(self, b: Array, norms: Host) -> Approximation:
        """Add up multiples of v_n = (length A)^n b / n!, for a block with these norms."""
        A = self._A.stacked(len(norms))
        space = A.space
        terms = space.allocate(self.terms)
        outputs = space.outputs(len(self._reach))
        terms[0, :] = b
        aim = self._aim
        stretch = self._growth.stretch
        speed = _HOPE * stretch
        n = added = 0
        size = 1.0  # the largest |v_n| / |b| of any column
        total = 0.0  # the sum of these for n > 0
        last, rest = self._degree(n, size, speed, aim * math.exp(-stretch))
        while n < last:
            sizes = self._next_terms(A, terms, n, last) / norms
            if self._starts_late and not n:
                aim *= float(sizes[0].min())
            for own in np.maximum.reduce(sizes, axis=1).tolist():
                n += 1
                speed = n * own / size if own else 0.0
                size = own
                total += own
                if not speed <= _MOST_STRETCH:
                    raise Failure(Cause.MISSED)
                stretch = max(stretch, speed)
            last, rest = self._degree(n, size, speed, aim * math.exp(-stretch))
            if n == last or (n + 1) % self.terms == 0:
                space.backend.combine(terms, self._weights[:, added : n + 1], outputs)
                added = n + 1
        errors = self._errors(rest, total, stretch, norms)
        x = by_column(self._times, outputs, errors, space.column_norms(outputs))
        if self._aim < space.eps:
            return x.with_diagnostics(full_precision=_FULL_PRECISION * self._growth.backward_error)
        return x

    def _next_terms(self, A: Operator, terms: Array, n: int, last: int) -> Host:
        """Those after v_n, up to the last or until `terms` is full. Returns their norms."""
        first = (n + 1) % self.terms
        end = min(first + last - n, self.terms)
        guarded = A.space.comm.guarded
        A.budget.spend(end - first)
        for j in range(first, end):
            weights = (self._length / (n + 1 + j - first), 0.0, 0.0)
            guarded(A.product, terms[j - 1, :], terms, j, weights)
        return np.sqrt(A.space.column_squares(terms[first:end, :]))

    def _errors(self, rest: float, total: float, stretch: float, norms: Host) -> Host:
        """Each term rounds as it is added, and in its product with A."""
        backward_error = self._growth.backward_error
        rounding = backward_error * (total + stretch * math.exp(stretch) * (1 + total))
        errors = np.zeros((4, len(self._reach), len(norms)))
        errors[1] = (self._reach * (rest + rounding) + backward_error * self._first_weight) * norms
        return errors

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


def _measure_growth(A: Operator, length: float, seed: int) -> _Growth | None:
    """For an operator, from the powers of a random vector. One shows a long step."""
    space = A.space
    rows = space.allocate(3)
    rows[0, :] = space.random_vector(seed)
    _multiply(A, rows[0, :], rows, 1, length)
    start, first = space.column_norms(rows[:2, :])[:, 0].tolist()
    if not first <= _MOST_RANDOM_STRETCH * start:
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
