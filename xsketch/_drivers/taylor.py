"""The exponential family by short steps of Taylor's series, with a measured error.

A Krylov basis mixes all entries, so its rounding errors go with the largest. Those of a series go
with each entry's own size, and its truncation commutes with A. So it keeps the digits of a state
that decays far, or that grows from a tiny share of b; but it takes some ten products for each
unit of |tA|. Its error is the disagreement of runs with different steps.
"""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backends.operator import NonFiniteProduct, Operator
from .._functions.flow import Flow, TimeStep
from .._restart import Outcome
from .._result import Halt, Status
from .._types import Array, Host
from .agreement import MARGINS, by_agreement
from .job import Job, rays
from .probe import random_start

# |A^k|^(1/k) is measured for this k, and bounds the terms from there on.
_POWERS = 20
# A step spans this many radii of the spectrum at least and at most. Its terms reach exp of that.
_SHORTEST, _LONGEST = 2.5, 10.0
# The most that a step's shift may change the state by, as a logarithm; single precision holds it.
_LARGEST_SHIFT = 30.0
# Each run has this many times the steps of the one before, so that all its roundings differ.
_REFINEMENT = 1.13
# Terms held at once; the least that `max_vectors` allows.
_ROWS = 4


@dataclass(frozen=True)
class _Ray:
    """The times in one direction, and a disc that holds the spectrum of direction * A."""

    direction: complex
    rows: Host
    centre: complex
    radius: float


def solve(f: Any, job: Job, worthwhile: float) -> Outcome:
    """It gives up at once unless it can reach the relative error `worthwhile`."""
    try:
        return _Series(Flow.of(f), job).measure(worthwhile)
    except Halt as halt:
        return job.abandoned(halt)


class _Series:
    def __init__(self, flow: Flow, job: Job) -> None:
        self._flow, self._job, self._operator = flow, job, job.operator()
        self._lengths = np.abs(job.times)
        self._terms = job.space.backend.zeros(_ROWS, job.space.length)
        start = random_start(self._operator, job.seed, [job.b], _POWERS)
        self._rays = [self._ray(start, *item) for item in rays(job.times).items()]

    def measure(self, worthwhile: float) -> Outcome:
        job, space = self._job, self._job.space
        extent = max(self._end(ray) * (ray.radius + abs(ray.centre)) for ray in self._rays)
        # Terms too small to change a sum are lost alike in all runs: eps / 2 of it, in a few rows.
        floor = space.eps * (1 + extent / 32)
        if floor > worthwhile:
            raise Halt(Status.UNREACHABLE)
        room = worthwhile / (space.eps * MARGINS[0] * math.sqrt(1 + extent / _LONGEST))
        # The terms exceed their sum by exp(span), less what the shift gives back to slow modes.
        shifted = min(-ray.centre.real / ray.radius if ray.radius else 0.0 for ray in self._rays)
        hump = max(math.log(room), _SHORTEST)
        span = min(hump / max(1 - shifted, 0.1), _LONGEST)
        if (cost := sum(self._cost(span, run) for run in (0, 1))) > job.budget.left:
            job.products_needed = job.budget.used + cost + self._cost(span, 2)
            raise Halt(Status.BUDGET)

        def run(i: int) -> tuple[Array, Host]:
            x = self._run(span, i)
            norms = space.row_norms(x)
            lost = space.underflow * math.exp(span) * (1 + extent) * (1 + norms / job.b_norm)
            if not np.isfinite(norms).all():
                raise Halt(Status.OVERFLOW)
            return x, (floor * norms + lost) * (self._lengths > 0)

        return by_agreement(job, run, self._cost(span, 2))

    def _ray(self, start: Array, direction: complex, rows: Host) -> _Ray:
        """Move the centre halfway to the dominant eigenvalue, while that shrinks the disc."""
        best = None
        centre: complex = 0.0
        while True:
            radius, dominant = _power_steps(self._operator, start, direction, centre)
            if best and not radius < 0.8 * best.radius:
                return best
            best = _Ray(direction, rows, centre, radius)
            centre += dominant / 2
            # A shift to the right would make the terms of the other modes cancel.
            centre -= max(centre.real, 0.0)
            if self._flow.width > 1 or abs(centre - best.centre) <= 0.2 * radius:
                return best

    def _end(self, ray: _Ray) -> float:
        return float(self._lengths[ray.rows].max())

    def _steps(self, ray: _Ray, span: float, run: int) -> int:
        rate = max(ray.radius / span, abs(ray.centre) / _LARGEST_SHIFT)
        return math.ceil(max(self._end(ray) * rate, 1) * _REFINEMENT**run) + run

    def _degree(self, span: float) -> int:
        """The remainder is below rounding even for the mode that decays most."""
        degree, limit = _POWERS, math.log(self._job.space.eps) - span
        while degree * math.log(span) - math.lgamma(degree + 1) > limit:
            degree += 1
        return degree

    def _cost(self, span: float, run: int) -> int:
        steps = sum(self._steps(ray, span, run) for ray in self._rays)
        return steps * self._degree(span) * self._flow.width

    def _run(self, span: float, run: int) -> Array:
        job, flow, count = self._job, self._flow, len(self._lengths)
        job.allocate(flow.width)
        for i in np.flatnonzero(job.times == 0).tolist():
            job.outputs[i, :] = flow.at_zero * job.b
        job.is_partial, degree = True, self._degree(span)
        for ray in self._rays:
            job.outputs[count:, :] = 0.0
            job.outputs[count, :] = job.b
            # Equal steps would repeat the roundings of their coefficients, and these would add up.
            lengths = np.random.default_rng(run).uniform(0.97, 1.03, self._steps(ray, span, run))
            edges = np.append(0, lengths.cumsum())
            for now, then in itertools.pairwise((edges / edges[-1] * self._end(ray)).tolist()):
                rows = ray.rows[flow.is_changed(self._lengths[ray.rows], now, then)]
                step = flow.part(self._lengths[rows], now, then)
                self._step(
                    ray, step, np.append(rows, count + np.arange(flow.width)), then - now, degree
                )
                job.is_stopped = job.report(job, _ROWS - 1, job.space.eps * math.exp(span))
                if job.is_stopped:
                    raise Halt(Status.STOPPED)
        return job.outputs[:count, :]

    def _step(self, ray: _Ray, step: TimeStep, rows: Host, length: float, degree: int) -> None:
        """Add the terms (h (direction A - centre))^n w / n! of each vector w of the state."""
        job, terms, count = self._job, self._terms, len(self._lengths)
        backend, shift = job.space.backend, length * ray.centre
        factor = length * ray.direction * self._operator.unit
        series = np.array(
            [[_derivatives(j, t, shift, degree) for j in step.orders] for t in step.times.tolist()]
        )
        turns = _powers(self._flow, degree)
        sums = backend.zeros(len(rows), job.space.length)
        for i in range(self._flow.width):
            weights = np.einsum("rcj,rjn,nc->rn", step.mix, series, turns[:, :, i])
            terms[0, :] = job.outputs[count + i, :]
            for first in range(0, degree, _ROWS - 1):
                last = min(first + _ROWS - 1, degree)
                for n in range(first + 1, last + 1):
                    self._operator.step(terms, n - first, (factor / n, -shift / n, 0.0))
                # The last term starts the next group, and is not added again there.
                carry = np.eye(1, last - first + 1, last - first)
                backend.combine(terms, np.vstack([carry, weights[:, first : last + 1]]), sums)
                weights[:, last] = 0
        job.outputs[count:, :] = 0.0
        for i, row in enumerate(rows.tolist()):
            job.outputs[row, :] += sums[i, :]


def _power_steps(
    operator: Operator, start: Array, direction: complex, centre: complex
) -> tuple[float, complex]:
    """For B = direction A - centre: |B^k|^(1/k) in Frobenius's norm, and a Rayleigh quotient."""
    space = operator.space
    if operator.steps_left < _POWERS + 1:
        raise Halt(Status.BUDGET)
    rows, norm = space.backend.zeros(2, space.length), space.norm(start)
    rows[1, :], logarithm = start, math.log(norm)
    for _ in range(_POWERS):
        rows[0, :] = rows[1, :]
        space.normalise(rows, 0, norm)
        operator.step(rows, 1)
        rows[1, :] = direction * rows[1, :] - centre / operator.unit * rows[0, :]
        norm = space.norm(rows[1, :])
        if not math.isfinite(norm):
            raise NonFiniteProduct
        if not norm:
            return 0.0, 0.0
        logarithm += math.log(norm)
    (quotient,) = space.backend.download(space.inner(rows[:1, :], rows[1:, :]))
    return math.exp(logarithm / _POWERS) * operator.unit, quotient.item() * operator.unit


_gauss_rule = functools.cache(np.polynomial.legendre.leggauss)


def _derivatives(order: int, t: float, shift: complex, degree: int) -> Host:
    """Those of z -> t^order phi_order(t z) at the shift, from the 0th on.

    The nth is the `order`-fold integral of r^n exp(r shift) from 0 to t.
    """
    n = np.arange(degree + 1)
    if not order:
        return t**n * np.exp(t * shift)
    nodes, weights = _gauss_rule((degree + order) // 2 + 40)
    r = t * (nodes + 1) / 2
    kernel = (t - r) ** (order - 1) / math.factorial(order - 1) * np.exp(r * shift)
    return (t / 2 * weights * kernel) @ r[:, None] ** n


def _powers(flow: Flow, degree: int) -> Host:
    """G^n for each n; it is 1 or a quarter turn, so its period divides 4."""
    cycle = np.array([np.linalg.matrix_power(flow.generator, n) for n in range(4)])
    return cycle[np.arange(degree + 1) % 4]
