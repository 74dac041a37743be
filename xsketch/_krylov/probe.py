"""Arnoldi steps from a random vector, which show eigenvalues that the Krylov space of b hides."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .. import _small
from .._backends.operator import Operator
from .._failure import Cause, Failure
from .._problem.problem import Problem
from .._types import Array, Host
from .processes.arnoldi import ArnoldiProcess
from .processes.process import Basis, CyclePlan
from .projection import Projection
from .projector import Projector, run_cycle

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
# A rate of growth within this many roundings of |A| is none.
_ROUNDINGS = 100
# u^T S v, for random u and v, falls this far below |S| about once in as many times.
_FORM_MARGIN = 100


class RitzValues(NamedTuple):
    #: The projection of A on the first cycle, and its complex Schur form.
    matrix: Host
    triangle: Host
    values: Host
    residuals: Host
    #: How far each may lie outside the convex hull of the spectrum: not at all if A is normal.
    overshoots: Host


class Probe:
    """An `Evidence`. It ends early if exp(t A) is unitary for t in all the `directions`."""

    def __init__(
        self, problem: Problem, seed: int, A: Operator, directions: Sequence[complex] = ()
    ) -> None:
        self._seed = seed
        self._problem = problem
        self._A = A
        self._directions = directions
        self._used_before = A.budget.used
        self._steps = 0
        self._found: RitzValues | None = None

    def __call__(self, outputs: Array, room: Array, breakdown: int) -> RitzValues | None:
        problem = self._problem
        A = self._A
        # After a breakdown the space outside is wholly unknown, and may be little larger.
        first = _LEAST_STEPS + (_LEAST_STEPS + 2 * breakdown if breakdown else 0)
        steps = max(_LEAST_STEPS + int(_PROBE_SHARE * (A.budget.used - self._used_before)), first)
        if room is None or steps <= _OUTGROWN * self._steps:
            return self._found
        if self._steps_left > min(_LEAST_STEPS, A.space.size):
            seen = [problem.b, *(outputs[i, :] for i in range(outputs.shape[0]))]
            start = random_start(A, self._seed, seen, rounds=1)
            self._found = self._ritz_values(start, first, steps, room)
            self._steps = steps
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
        basis = Basis(space, start, space.norm(start))
        if room.shape[0] > _LEAST_STEPS:
            room[0, :] = basis.vectors[0, :]
            basis.vectors = room
        process = ArnoldiProcess(A, basis, 0)
        projector = Projector(space.eps, space.size)
        length = min(first, max(room.shape[0] - 1, _LEAST_STEPS))
        while (length := int(min(length, steps, self._steps_left, space.size))) >= 1:
            projection = run_cycle(process, projector, CyclePlan(ArnoldiProcess, length))
            part, is_unitary = space.comm.on_root(self._examine, projection)
            parts.append(part)
            if projection.invariant or is_unitary:
                break
            basis.vectors[0, :] = basis.vectors[projection.dimension, :]
            steps = steps - length
            length = basis.vectors.shape[0] - 1
        matrices, triangles, *others = zip(*parts, strict=True)
        return RitzValues(matrices[0], triangles[0], *map(np.concatenate, others))

    def _examine(self, projection: Projection) -> tuple[RitzValues, bool]:
        values, _, residuals = projection.ritz_pairs
        triangle, _ = _small.complex_schur(*projection.schur[:2])
        departure = _small.departure(triangle)
        rate = np.abs(np.outer(self._directions, values).real).max(initial=departure)
        is_unitary = bool(self._directions and rate < _ROUNDINGS * projection.eps * projection.norm)
        overshoots = np.minimum(residuals, departure)
        return RitzValues(projection.matrix, triangle, values, residuals, overshoots), is_unitary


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

    def count() -> int:
        return sum(space.comm.allgather(lambda: int(xp.sum(xp.astype(reached, xp.int64)))))

    known = count()
    while known < space.size and rounds > 0 and A.steps_left >= 1:
        start = xp.where(reached, random, xp.zeros_like(random))
        reached = reached | (A.image(start / math.sqrt(known)) != 0)
        before = known
        known = count()
        rounds = rounds - 1
        if known == before:
            return start
    return random
