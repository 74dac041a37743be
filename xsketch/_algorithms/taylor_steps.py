"""An exponential by short steps of Taylor's series, with a measured error.

A Krylov basis mixes all entries, so its rounding errors go with the largest. Those of a series go
with each entry's own size, and its truncation commutes with A. So it keeps the digits of a state
that decays far, or that grows from a tiny share of b; but it takes some ten products for each
unit of |tA|. Its error is the disagreement of runs with different steps.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._backends.operator import NonFiniteProduct, Operator
from .._failure import Cause, Failure
from .._functions.bundle import rays
from .._functions.exponential.ode import LinearODE, TimeStep
from .._krylov.probe import random_start
from .._problem.approximation import GENERIC_FACTOR, Approximation
from .._problem.context import Context
from .._problem.problem import Problem
from .._types import Array, Host
from .algorithm import Algorithm
from .repetition import MARGINS, by_agreement

#: |A^k|^(1/k) is measured for this k, and bounds the terms from there on.
POWERS = 20
# A step spans at least this many radii of the spectrum; shorter ones only add products.
_SHORTEST = 2.5
# And at most this many, since its terms reach exp of that.
_LONGEST = 10.0
# The most that a step's shift may change the state by, as a logarithm; single precision holds it.
_LARGEST_SHIFT = 30.0
# Each run has this many times the steps of the one before, so that all its roundings differ.
_REFINEMENT = 1.13
# The steps vary at random by this share, or the roundings of their coefficients would add up.
_JITTER = 0.03
# Terms too small to change a sum are lost alike in all runs: about eps for each so many of |tA|.
_LOSS_SPAN = 32
# The centre moves while the disc shrinks by this factor.
_SHRINKING = 0.8
# A move below this share of the radius is not worth another power iteration.
_LEAST_MOVE = 0.2
# Gauss nodes beyond a polynomial's, which resolve the factor exp(r shift).
_SPARE_NODES = 40
# Terms held at once; the least that `max_vectors` allows.
_ROWS = 4


class Ray(NamedTuple):
    """The times in one direction, and a disc that holds the spectrum of direction * A."""

    direction: complex
    outputs: Host
    centre: complex
    radius: float


class TaylorSteps(Algorithm):
    """A fallback. It gives up at once unless it can reach the relative error `worthwhile`."""

    name = "Taylor steps"
    is_conclusive = True

    def __init__(self, problem: Problem, context: Context, worthwhile: float) -> None:
        super().__init__(problem, context)
        self._worthwhile = worthwhile

    def forecasts(self) -> Iterator[float]:
        """Unknown until its own power iteration has run."""
        yield math.inf

    def run(self, problem: Problem, context: Context) -> Approximation:
        return _Series(problem, replace(context, is_partial=True)).measure(self._worthwhile)


class _Series:
    def __init__(self, problem: Problem, context: Context) -> None:
        self._problem = problem
        self._context = context
        self._ode = problem.f.ode
        self._A = problem.A.fresh()
        self._space = problem.A.space
        self._lengths = np.abs(problem.times)
        self._terms = self._space.outputs(_ROWS)
        start = random_start(self._A, context.seed, [problem.b], POWERS)
        self._rays = [
            Ray(direction, rows, *spectral_disc(self._A, start, direction, not self._ode.is_wave))
            for direction, rows in rays(problem.times).items()
        ]

    def measure(self, worthwhile: float) -> Approximation:
        problem = self._problem
        space = self._space
        budget = self._A.budget
        extent = max(self._end(ray) * (ray.radius + abs(ray.centre)) for ray in self._rays)
        floor = space.eps * (1 + extent / _LOSS_SPAN)
        if floor > worthwhile:
            raise Failure(Cause.ROUNDING)
        room = worthwhile / (space.eps * MARGINS[0] * math.sqrt(1 + extent / _LONGEST))
        # The terms exceed their sum by exp(span), less what the shift gives back to slow modes.
        shifted = min(-ray.centre.real / ray.radius if ray.radius else 0.0 for ray in self._rays)
        span = min(max(math.log(room), _SHORTEST) / max(1 - shifted, 1 / _LONGEST), _LONGEST)
        *costs, third_cost = (self._cost(span, run) for run in range(3))
        if sum(costs) > budget.left:
            x = problem.zeros().abandoned(Failure(Cause.BUDGET))
            return x.with_diagnostics(products_needed=budget.used + sum(costs) + third_cost)

        def run(i: int) -> Approximation:
            x = self._run(span, i).first(len(self._lengths))
            norms = space.row_norms(x.outputs[: len(self._lengths), :])
            if not np.isfinite(norms).all():
                raise Failure(Cause.OVERFLOW)
            lost = space.underflow * math.exp(span) * (1 + extent) * (1 + norms / problem.b_norm)
            shared = (floor * norms + lost) * (self._lengths > 0)
            return replace(x, norms=norms).with_errors(rounding=shared)

        return by_agreement(problem, run, third_cost)

    def _end(self, ray: Ray) -> float:
        return float(self._lengths[ray.outputs].max())

    def _steps(self, ray: Ray, span: float, run: int) -> int:
        rate = max(ray.radius / span, abs(ray.centre) / _LARGEST_SHIFT)
        return math.ceil(max(self._end(ray) * rate, 1) * _REFINEMENT**run) + run

    def _cost(self, span: float, run: int) -> int:
        steps = sum(self._steps(ray, span, run) for ray in self._rays)
        return steps * degree_for(span, self._space.eps) * self._ode.width

    def _run(self, span: float, run: int) -> Approximation:
        """The first is on a multiple of b, or all would share the rounding of its product."""
        factor = 1.0 if run else GENERIC_FACTOR
        problem = self._problem
        problem = problem.starting_from(factor * problem.b, factor * problem.b_norm)
        context = self._context.within(lambda outputs: outputs / factor)
        count = len(self._lengths)
        degree = degree_for(span, self._space.eps)
        x = self._ode.initial(problem, has_state=True)
        for ray in self._rays:
            x.outputs[count:, :] = 0.0
            x.outputs[count, :] = problem.b
            generator = np.random.default_rng(run)
            steps = self._steps(ray, span, run)
            edges = np.append(0, generator.uniform(1 - _JITTER, 1 + _JITTER, steps).cumsum())
            for now, then in itertools.pairwise((edges / edges[-1] * self._end(ray)).tolist()):
                step, rows = self._ode.part(self._lengths, ray.outputs, now, then)
                self._step(x.outputs, rows, ray, step, then - now, degree)
                context.report(x.outputs, _ROWS - 1, self._space.eps * math.exp(span))
                if context.is_stopped:
                    raise Failure(Cause.STOPPED)
        return replace(x, outputs=x.outputs / factor)

    def _step(
        self, x: Array, rows: Host, ray: Ray, step: TimeStep, length: float, degree: int
    ) -> None:
        """Add the terms (h (direction A - centre))^n w / n! of each vector w of the state."""
        terms = self._terms
        count = len(self._lengths)
        shift = length * ray.centre
        factor = length * ray.direction
        series = np.array(
            [[_derivatives(j, t, shift, degree) for j in step.orders] for t in step.times.tolist()]
        )
        turns = _powers(self._ode, degree)
        sums = self._space.outputs(len(rows))
        for i in range(self._ode.width):
            weights = np.einsum("rcj,rjn,nc->rn", step.mix, series, turns[:, :, i])
            terms[0, :] = x[count + i, :]
            add_terms(self._A, terms, factor, shift, weights, sums)
        x[count:, :] = 0.0
        for i, row in enumerate(rows.tolist()):
            x[row, :] += sums[i, :]


def add_terms(
    A: Operator,
    terms: Array,
    factor: complex,
    shift: complex,
    weights: Host,
    sums: Array,
    is_enough: Callable[[], bool] = bool,
) -> None:
    """sums += the sum over n of weights[:, n] (factor A - shift)^n w / n!, for w = terms[0].

    Whenever `terms` is full, the latest moves to its first row, and `is_enough` may end the sum.
    """
    degree = weights.shape[1] - 1
    group = terms.shape[0] - 1
    for first in range(0, degree, group):
        last = min(first + group, degree)
        orders = range(first + 1, last + 1)
        A.steps(terms, 1, [(factor * A.scale / n, -shift / n, 0.0) for n in orders])
        combinations = np.zeros((1 + len(weights), 1 + last - first), weights.dtype)
        combinations[0, -1] = 1
        new = min(first, 1)  # the group before has added the first row
        combinations[1:, new:] = weights[:, first + new : last + 1]
        A.space.backend.combine(terms, combinations, sums)
        if last < degree and is_enough():
            return


def degree_for(span: float, eps: float) -> int:
    """The remainder is below rounding even for the mode that decays most."""
    degree = POWERS
    limit = math.log(eps) - span
    while degree * math.log(span) - math.lgamma(degree + 1) > limit:
        degree += 1
    return degree


def spectral_disc(
    A: Operator, start: Array, direction: complex, may_shift: bool
) -> tuple[complex, float]:
    """The centre and the radius of a disc that holds the spectrum of direction * A.

    The centre moves halfway to the dominant eigenvalue, while that shrinks the disc.
    """
    best = None
    centre: complex = 0.0
    while True:
        radius, dominant = power_steps(A, start, direction, centre)
        if best and not radius < _SHRINKING * best[1]:
            return best
        best = centre, radius
        centre += dominant / 2
        # A shift to the right would make the terms of the other modes cancel.
        centre -= max(centre.real, 0.0)
        if not may_shift or abs(centre - best[0]) <= _LEAST_MOVE * radius:
            return best


def power_steps(
    A: Operator, start: Array, direction: complex, centre: complex
) -> tuple[float, complex]:
    """For B = direction A - centre: |B^k|^(1/k) in Frobenius's norm, and a Rayleigh quotient."""
    space = A.space
    if A.steps_left < POWERS + 1:
        raise Failure(Cause.BUDGET)
    rows = space.backend.zeros(2, space.length)
    norm = space.norm(start)
    rows[1, :] = start
    logarithm = math.log(norm)
    for _ in range(POWERS):
        rows[0, :] = rows[1, :]
        space.normalise(rows, 0, norm)
        A.step(rows, 1)
        rows[1, :] = direction * rows[1, :] - centre / A.scale * rows[0, :]
        norm = space.norm(rows[1, :])
        if not math.isfinite(norm):
            raise NonFiniteProduct
        if not norm:
            return 0.0, 0.0
        logarithm += math.log(norm)
    (quotient,) = space.backend.download(space.inner(rows[:1, :], rows[1:, :]))
    return math.exp(logarithm / POWERS) * A.scale, quotient.item() * A.scale


_gauss_rule = functools.cache(np.polynomial.legendre.leggauss)


def _derivatives(order: int, t: float, shift: complex, degree: int) -> Host:
    """Those of z -> t^order phi_order(t z) at the shift, from the 0th on.

    The nth is the `order`-fold integral of r^n exp(r shift) from 0 to t.
    """
    n = np.arange(degree + 1)
    if not order:
        return t**n * np.exp(t * shift)
    nodes, weights = _gauss_rule((degree + order) // 2 + _SPARE_NODES)
    r = t * (nodes + 1) / 2
    kernel = (t - r) ** (order - 1) / math.factorial(order - 1) * np.exp(r * shift)
    return (t / 2 * weights * kernel) @ r[:, None] ** n


def _powers(ode: LinearODE, degree: int) -> Host:
    """G^n for each n; it is 1 or a quarter turn, so its period divides 4."""
    cycle = np.array([np.linalg.matrix_power(ode.generator, n) for n in range(4)])
    return cycle[np.arange(degree + 1) % 4]
