"""Whether a run from a local b has left rows of A unseen.

Its projections know nothing of those. An eigenvector there, or a non-normal A, can magnify the
residual until A is singular to working precision.
"""

import functools
from typing import NamedTuple

import numpy as np

from .._backends.operator import Operator
from .._operators.enclosure import Enclosure
from .._operators.symmetry import SCRATCH_VECTORS
from .._problem.approximation import Approximation
from .._problem.problem import Problem
from .._types import Array
from .probe import Probe, RitzValues, count_true


class Unreached(NamedTuple):
    """The finding that A couples rows where the result is above the tolerance to other rows."""

    #: See `Symmetry`.
    turn: complex | None
    #: Those of A over the run's scale, unless it has none or the run is on its square.
    discs: Enclosure | None


class _Reach:
    def __init__(self, problem: Problem, seed: int, A: Operator) -> None:
        self._problem = problem
        self._seed = seed
        self._A = A
        self._probe = Probe(problem, seed, A)
        #: Later cycles change a settled output by less than its tolerance, so one test serves.
        self._is_tested = False
        self._found: Unreached | None = None

    def _unreached(self, x: Approximation, room: Array) -> Unreached | None:
        problem = self._problem
        is_within = x.errors.krylov <= problem.tolerance.allowed(x.norms)
        makes_claim = is_within[: len(problem.times)].any()  # a failure keeps its plain estimate
        if makes_claim and problem.is_local and not self._is_tested:
            self._is_tested = True
            scratch = self._A.space.scratch(SCRATCH_VECTORS, room)
            if self._leaves_rows(x, scratch):
                self._found = self._described(scratch)
        return self._found

    def _described(self, scratch: Array) -> Unreached:
        spectrum = self._problem.spectrum
        symmetry = spectrum.symmetry(self._problem.A, scratch)
        structure = spectrum.structure if self._A.degree == 1 else None
        discs = structure.discs.scaled(1 / self._A.scale) if structure else None
        return Unreached(symmetry.turn if symmetry.is_tested else None, discs)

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

    def _leaves_rows(self, x: Approximation, scratch: Array) -> bool:
        A = self._A
        space = A.space
        xp = space.backend.xp
        scratch[1, :] = space.backend.cast(self._in_tolerances(x))
        reached = xp.abs(scratch[1, :]) > 1
        if count_true(space, reached) == space.size:
            return False
        if A.budget.left < 2:
            return True
        # An entry may be small by cancellation alone, as on a line of symmetry.
        scratch[0, :] = space.random_vector(self._seed)
        scratch[1, :] *= scratch[0, :]
        A.multiply(scratch[1, :], scratch, 2)
        reached = reached | (xp.abs(scratch[2, :]) > 1)
        known = count_true(space, reached)
        if known in (0, space.size):  # a result below the tolerance has reached no row
            return known == 0
        scratch[0, :] *= xp.astype(reached, scratch.dtype)
        A.multiply(scratch[0, :], scratch, 2)
        return count_true(space, reached | (scratch[2, :] != 0)) > known


class ReachProbe(_Reach):
    """An `Evidence` for an f with a known pole or cut. After a breakdown it is a `Probe`."""

    def __call__(
        self, x: Approximation, room: Array, breakdown: int, is_refuted: bool
    ) -> RitzValues | Unreached | None:
        if breakdown:
            return self._probe(x, room, breakdown, is_refuted)
        return self._unreached(x, room)


class SpectrumAndReachProbe(_Reach):
    """An `Evidence` for an f that may do anything, anywhere."""

    def __call__(
        self, x: Approximation, room: Array, breakdown: int, is_refuted: bool
    ) -> tuple[RitzValues | None, Unreached | None]:
        found = self._probe(x, room, breakdown, is_refuted)
        return found, None if breakdown else self._unreached(x, room)
