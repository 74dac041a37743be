"""The host's half of a run: from the measured basis to the weights and the next recipe.

Under MPI it runs on one rank only, and the others receive its orders.
"""

import contextlib
import math
from collections.abc import Callable

import numpy as np

from . import _small
from ._backends.generic import NeedsWiderType
from ._backends.space import Space
from ._basis.process import Measurement
from ._basis.project import Projector, Repair
from ._basis.thick import Kept, thick_restart
from ._estimate import KrylovEstimate
from ._functions.base import Aim, ErrorFunction, Errors, Evidence
from ._functions.exponential import StepTooLong
from ._goal import Goal, relative
from ._methods.schedule import Report, Schedule
from ._orders import Extend, Finish, Start
from ._pace import FIRST_LOOK, Pace, next_look
from ._projection import Projection
from ._result import Halt, Status
from ._types import Host

# Rounding errors are spread over many directions, and few of these are the most sensitive one.
_ROUNDING_SHARE = 0.5


class Controller:
    def __init__(
        self,
        space: Space,
        make_function: Callable[[], ErrorFunction],
        amplitude: float,
        schedule: Schedule,
        goal: Goal,
        patience: float,
    ) -> None:
        self._space = space
        self._make_function = make_function
        self.function: ErrorFunction | None = None
        self._amplitude = amplitude
        self._schedule = schedule
        self._goal = goal
        self._pace = Pace(patience)
        self._projector = Projector(space.eps, space.size)
        self._estimate = KrylovEstimate()
        self._kept = Kept.nothing(space.backend.is_complex)
        #: The sum of the norms of each output's updates.
        self._summed: Host | float = 0.0
        self._looks_early = not goal.is_open
        #: The excess over the tolerance that the latest confirmation found.
        self._unconfirmed = 0.0
        #: The largest factor by which the basis's condition number has raised rounding errors.
        self.inflation = 1.0
        #: See `Projection.leak`; infinite without a breakdown.
        self.leak = math.inf
        #: See `ErrorFunction.assumed` and `null_radius`.
        self.assumed: tuple[Host | float, float] = 0.0, 0.0
        #: Rounding errors that the error function does not know of; see `_unmodelled`.
        self._further: Host | float = 0.0
        self._latest_norm = 0.0

    @property
    def norm(self) -> float:
        """|A|, as far as products have shown it."""
        return self._projector.norm

    def start(self) -> Start:
        self._recipe = self._schedule.first(self._usable_condition(100.0))
        return self._start(FIRST_LOOK if self._recipe.steps > 16 else math.inf)

    def plan(self, measured: Measurement, norms: Host, can_step: bool) -> Extend | Repair | Finish:
        """`norms` are those of the outputs before this cycle."""
        projection = self._projector.project(measured, self._recipe, self._kept)
        if isinstance(projection, Repair):
            return projection
        dimension = projection.dimension
        may_go_on = (
            can_step
            and not (measured.exhausted or projection.invariant)
            and dimension == measured.hessenberg.shape[1] < self._end
            and self._projector.is_usable
        )
        try:
            projection, function = self._advance(projection, norms)
        except (Halt, StepTooLong):
            if may_go_on:  # the rest of the cycle may yet mend it
                return Extend(min(2 * dimension, self._end))
            raise
        if function.has_met_null_space and not self._goal.is_open:
            shorter = self._before_null_space(measured, function, norms, dimension)
            if shorter:
                (projection, function), may_go_on = shorter, False
                dimension = projection.dimension

        update = self._amplitude * _small.norms(function.coordinates)
        bound = self._amplitude * function.errors.krylov
        further, krylov = self._unmodelled(projection, function), self._estimate.of(bound, update)
        errors = self._absolute(function.errors, krylov, self._summed + update, further)
        least_norms = np.abs(norms - update)
        excess = relative(errors.krylov, self._goal.target(errors, least_norms))
        k = len(self._kept.values)
        # A sketch underestimates the norm of the residual.
        needed = self._pace.steps_needed(dimension - k, excess * (1.5 - projection.is_galerkin / 2))
        steps = self._pace.steps + dimension - k
        needed = needed and min(needed, function.steps_to_gain(excess, steps) + 1)
        if may_go_on and needed:
            return Extend(next_look(k, dimension, self._end, needed))

        self.function, self._errors, self._norms = function, errors, least_norms
        self._pace.steps = steps
        self.leak = projection.leak if projection.invariant else math.inf
        self._summed, self._further = self._summed + update, further
        self._latest_norm = projection.norm
        self._estimate.record(bound, update)
        error = relative(errors.total, least_norms)
        updates = self._updates(projection, function)
        rows = self._restart(projection, function, error, max(excess, self._unconfirmed))
        return Finish(
            dimension,
            np.concatenate((rows, updates)),
            errors,
            np.asarray(self._summed),
            self._pace.must_save(error),
            projection.invariant,
            projection.invariant and not projection.leak,
            function.needs_confirmation,
            self._halt(function, error),
            self._start(needed),
        )

    def confirm(self, evidence: Evidence) -> Errors:
        """The errors of the latest cycle, after the error function's costlier checks."""
        assert self.function is not None
        self._looks_early = False
        checked = self.function.confirm(evidence)
        self.assumed = self._amplitude * checked.assumed, checked.null_radius
        krylov = np.maximum(self._errors.krylov, self._amplitude * checked.errors.krylov)
        errors = self._absolute(checked.errors, krylov, self._summed, self._further)
        self._unconfirmed = relative(errors.krylov, self._goal.target(errors, self._norms))
        return errors

    def _advance(self, projection: Projection, norms: Host) -> tuple[Projection, ErrorFunction]:
        """The projection after its rank-1 updates, and the error function after this cycle."""
        function = self.function = self.function or self._make_function()
        if self._recipe.harmonic:
            projection = projection.harmonic(1.0 if function.is_entire else math.inf)
        projection = function.adjust(projection)
        rtol = 1e-10 if self._goal.is_open else self._relative_tolerance()
        allowed = self._goal.allowed(norms) / self._amplitude
        allowed = np.maximum(allowed, self._space.underflow / self._amplitude)
        aim = Aim(rtol, allowed, self._schedule.cycle_length)
        return projection, function.advance(projection, aim)

    def _before_null_space(
        self, measured: Measurement, whole: ErrorFunction, norms: Host, dimension: int
    ) -> tuple[Projection, ErrorFunction] | None:
        """The cycle without its last steps, if that is more accurate.

        Once the rest has converged, the process finds the null vector that rounding has let in.
        """
        dropped = 1
        while dimension - dropped > len(self._kept.values):
            shorter = self._projector.project(
                measured.cut(dimension - dropped), self._recipe, self._kept
            )
            assert isinstance(shorter, Projection)  # the leading rows of a sound basis are sound
            with contextlib.suppress(Halt):
                projection, function = self._advance(shorter, norms)
                if not function.has_met_null_space:
                    is_better = function.errors.total.max() < whole.errors.total.max()
                    return (projection, function) if is_better else None
            dropped += max(1, dropped // 2)
        return None

    def _unmodelled(self, projection: Projection, function: ErrorFunction) -> Host:
        """Underflow on the device, and the rounding of cycles that took A for much smaller."""
        # A weight that underflows is multiplied by its row's length, and each product rounds.
        lengths = 1 / np.abs(projection.to_rows.diagonal()[:-1])
        is_touched = (function.errors.rounding > 0) | function.coordinates.any(axis=0)
        further = self._further + self._space.underflow * (1 + lengths).sum() * is_touched
        if 0 < 4 * self._latest_norm < projection.norm:
            further = further + self._errors.rounding * (projection.norm / self._latest_norm)
        return further

    def _absolute(
        self, errors: Errors, krylov: Host, summed: Host | float, further: Host | float
    ) -> Errors:
        """The errors for a start vector of our amplitude, with the rounding of adding updates."""
        table = self._amplitude * errors.table
        # Each update is rounded on the device, after a few roundings on the host.
        adding = (self._space.eps + 2.0**-50) * summed
        table[0], table[1] = krylov, _ROUNDING_SHARE * table[1] + adding + further
        return Errors(table)

    def _updates(self, projection: Projection, function: ErrorFunction) -> Host:
        """The update of each output, as weights of the basis."""
        space, coordinates = self._space, function.coordinates
        if coordinates.dtype.kind == "c" and not space.backend.is_complex:
            raise NeedsWiderType(np.result_type(space.backend.dtype, np.complex64))
        coordinates = coordinates * self._amplitude
        # What cannot change an output is dropped before it turns subnormal and slow. That is
        # judged in orthonormal coordinates: the stored rows may have any length.
        coordinates[np.abs(coordinates) < space.eps**2 * self._summed] = 0
        updates: Host = projection.to_rows[:, :-1] @ coordinates
        if not np.abs(updates).max() < space.largest / 4:
            raise Halt(Status.OVERFLOW)
        return updates.T

    def _restart(
        self, projection: Projection, function: ErrorFunction, error: float, excess: float
    ) -> Host:
        """Choose the next recipe, and return that cycle's first rows as weights of the basis."""
        conditions, keep, usable = self._projector.conditions, 0, math.inf
        if not projection.invariant:
            # Rounding errors scale with the updates to come, and an exponential's pass a hump.
            to_come = min(error, 1.0) * (max(function.growth, 1.0) if function.is_entire else 1.0)
            self.inflation = max(self.inflation, float(conditions[-1]) * min(error, 1.0))
            usable = self._usable_condition(function.sensitivity * to_come)
            is_last = excess <= 1 and not (function.needs_confirmation or self._goal.is_open)
            report = Report(projection, conditions, usable, excess, function.growth, is_last)
            keep, self._recipe = self._schedule.next(report)
        # The kept vectors of an orthonormal basis never gather a thousand rounding errors.
        inflation = min(max(usable, 1e3), projection.eps**-0.7)
        max_noise = inflation * projection.eps * projection.norm
        self._kept, rows = thick_restart(projection, keep, function.priority, max_noise)
        return rows

    def _start(self, steps_needed: float) -> Start:
        """Cycles that are likely to be the last are looked at before their end."""
        k = len(self._kept.values)
        self._end = min(k + self._recipe.steps, self._space.size)
        look = next_look(k, k, self._end, steps_needed) if self._looks_early else self._end
        return Start(self._recipe, self._kept.leading, Extend(look))

    def _relative_tolerance(self) -> float:
        if not self._goal.atol:
            return self._goal.rtol
        size = max(float(np.max(self._summed)), self._amplitude)
        return max(self._goal.rtol, self._goal.atol / size)

    def _usable_condition(self, sensitivity: float) -> float:
        """The basis's condition number at which rounding takes a small part of the tolerance."""
        if self._goal.is_open:
            return math.inf
        return self._relative_tolerance() / (3 * self._space.eps * max(sensitivity, 1e-30))

    def _halt(self, function: ErrorFunction, error: float) -> Halt | None:
        if function.is_unresolved:
            return Halt(Status.QUADRATURE)
        can_stall = not (function.is_entire or self._goal.is_open)
        return Halt(Status.STAGNATED) if can_stall and self._pace.has_stalled(error) else None
