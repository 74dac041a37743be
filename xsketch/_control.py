"""The host's half of a run: from the measured basis to the weights and the next recipe.

Under MPI it runs on one rank only, and the others receive its orders.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from . import _small
from ._backends.generic import NeedsWiderType
from ._backends.space import Space
from ._basis.process import Measurement, Recipe
from ._basis.project import Projector, Repair
from ._basis.thick import Kept, thick_restart
from ._estimate import KrylovEstimate
from ._functions.base import Aim, ErrorFunction, Errors
from ._functions.exponential import StepTooLong
from ._goal import Goal, relative
from ._methods.schedule import Report, Schedule
from ._projection import Projection
from ._result import Halt, Status
from ._types import Host

# Rounding errors are spread over many directions, and few of these are the most sensitive one.
_ROUNDING_SHARE = 0.5
_FIRST_LOOK = 5


@dataclass(frozen=True)
class Extend:
    """Take steps up to this dimension, then measure."""

    dimension: int


@dataclass(frozen=True)
class Start:
    """How a cycle begins."""

    recipe: Recipe
    leading: Host
    order: Extend


@dataclass(frozen=True)
class Finish:
    """How a cycle ends."""

    dimension: int
    #: The next cycle's first rows, then the updates of the outputs, as weights of the basis.
    weights: Host
    errors: Errors
    #: Roughly the norms of the outputs.
    magnitudes: Host
    #: The outputs are the best so far and about to get worse.
    save: bool
    invariant: bool
    needs_confirmation: bool
    #: Why the run cannot go on, unless it has converged.
    halt: Halt | None
    following: Start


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
        self._patience = patience
        self._projector = Projector(space.eps, space.size)
        self._estimate = KrylovEstimate()
        self._kept = Kept.nothing(space.backend.is_complex)
        self._summed: Host | float = 0.0
        self._steps = 0
        self._last_look = (0, math.inf)
        self._looks_early = not goal.is_open
        self._halved = (0, math.inf)
        self._latest = self._saved = self._valley = math.inf
        #: The largest factor by which the basis's condition number has raised rounding errors.
        self.inflation = 1.0

    def start(self) -> Start:
        self._recipe = self._schedule.first(self._usable_condition(100.0))
        return self._start(_FIRST_LOOK)

    def plan(self, measured: Measurement, norms: Host, can_step: bool) -> Extend | Repair | Finish:
        """`norms` are those of the outputs before this cycle."""
        projection = self._projector.project(measured, self._recipe, self._kept)
        if isinstance(projection, Repair):
            return projection
        may_go_on = (
            can_step
            and not (measured.exhausted or projection.invariant)
            and projection.dimension == measured.hessenberg.shape[1] < self._end
            and self._projector.conditions[-1] <= self._recipe.usable_condition
        )
        if self.function is None:
            self.function = self._make_function()
        try:
            if self._recipe.harmonic:
                projection = projection.harmonic()
            projection = self.function.adjust(projection)
            allowed = self._goal.allowed(norms) / self._amplitude
            rtol = self._goal.rtol or (
                self._space.eps if norms.any() or not self._goal.is_open else 1e-9
            )
            function = self.function.advance(
                projection, Aim(rtol, allowed, self._schedule.cycle_length)
            )
        except (Halt, StepTooLong):
            if may_go_on:  # the rest of the cycle may yet mend it
                return Extend(min(2 * projection.dimension, self._end))
            raise

        update = self._amplitude * _small.norms(function.coordinates)
        bound = function.errors.scaled(self._amplitude).krylov
        krylov = bound if projection.invariant else self._estimate.of(bound, update)
        errors = self._with_rounding(function.errors, krylov, self._summed + update)
        least_norms = np.maximum(
            np.abs(norms - update), 0.5 * np.minimum(norms, update) * (not may_go_on)
        )
        excess = relative(errors.krylov, self._goal.target(errors, least_norms))
        steps = self._steps + projection.dimension - len(self._kept.values)
        still_needed = self._steps_needed(steps, excess * (1 if projection.is_galerkin else 1.5))
        if may_go_on and still_needed > 0:
            taken = steps - self._steps
            stop = projection.dimension + max(min(still_needed, max(taken, 5)), 4, taken // 8)
            return Extend(math.ceil(stop) if stop < self._end - 3 else self._end)

        self.function, self._steps, self._errors = function, steps, errors
        self._summed = self._summed + update
        self._estimate.record(bound, update)
        return self._finish(
            projection, errors, relative(errors.total, least_norms), excess, still_needed
        )

    def confirm(self, unexplained: float) -> Errors:
        """The errors of the latest cycle, after the error function's costlier checks."""
        assert self.function is not None
        self._looks_early = False
        checked = self.function.confirm(unexplained)
        krylov = np.maximum(self._errors.krylov, checked.scaled(self._amplitude).krylov)
        return self._with_rounding(checked, krylov, self._summed)

    def _with_rounding(self, errors: Errors, krylov: Host, summed: Host | float) -> Errors:
        """Absolute errors, with the rounding of adding up the updates."""
        errors = errors.scaled(self._amplitude)
        rounding = _ROUNDING_SHARE * errors.rounding + 2 * self._space.eps * summed
        return replace(errors, krylov=krylov, rounding=rounding)

    def _finish(
        self, projection: Projection, errors: Errors, error: float, excess: float, needed: float
    ) -> Finish:
        function, space = self.function, self._space
        assert function is not None
        if np.iscomplexobj(function.coordinates) and not space.backend.is_complex:
            raise NeedsWiderType(np.result_type(space.backend.dtype, np.complex64))
        updates = (projection.to_rows[:, :-1] @ function.coordinates).T * self._amplitude
        if not np.abs(updates).max() < space.largest / 4:
            raise Halt(Status.OVERFLOW)
        # What cannot change an output is dropped before it turns subnormal and slow.
        magnitudes = np.asarray(self._summed)
        updates[np.abs(updates) < space.eps**2 * magnitudes[:, None]] = 0
        noise = projection.noise_of(function.coordinates[:, 0]) / (space.eps * projection.norm or 1)
        self.inflation = max(
            self.inflation, float(noise / (magnitudes[0] / self._amplitude + 1e-300))
        )

        keep, dimension = 0, projection.dimension
        if not projection.invariant:
            usable = self._usable_condition(
                function.sensitivity
                * min(error, 1.0)
                * max(function.growth, 1.0) ** (not function.can_stall)
            )
            report = Report(projection, self._projector.conditions, usable, excess, function.growth)
            keep, self._recipe = self._schedule.next(report)
        self._kept, rows = thick_restart(projection, keep, function.priority)
        return Finish(
            dimension,
            np.vstack([rows, updates]),
            errors,
            magnitudes,
            self._must_save(error),
            projection.invariant,
            function.needs_confirmation,
            self._halt(function, error),
            self._start(needed),
        )

    def _start(self, steps_needed: float) -> Start:
        """Cycles that are likely to be the last are looked at before their end."""
        k = len(self._kept.values)
        self._end = min(k + self._recipe.steps, self._space.size)
        look = self._end
        if self._looks_early and self._recipe.steps > 12 and k + steps_needed < self._end - 4:
            look = k + max(math.ceil(steps_needed), _FIRST_LOOK)
        return Start(self._recipe, self._kept.leading, Extend(look))

    def _steps_needed(self, steps: int, excess: float) -> float:
        """Steps to the tolerance at the rate since the last look."""
        (before, earlier), self._last_look = self._last_look, (steps, excess)
        if excess <= 1:
            return 0
        if not excess < earlier < math.inf:
            return math.inf
        return (steps - before) * math.log(excess) / math.log(earlier / excess) + 1

    def _usable_condition(self, sensitivity: float) -> float:
        """The basis's condition number at which rounding takes a small part of the tolerance."""
        if self._goal.is_open:
            return math.inf
        rtol = self._goal.rtol
        if self._goal.atol:
            rtol = max(rtol, self._goal.atol / max(float(np.max(self._summed)), self._amplitude))
        return rtol / (3 * self._space.eps * max(sensitivity, 1e-30))

    def _must_save(self, error: float) -> bool:
        """Whether to copy the outputs before an update that leaves them clearly worse."""
        latest, self._latest = self._latest, error
        self._valley = min(self._valley, latest)
        if not (error > 3 * self._valley and latest < self._saved / 3):
            return False
        self._saved = latest
        return True

    def _halt(self, function: ErrorFunction, error: float) -> Halt | None:
        if function.is_unresolved:
            return Halt(Status.QUADRATURE)
        if error < self._halved[1] / 2:
            self._halved = (self._steps, error)
        waited = self._steps - self._halved[0]
        if function.can_stall and not self._goal.is_open:
            if waited > max(self._patience, 2 * self._halved[0]):
                return Halt(Status.STAGNATED)
        return None
