"""Whether a run from a local b has left rows of A unseen.

Its projections know nothing of those. An eigenvector there, or a non-normal A, can magnify the
residual until A is singular to working precision.
"""

import functools
from typing import NamedTuple

import numpy as np

from .._backends.operator import Operator
from .._operators.enclosure import Enclosure
from .._problem.approximation import Approximation
from .._problem.problem import Problem
from .._types import Array
from .probe import Probe, RitzValues, count_true


class Unreached(NamedTuple):
    """A leads from the rows that the outputs fill to rows where all are below their tolerance."""

    #: Whether A is Hermitian or skew-Hermitian.
    is_normal: bool
    #: Those of the run's operator, if it has any.
    discs: Enclosure | None


class ReachProbe:
    """An `Evidence` for an f with a pole or a cut. After a breakdown it is a `Probe`."""

    def __init__(self, problem: Problem, seed: int, A: Operator) -> None:
        self._problem = problem
        self._seed = seed
        self._A = A
        self._probe = Probe(problem, seed, A)
        #: Later cycles change the outputs by less than the tolerance, so one look serves.
        self._has_looked = False
        self._found: Unreached | None = None

    def __call__(
        self, x: Approximation, room: Array, breakdown: int, is_refuted: bool
    ) -> RitzValues | Unreached | None:
        problem = self._problem
        if breakdown:
            return self._probe(x, room, breakdown, is_refuted)
        is_within = x.errors.krylov <= problem.tolerance.allowed(x.norms)
        makes_claim = is_within[: len(problem.times)].any()  # a failure keeps its plain estimate
        if makes_claim and problem.is_local and not self._has_looked:
            self._has_looked = True
            if self._leaves_rows(self._in_tolerances(x)):
                self._found = self._described()
        return self._found

    def _described(self) -> Unreached:
        spectrum = self._problem.spectrum
        symmetry = spectrum.symmetry(self._problem.A)
        structure = spectrum.structure if self._A.degree == 1 else None
        discs = structure.discs.scaled(1 / self._A.scale) if structure else None
        return Unreached(bool(symmetry.is_tested and symmetry.turn), discs)

    def _in_tolerances(self, x: Approximation) -> Array:
        """For each row of A, the largest entry of any output or column over its tolerance."""
        space = self._A.space
        xp = space.backend.xp
        allowed = np.maximum(self._problem.tolerance.allowed(x.norms), space.eps * x.norms)
        units = np.maximum(allowed, space.underflow).tolist()
        sizes = functools.reduce(
            xp.maximum, (xp.abs(x.outputs[i, :]) / unit for i, unit in enumerate(units))
        )
        columns = xp.reshape(sizes, (space.length // space.width, space.width))
        largest = xp.broadcast_to(xp.max(columns, axis=1, keepdims=True), columns.shape)
        return xp.reshape(largest, sizes.shape)

    def _leaves_rows(self, sizes: Array) -> bool:
        A = self._A
        space = A.space
        xp = space.backend.xp
        reached = sizes > 1
        if count_true(space, reached) == space.size:
            return False
        if A.budget.left < 2:
            return True
        # An entry may be small by cancellation alone, as on a line of symmetry.
        random = space.random_vector(self._seed)
        reached = reached | (xp.abs(A.image(random * sizes)) > 1)
        known = count_true(space, reached)
        if known in (0, space.size):
            return known == 0
        image = A.image(xp.where(reached, random, xp.zeros_like(random)))
        return count_true(space, reached | (image != 0)) > known
