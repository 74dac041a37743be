"""Relaxed precision: which cycles of a run in double precision can do with single.

After a restart, the update to come is as small as the error, and needs few digits. Rounding then
acts as a perturbation of A on that update alone (Simoncini and Szyld, SISC 25, 2003). The estimate
counts it as it does any cycle's, so a wrong choice here costs time and no accuracy.
"""

import math
from functools import cached_property

import numpy as np

from .._backends.operator import Operator
from .._operators import cost
from .._operators.structure import Structure
from .._types import Host
from .estimate import CycleEstimate
from .processes.process import gram_resolution
from .projection import Projection, schur_rounding
from .schedule import Schedule

# A run is relaxed once the rounding of all cycles to come would take this share of the tolerance.
_ENTRY_SHARE = 0.4
# It returns to double precision, for good, if the next one's would bring it above this share.
_EXIT_SHARE = 0.6
# The steps to come are taken as at most this many times those so far.
_EXTRAPOLATION = 4
# |A| and its reciprocal must be below this, so that their squares are well in the range of single.
_NORM_RANGE = 1e12
# And the tolerance, so that the updates are, and their underflow is negligible.
_UPDATE_RANGE = 1e24
# A's entries are rounded too. Up to this factor, the bound from their moduli only overrates |A|.
_CANCELLATION = 8.0


class Relaxation:
    """For one run with a stored matrix. All ranks make it, and rank 0 decides."""

    def __init__(self, A: Operator, structure: Structure, schedule: Schedule) -> None:
        self._A = A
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
        self,
        projection: Projection,
        estimate: CycleEstimate,
        allowed: Host,
        condition: float,
        steps: tuple[int, float],
    ) -> float:
        """`CyclePlan.relaxed_eps` after this cycle, whose basis had this condition number.

        `allowed` is the tolerance of each output, and `steps` are those so far and those to come.
        """
        to_come = min(steps[1], _EXTRAPOLATION * steps[0])
        if not self._is_relaxed and (self.has_begun or to_come < self._steps_to_repay):
            return 0.0
        # D is about (1 + condition) eps, and the Schur form's rounding, which stays in double.
        eps = self._single_eps(projection)
        dense = schur_rounding(projection.dimension) / (1 + condition)
        rounding = estimate.cycle_rounding * (eps / (projection.basis_eps + dense))
        if self._is_relaxed:
            share = _EXIT_SHARE
        else:
            share = _ENTRY_SHARE
            rounding *= math.sqrt(1 + to_come / self._schedule.cycle_length)
        is_safe = (
            condition <= gram_resolution(eps)
            and bool((np.hypot(estimate.errors.fixed, rounding) <= share * allowed).all())
            and self._is_in_range(projection, allowed[estimate.update > 0])
        )
        self._is_relaxed = is_safe and (self._is_relaxed or self._finds_room(projection))
        self.has_begun |= self._is_relaxed
        return eps if self._is_relaxed else 0.0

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
