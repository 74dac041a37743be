"""Relaxed precision: which cycles of a run in double precision can do with single.

After a restart, the update to come is as small as the error, and needs few digits. Rounding then
acts as a perturbation of A on that update alone (Simoncini and Szyld, SISC 25, 2003). The estimate
counts it as it does any cycle's, so a wrong choice here costs time and no accuracy.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._backends.operator import Operator
from .._operators import cost
from .._operators.structure import Structure
from .._problem.approximation import LINEAR, largest_ratio
from .._problem.tolerance import Tolerance
from .._types import Host
from .estimate import CycleEstimate
from .processes.process import gram_resolution
from .projection import Projection, schur_rounding
from .schedule import Schedule

# A run is relaxed once the rounding of all cycles to come would take this share of the tolerance.
_ENTRY_SHARE = 0.4
# It returns to double precision, for good, if the next one's would bring it above this share.
_EXIT_SHARE = 0.6
# It is given up, and begins again in double precision, at this many times the tolerance.
_SPOILT = 2.0
# So the budget must hold this many times the run's steps, which are more by then.
_AMPLE_BUDGET = 10
# |A| and its reciprocal must be below this, so that their squares are well in the range of single.
_NORM_RANGE = 1e12
# And the tolerance, so that the updates are, and their underflow is negligible.
_UPDATE_RANGE = 1e24
# A's entries are rounded too. Up to this factor, the bound from their moduli only overrates |A|.
_CANCELLATION = 8.0


class Course(NamedTuple):
    """Of a run, after a cycle."""

    #: That of the cycle's basis.
    condition: float
    steps: int
    #: To the tolerance, at the latest rate.
    steps_needed: float


class Relaxation:
    """For one run with a stored matrix. All ranks make it, and rank 0 decides."""

    def __init__(
        self, A: Operator, structure: Structure, tolerance: Tolerance, schedule: Schedule
    ) -> None:
        self._A = A
        self._tolerance = tolerance
        self._structure = structure
        self._schedule = schedule
        self._norm_bound = structure.norm_bound
        self._steps_to_repay = cost.steps_to_repay_relaxing(A)
        self._is_relaxed = False
        #: Whether any cycle has been planned in single precision.
        self.has_begun = False

    @cached_property
    def operator(self) -> Operator:
        """A in single precision."""
        return self._structure.in_single_precision(self._A)

    def next_eps(
        self, projection: Projection, estimate: CycleEstimate, norms: Host, course: Course
    ) -> float:
        """`CyclePlan.relaxed_eps` after this cycle, which leaves outputs with these norms."""
        allowed = self._tolerance.allowed(norms)
        if self._is_relaxed:
            self._is_relaxed = self._is_safe(projection, estimate, allowed, course, 1.0)
        elif not self.has_begun and (cycles := self._cycles_that_count(estimate, norms, course)):
            is_safe = self._is_safe(projection, estimate, allowed, course, cycles)
            self._is_relaxed = self.has_begun = is_safe and self._finds_room(projection)
        return self._single_eps(projection) if self._is_relaxed else 0.0

    def has_spoilt(self, estimate: CycleEstimate, norms: Host) -> bool:
        """Whether rounding is now plainly above the tolerance, as after a new small eigenvalue."""
        if not self.has_begun:
            return False
        return bool((estimate.errors.rounding > _SPOILT * self._tolerance.allowed(norms)).any())

    def _cycles_that_count(self, estimate: CycleEstimate, norms: Host, course: Course) -> float:
        """The cycles to come round as much as so many like the latest; 0 if relaxing would not pay.

        Nor does it before x has some digits, since the least eigenvalues may be still unknown.
        """
        if course.steps_needed < self._steps_to_repay:
            return 0.0
        error = largest_ratio(estimate.errors.krylov, norms)
        rtol = self._tolerance.relative(norms)
        if not rtol < error < LINEAR:
            return 0.0
        to_gain = math.log(error / rtol)
        steps = min(course.steps_needed, course.steps * to_gain / -math.log(error))
        is_ample = self._A.steps_left > _AMPLE_BUDGET * (course.steps + steps)
        if steps < self._steps_to_repay or not is_ample:
            return 0.0
        # Their squares fall geometrically, by a factor e in 1 / (2 to_gain) of these steps.
        return 1 + steps / self._schedule.cycle_length / max(2 * to_gain, 1.0)

    def _is_safe(
        self,
        projection: Projection,
        estimate: CycleEstimate,
        allowed: Host,
        course: Course,
        cycles: float,
    ) -> bool:
        """Whether so many cycles like the latest could be in single precision."""
        eps = self._single_eps(projection)
        # Along the update, D is about (1 + sqrt(condition)) eps. The Schur form stays in double.
        dense = schur_rounding(projection.dimension) / (1 + math.sqrt(course.condition))
        factor = math.sqrt(cycles) * eps / (projection.basis_eps + dense)
        rounding = np.hypot(estimate.errors.fixed, factor * estimate.cycle_rounding)
        share = _EXIT_SHARE if self._is_relaxed else _ENTRY_SHARE
        return (
            course.condition <= gram_resolution(eps)
            and bool((rounding <= share * allowed).all())
            and self._is_in_range(projection, allowed[estimate.update > 0])
        )

    def _single_eps(self, projection: Projection) -> float:
        """Beside |A| as the run has seen it. Large entries that cancel make that coarser."""
        seen = self._A.scale * projection.norm ** (1 / self._A.degree)
        return self._unit_roundoff * max(self._norm_bound / (_CANCELLATION * seen), 1.0)

    @cached_property
    def _unit_roundoff(self) -> float:
        backend = self._A.space.in_single_precision().backend
        return backend.eps * backend.roundoff_factor

    def _is_in_range(self, projection: Projection, allowed: Host) -> bool:
        is_moderate = self._A.scale == 1 and 1 / _NORM_RANGE < projection.norm < _NORM_RANGE
        return is_moderate and all(1 / _UPDATE_RANGE < x < _UPDATE_RANGE for x in allowed.tolist())

    def _finds_room(self, projection: Projection) -> bool:
        """For the copy of A, and for the kept vectors while they are converted."""
        A = self._A
        return self._schedule.lend(A.row_work / A.space.width + 1 + len(projection.kept_values))
