"""The host's half of a cycle: project, advance the error function, estimate, stop or restart.

Under MPI it runs on rank 0 only, and the others receive its orders.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .. import _small
from .._backends.generic import NeedsWiderType
from .._backends.operator import Operator
from .._failure import Cause, Failure
from .._problem.approximation import Diagnostics, Errors, largest_ratio
from .._problem.problem import Problem
from .._problem.tolerance import Tolerance
from .._types import Host
from .error_function import ErrorFunction, Rejected
from .estimate import CycleEstimate, ErrorEstimate
from .orders import CycleEnd, CycleStart, Extend, Gauge
from .processes.process import Measurement, gram_resolution
from .projection import Projection
from .projector import Projector, Repair
from .rank_one import harmonic_update
from .relaxation import Course, Relaxation
from .schedule import CycleSummary, Schedule
from .stopping import FIRST_CHECK, ConvergenceHistory, next_check
from .thick_restart import KeptVectors, thick_restart

# Before the first cycle nothing is known of f's sensitivity; this is that of a mild problem.
_FIRST_SENSITIVITY = 100.0
# The basis's condition number may spend one part in this many of the tolerance.
_CONDITION_MARGIN = 3
# A first cycle up to this length is not interrupted: a check would cost more than it can save.
_SHORT_CYCLE = 16
# A sketch may underestimate the norm of the residual by this factor.
_SKETCH_DISTORTION = 1.5
# Where f has no cut to keep clear of, a harmonic update above this times |A| only adds rounding.
_HARMONIC_LIMIT = 1.0
# Without a tolerance, the small problems are solved to this accuracy.
_RTOL_FOR_NONE = 1e-10
# Adding this share of a rounding to an output leaves it as it is.
_UNNOTICED = 1 / 16
# A product that errs by more than so many roundings of its norm has cancelled.
_CANCELLATION = 16
# One sample of its rounding may fall this far short.
_GAUGE_MARGIN = 8


class Controller:
    def __init__(
        self,
        A: Operator,
        make_function: Callable[[], ErrorFunction],
        amplitude: float,
        schedule: Schedule,
        problem: Problem,
        relaxation: Relaxation | None,
    ) -> None:
        self._relaxation = relaxation
        self._A = A
        self._space = A.space
        self._make_function = make_function
        self._schedule = schedule
        self._tolerance = problem.tolerance
        self._function: ErrorFunction | None = None
        self._projector = Projector(A.space.eps, A.space.size, problem.has_simple_ratios)
        self._needs_gauge = problem.has_several_entries
        self._estimate = ErrorEstimate(A.space, amplitude)
        self._history = ConvergenceHistory(A.budget.limit)
        self._plan = schedule.first(self._usable_condition(_FIRST_SENSITIVITY))
        self._kept = KeptVectors.nothing(A.space.backend.is_complex)
        self._inflation = 1.0
        self._dropped_residual = math.inf
        self._confirmations = 0

    def start(self) -> CycleStart:
        return self._start(FIRST_CHECK if self._plan.steps > _SHORT_CYCLE else math.inf)

    def examine(
        self, measured: Measurement, norms: Host, can_step: bool
    ) -> Extend | Repair | Gauge | CycleEnd:
        """What to do with the basis as measured. `norms` are the outputs' before this cycle."""
        # Project.
        projection = self._projector.project(measured, self._plan, self._kept)
        if isinstance(projection, Repair):
            return projection
        if projection.invariant and self._plan.relaxed_eps:  # double precision may see more
            raise Failure(Cause.ROUNDING)
        has_seen_part = projection.norm > 0 and projection.dimension < self._space.size
        if projection.invariant and has_seen_part and self._needs_gauge:
            return Gauge()
        may_go_on = (
            can_step
            and not (measured.exhausted or projection.invariant)
            and projection.dimension == measured.hessenberg.shape[1] < self._last_dimension()
            and self._projector.is_usable
        )
        # Advance the error function.
        try:
            projection, function = self._advance(projection, norms)
        except (Failure, Rejected):
            if may_go_on:  # the rest of the cycle may yet mend it
                return Extend(min(2 * projection.dimension, self._last_dimension()))
            raise
        if shorter := self._shortened(measured, projection.dimension, function, norms):
            (projection, function) = shorter
            may_go_on = False
        # Estimate.
        function, estimate = self._estimated(projection, function, norms, can_step)
        least_norms = np.abs(norms - estimate.update)
        excess = self._excess(estimate.errors, least_norms)
        # Stop early, or go on.
        needed = self._steps_needed(projection, function, excess)
        k = len(self._kept.values)
        if may_go_on and needed:
            return Extend(next_check(k, projection.dimension, self._last_dimension(), needed))
        # Update and restart.
        updates = self._updates(projection, function, estimate.travelled)
        self._function = function
        self._estimate.accept(estimate)
        self._history.steps += projection.dimension - k
        self._dropped_residual = projection.all_dropped if projection.invariant else math.inf
        error = largest_ratio(estimate.errors.total, least_norms)
        relaxed_eps = self._relaxed_eps(projection, function, least_norms, needed)
        rows = self._restart(projection, function, error, excess, relaxed_eps)
        return CycleEnd(
            projection.dimension,
            np.concatenate((rows, updates)),
            estimate.errors,
            estimate.travelled,
            self._history.must_save(error),
            projection.invariant,
            projection.invariant and projection.dropped_residual == 0,
            function.is_certified,
            function.needs_confirmation,
            self._failure(function, error, norms + estimate.update),
            self._start(needed),
            projection.norm,
            projection.is_galerkin,
        )

    def note_gauge(self, terms: float) -> None:
        """The size of what a product has added up, as its rounding shows it.

        If all rows round alike, an eigenvector's product may cancel and yet leave no remainder.
        """
        self._needs_gauge = False
        if terms > _CANCELLATION * self._projector.norm:
            self._projector.norm = _GAUGE_MARGIN * terms

    def confirm(self, evidence: Any) -> Errors:
        """The errors of the latest cycle, after the error function's costlier checks."""
        assert self._function is not None
        self._function = self._function.certified().confirm(evidence)
        self._confirmations += 1
        return self._estimate.confirmed(self._function)

    def diagnostics(self) -> Diagnostics:
        f = self._function
        norm = self._A.scale * self._projector.norm ** (1 / self._A.degree)
        if f is None:
            return Diagnostics(norm=norm)
        return Diagnostics(
            self._inflation,
            norm,
            max(f.sensitivity, 1),
            self._dropped_residual,
            f.findings(),
            is_relaxed=bool(self._relaxation and self._relaxation.has_begun),
        )

    # Advance the error function

    def _advance(self, projection: Projection, norms: Host) -> tuple[Projection, ErrorFunction]:
        """The projection after its rank-1 updates, and the error function after this cycle."""
        function = self._function = self._function or self._make_function()
        if self._plan.harmonic:
            projection = harmonic_update(
                projection, math.inf if function.has_cut else _HARMONIC_LIMIT
            )
        projection = function.adjust(projection)
        rtol = _RTOL_FOR_NONE if self._tolerance.is_zero else self._relative_tolerance()
        atol = np.maximum(self._tolerance.allowed(norms), self._space.underflow)
        tolerance = Tolerance(rtol, atol / self._estimate.amplitude)
        return projection, function.advance(projection, tolerance, self._schedule.cycle_length)

    def _shortened(
        self, measured: Measurement, dimension: int, whole: ErrorFunction, norms: Host
    ) -> tuple[Projection, ErrorFunction] | None:
        """The cycle without its last steps, if it has overshot and that is more accurate."""
        dropped = 1
        is_wanted = whole.has_overshot and not self._tolerance.is_zero
        while is_wanted and dimension - dropped > len(self._kept.values):
            cut = self._projector.project(measured.cut(dimension - dropped), self._plan, self._kept)
            assert isinstance(cut, Projection)  # the leading rows of a sound basis are sound
            with contextlib.suppress(Failure):
                projection, function = self._advance(cut, norms)
                function = function.certified()
                if not function.has_overshot:
                    is_better = function.errors.total.max() < whole.errors.total.max()
                    return (projection, function) if is_better else None
            dropped += max(1, dropped // 2)
        return None

    def _relative_tolerance(self) -> float:
        size = max(_small.largest(self._estimate.latest.travelled), self._estimate.amplitude)
        return max(self._tolerance.rtol, self._tolerance.atol / size)

    # Estimate

    def _estimated(
        self, projection: Projection, function: ErrorFunction, norms: Host, can_step: bool
    ) -> tuple[ErrorFunction, CycleEstimate]:
        """A cycle is certified unless it is plainly not the last."""
        if can_step and not function.is_certified:
            estimate = self._estimate.extrapolated(projection, function, self._tolerance, norms)
            if estimate:
                return function, estimate
        function = function.certified()
        return function, self._estimate.of(projection, function)

    # Stop early, or go on

    def _excess(self, errors: Errors, norms: Host) -> float:
        """At most 1 where the stopping test would pass."""
        return largest_ratio(errors.krylov, self._tolerance.target(errors, norms))

    def _steps_needed(self, projection: Projection, f: ErrorFunction, excess: float) -> float:
        taken = projection.dimension - len(self._kept.values)
        distortion = 1.0 if projection.is_galerkin else _SKETCH_DISTORTION
        needed = self._history.steps_needed(taken, excess * distortion)
        return needed and min(needed, f.steps_to_gain(excess, self._history.steps + taken) + 1)

    def _failure(self, function: ErrorFunction, error: float, norms: Host) -> Failure | None:
        if self._relaxation and self._relaxation.has_spoilt(self._estimate.latest, norms):
            return Failure(Cause.ROUNDING)
        if function.failure or not function.has_cut or self._tolerance.is_zero:
            return function.failure
        return Failure(Cause.STAGNATED) if self._history.has_stagnated(error) else None

    # Update and restart

    def _updates(self, projection: Projection, function: ErrorFunction, sizes: Host) -> Host:
        """The update of each output, as weights of the basis."""
        space = self._space
        coordinates = function.coordinates * self._estimate.amplitude
        if coordinates.dtype.kind == "c" and not space.backend.is_complex:
            raise NeedsWiderType(np.result_type(space.backend.dtype, np.complex64))
        # What cannot change an output is dropped before it turns subnormal and slow. That is
        # judged in orthonormal coordinates: the stored rows may have any length.
        coordinates[np.abs(coordinates) < space.eps**2 * sizes] = 0
        if len(sizes) > 1:  # an output that is finished then costs no pass
            coordinates[:, _small.norms(coordinates) < _UNNOTICED * space.eps * sizes] = 0
        updates: Host = projection.to_basis[:, :-1].dot(coordinates)
        if not _small.peak(updates) < space.largest / 4:  # room for a few to be added
            raise Failure(Cause.OVERFLOW)
        return updates.T

    def _relaxed_eps(
        self, projection: Projection, function: ErrorFunction, norms: Host, needed: float
    ) -> float:
        """That of the next cycle."""
        if not (self._relaxation and function.may_relax) or projection.invariant:
            return 0.0
        course = Course(float(self._projector.conditions[-1]), self._history.steps, needed)
        return self._relaxation.next_eps(projection, self._estimate.latest, norms, course)

    def _restart(
        self,
        projection: Projection,
        function: ErrorFunction,
        error: float,
        excess: float,
        relaxed_eps: float,
    ) -> Host:
        """Choose the next plan, and return that cycle's first rows as weights of the basis."""
        conditions = self._projector.conditions
        keep = 0
        usable = math.inf
        if not projection.invariant:
            # Rounding errors scale with the updates to come, and an exponential's pass a hump.
            to_come = min(error, 1.0) * (1.0 if function.has_cut else max(function.growth, 1.0))
            inflation = float(conditions[-1])
            if projection.unmoved:  # long orthonormal cycles seldom need to move a Ritz value
                inflation = max(inflation, np.abs(projection.matrix).max() / projection.norm)
            self._inflation = max(self._inflation, inflation * min(error, 1.0))
            usable = self._usable_condition(function.sensitivity * to_come)
            if relaxed_eps:
                usable = min(usable, gram_resolution(relaxed_eps))
            is_last = excess <= 1 and not (function.needs_confirmation or self._tolerance.is_zero)
            cycle = CycleSummary(projection, conditions, usable, excess, function.growth, is_last)
            keep, plan = self._schedule.next(cycle)
            self._plan = replace(plan, relaxed_eps=relaxed_eps) if relaxed_eps else plan
        self._kept, rows = thick_restart(projection, keep, function.priority, usable)
        return rows

    def _usable_condition(self, sensitivity: float) -> float:
        """The basis's condition number c at which eps c sensitivity takes its part of rtol."""
        if self._tolerance.is_zero:
            return math.inf
        rounding = _CONDITION_MARGIN * self._space.eps * max(sensitivity, 1e-30)  # never 0
        return self._relative_tolerance() / rounding

    def _start(self, steps_needed: float) -> CycleStart:
        """Cycles that are likely to be the last are checked before their end.

        Each confirmation that has failed puts that check off, or restarts would stay short.
        """
        steps_needed = max(steps_needed, FIRST_CHECK * (1 + self._confirmations))
        k = len(self._kept.values)
        end = self._last_dimension()
        check = end if self._tolerance.is_zero else next_check(k, k, end, steps_needed)
        return CycleStart(self._plan, self._kept.leading, Extend(check))

    def _last_dimension(self) -> int:
        return min(len(self._kept.values) + self._plan.steps, self._space.size)
