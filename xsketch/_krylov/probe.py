"""Arnoldi steps from a random vector, which show eigenvalues that the Krylov space of b hides."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .. import _small
from .._backends.operator import Operator
from .._backends.space import Space
from .._failure import Cause, Failure
from .._problem.approximation import Approximation
from .._problem.problem import Problem
from .._types import Array, Host
from .processes.arnoldi import ArnoldiProcess
from .processes.process import Basis, CyclePlan
from .projection import Projection
from .projector import Projector, run_cycle
from .shares import ResidualPolynomial

# Steps that show an eigenvalue far outside the others.
_LEAST_STEPS = 5
# An operator's rounding is sampled by so many products.
_SAMPLE = 2
#: The fewest products that confirm a result: a probe's start, its steps, and that sample.
CHECK_PRODUCTS = 1 + _LEAST_STEPS + _SAMPLE
# A probe takes this share of the products so far. It need only lift an eigenvector from a share of
# N^(-1/2), where the run would have lifted it from eps.
_PROBE_SHARE = 0.25
# It serves until that is this many times its steps.
_OUTGROWN = 4
# Once it has refuted a claim it takes this many times the steps. They rule out a growing mode
# sooner than the run's do, and add no rounding errors.
_DEEPER = _OUTGROWN + 1
# A rate of growth within this many roundings of |A| is none.
_ROUNDINGS = 100
# u^T S v, for random u and v, falls this far below |S| about once in as many times.
_FORM_MARGIN = 100
# A random vector's share in an eigenvector is below this times N^(-1/2) once in a hundred times.
_UNLIKELY_SHARE = 0.01
# An eigenvalue is looked for at these rates of growth beyond the Ritz values',
_RATES = 2.0 ** np.arange(0, 60, 0.25)
# and at the frequencies of so many of these.
_FREQUENCIES = 16


class RitzValues(NamedTuple):
    #: The projection of A on the first cycle, and its complex Schur form.
    matrix: Host
    triangle: Host
    values: Host
    residuals: Host
    #: How far each may lie outside the convex hull of the spectrum: not at all if A is normal.
    overshoots: Host
    #: From normality, of the projections.
    departure: float
    #: None if the Ritz values show all that matters.
    polynomial: ResidualPolynomial | None
    #: See `_DEEPER`.
    is_deep: bool = False

    def cleared_rate(self, direction: complex, order: int) -> float:
        """A real part that no eigenvalue of direction * A is likely to exceed.

        No polynomial rules out the pseudospectrum, so a deep probe is excused the departure.
        """
        if self.polynomial is None:
            return -math.inf
        z = np.sort(direction * self.values)[-_FREQUENCIES:]
        rates = z[-1].real + _RATES
        shares = self.polynomial.log_shares((rates[:, None] + 1j * z.imag) / direction)
        is_cleared = shares.max(axis=1) < math.log(_UNLIKELY_SHARE / math.sqrt(order))
        excused = abs(direction) * self.departure * self.is_deep
        return float(rates[is_cleared].min(initial=math.inf)) - excused


class Probe:
    """An `Evidence`. It ends early if exp(t A) is unitary for t in all the `directions`."""

    def __init__(
        self, problem: Problem, seed: int, A: Operator, directions: Sequence[complex] = ()
    ) -> None:
        self._seed = seed
        self._problem = problem
        self._A = A
        self._directions = directions
        #: The products before the run, and the probe's own.
        self._not_the_runs = A.budget.used
        self._steps = 0
        self._found: RitzValues | None = None

    def __call__(
        self, x: Approximation, room: Array, breakdown: int, is_refuted: bool
    ) -> RitzValues | None:
        problem = self._problem
        A = self._A
        # After a breakdown the space outside is wholly unknown, and may be little larger.
        first = _LEAST_STEPS + (_LEAST_STEPS + 2 * breakdown if breakdown else 0)
        steps = max(_LEAST_STEPS + int(_PROBE_SHARE * (A.budget.used - self._not_the_runs)), first)
        is_deep = bool(self._directions and is_refuted and not breakdown)
        steps *= _DEEPER if is_deep else 1
        if room is None or steps <= _OUTGROWN * self._steps:
            return self._found
        if self._steps_left > min(_LEAST_STEPS, A.space.size):
            used = A.budget.used
            seen = [problem.b, *(x.outputs[i, :] for i in range(len(x.norms)))]
            start = random_start(A, self._seed, seen, rounds=1)
            self._found = self._ritz_values(start, first, steps, room)
            self._found = self._found._replace(is_deep=is_deep)
            self._steps = steps
            self._not_the_runs += A.budget.used - used
        elif self._found is None and (problem.is_local or breakdown):
            raise Failure(Cause.BUDGET)
        return self._found

    @property
    def _steps_left(self) -> float:
        """The sample's products are kept back, if it has yet to be taken."""
        return self._A.steps_left - _SAMPLE * (self._problem.spectrum.product_sample is None)

    def _ritz_values(self, start: Array, first: int, steps: int, room: Array) -> RitzValues:
        """Those of all cycles of restarted Arnoldi, in the rows `room` if they are enough."""
        A = self._A
        space = self._A.space
        parts = []
        polynomial = ResidualPolynomial()
        basis = Basis(space, start, space.norm(start))
        if room.shape[0] > _LEAST_STEPS:
            room[0, :] = basis.vectors[0, :]
            basis.vectors = room
        process = ArnoldiProcess(A, basis, 0)
        projector = Projector(space.eps, space.size)
        length = min(first, max(room.shape[0] - 1, _LEAST_STEPS))
        while (length := int(min(length, steps, self._steps_left, space.size))) >= 1:
            projection = run_cycle(process, projector, CyclePlan(ArnoldiProcess, length))
            part = space.comm.on_root(self._examine, projection, polynomial)
            parts.append(part)
            if part.polynomial is None:
                break
            polynomial = part.polynomial
            basis.vectors[0, :] = basis.vectors[projection.dimension, :]
            steps = steps - length
            length = basis.vectors.shape[0] - 1
        return parts[0]._replace(
            values=np.concatenate([part.values for part in parts]),
            residuals=np.concatenate([part.residuals for part in parts]),
            overshoots=np.concatenate([part.overshoots for part in parts]),
            departure=max(part.departure for part in parts),
            polynomial=parts[-1].polynomial,
        )

    def _examine(self, projection: Projection, earlier: ResidualPolynomial) -> RitzValues:
        values, _, residuals = projection.ritz_pairs
        triangle, _ = _small.complex_schur(*projection.schur[:2])
        departure = _small.departure(triangle)
        rate = np.abs(np.outer(self._directions, values).real).max(initial=departure)
        is_unitary = bool(self._directions and rate < _ROUNDINGS * projection.eps * projection.norm)
        overshoots = np.minimum(residuals, departure)
        polynomial = None if projection.invariant or is_unitary else earlier.after(projection)
        return RitzValues(
            projection.matrix, triangle, values, residuals, overshoots, departure, polynomial
        )


def greatest_rate(A: Operator, seed: int, directions: Sequence[complex]) -> float:
    """A likely bound on |S| for the Hermitian part S of each z A, from two products.

    It is at rounding's level if exp(t z A) is unitary. The mean of |u^T S v|^2 is about |S|_F^2.
    """
    space = A.space
    rows = A.space.backend.zeros(4, A.space.length)
    for i in (0, 1):
        rows[i, :] = space.random_vector(seed ^ (i << 20)) / math.sqrt(space.size)
        A.multiply(rows[i, :], rows, i + 2)
    (forms,) = space.backend.download(space.inner(rows[:2, :], rows[2:, :]))
    parts = [abs(z * forms[0, 1] + np.conj(z * forms[1, 0])) / 2 for z in directions]
    rate = _FORM_MARGIN * space.size * A.scale * float(np.max(parts))
    return max(space.comm.allgather(lambda: rate if rate < math.inf else math.inf))


def random_start(A: Operator, seed: int, vectors: Sequence[Array], rounds: int) -> Array:
    """A random vector on the rows that A can reach from these vectors, or else on all rows.

    Each round takes a product, and adds the rows that it fills.
    """
    space = A.space
    xp = A.space.backend.xp
    random = space.random_vector(seed)
    reached = vectors[0] != 0
    for vector in vectors[1:]:
        reached = reached | (vector != 0)
    known = count_true(space, reached)
    while known < space.size and rounds > 0 and A.steps_left >= 1:
        start = xp.where(reached, random, xp.zeros_like(random))
        reached = reached | (A.image(start / math.sqrt(known)) != 0)
        before = known
        known = count_true(space, reached)
        rounds = rounds - 1
        if known == before:
            return start
    return random


def count_true(space: Space, flags: Array) -> int:
    xp = space.backend.xp
    return sum(space.comm.allgather(lambda: int(xp.sum(xp.astype(flags, xp.int64)))))
