"""exp, cos, sin and the phi functions, in one time step or in several."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._failure import Cause, Failure
from ..._krylov.error_function import ErrorFunction
from ..._krylov.probe import Probe, greatest_rate
from ..._krylov.restart import restart
from ..._problem.approximation import Approximation, Diagnostics, Errors
from ..._problem.context import Context
from ..._problem.problem import Problem
from ..._problem.tolerance import Tolerance
from ..._result import Status
from ..._types import Array, Host
from ..bundle import bundled, rays
from .error_function import DAMPED, ExponentialErrorFunction, StepTooLong
from .estimate import UnseenGrowth
from .ode import TimeStep

# From this |tA| on, a run is long enough to pay for the tighter enclosure.
_LONG_RUN = 100.0
# The step doubles if it could have been this much longer.
_AMPLE_SLACK = 2.5
# The part of the tolerance that the time steps share.
_SHARE = 0.2
# The products per time are taken to last if they stay above this share from stretch to stretch.
_STEADY_SHARE = 0.7
# A stretch has so many steps.
_STEADY_STEPS = 10
# A forecast ends a run only if it exceeds the budget this many times.
_FORECAST_MARGIN = 2
# A state with this relative error is the true one, and no rounding error that has grown.
_ACCURATE = 1e-2
# A second pass has steps this much shorter, so that none ends where an earlier one did.
_SECOND_STEP = 0.77
# It has this much of the first one's tolerance.
_SECOND_SHARE = 0.03
# Its error is taken as this many times the disagreement of the two.
_DISAGREEMENT_MARGIN = 10.0
# Updates this many times their start vector call for steps that many times shorter.
_HUMP = 3
# Those are tried so often.
_RETRIES = 3
# No step can reach a tolerance within this many roundings of b.
_HOPELESS = 100


class TimeStepper:
    """In several steps, further outputs hold the state w of `LinearODE`."""

    def __init__(self, problem: Problem, context: Context) -> None:
        self._problem = problem
        self._context = context
        self._ode = problem.f.ode
        self._A = problem.A.fresh()
        self._lengths = np.abs(problem.times)
        self._count = len(problem.times)
        self._rays = rays(problem.times)
        self._is_local = problem.is_local
        self._directions = np.outer(list(self._rays), self._ode.turns[0]).ravel().tolist()
        self._probe = Probe(problem, context.seed, self._A, self._directions)
        self._longest_step = float(self._lengths.max())
        self._diagnostics = Diagnostics()
        #: The largest ratio of an update to its start vector, beyond true growth.
        self._hump = 1.0
        self._enclosure = None
        if structure := problem.spectrum.structure:
            is_long = np.abs(structure.discs.log_norms).max() * self._longest_step > _LONG_RUN
            self._enclosure = structure.enclosure if self._is_local or is_long else structure.discs
        #: Ritz values of direction * A that have made a step too long, one row for each turn.
        self._spectrum: Host = np.zeros((1, 0))
        #: The logarithm of the growth that the entries allow the errors of the state, beyond
        #: the growth that they have been given.
        self._uncredited = 0.0
        self._step_size = self._limit = self._share = 0.0

    def solve(self) -> Approximation:
        """In one step if possible, or else in several."""
        try:
            x = self._in_one_step()
        except StepTooLong as rejection:
            x = self._in_steps(self._shortened(self._longest_step, rejection), math.inf)
        x = self._verified(self._without_humps(x))
        return replace(x, diagnostics=self._diagnostics)

    def _without_humps(self, x: Approximation) -> Approximation:
        """Again with shorter steps, while rounding errors from a hump exceed the tolerance."""
        for _ in range(_RETRIES):
            if not self._is_spoilt_by_hump(x):
                break
            limit = self._longest_step / _HUMP
            again = self._in_steps(limit, limit)
            if not again.error < x.error:
                return replace(x, failure=again.failure if self._context.is_stopped else None)
            x = again
        return x

    def _is_spoilt_by_hump(self, x: Approximation) -> bool:
        problem = self._problem
        if x.failure or self._context.is_stopped or problem.tolerance.is_zero:
            return False
        allowed = problem.tolerance.allowed(x.norms)
        failing = x.errors.total > allowed
        if not (self._hump > _HUMP and failing.any() and np.isfinite(x.errors.total).all()):
            return False
        is_hopeless = allowed[failing].min() <= _HOPELESS * self._A.space.eps * problem.b_norm
        return not (is_hopeless or (x.errors.fixed < allowed)[failing].all())

    def _in_one_step(self) -> Approximation:
        """All times, in all directions, from one basis."""

        def make_function() -> ErrorFunction:
            parts = [
                (self._exponential(self._ode.whole(self._lengths[outputs]), direction), outputs)
                for direction, outputs in self._rays.items()
            ]
            return bundled(parts, self._count)

        x = self._ode.initial(self._problem, has_state=False)
        return self._run(self._problem, self._context, make_function, x) if self._rays else x

    def _shortened(self, length: float, rejection: StepTooLong) -> float:
        """The step to try after this one was rejected."""
        if rejection.exponents is not None and len(self._rays) == 1:
            self._spectrum = rejection.exponents / length
        return rejection.factor * length

    def _in_steps(self, step: float, limit: float, share: float = _SHARE) -> Approximation:
        """Each direction by itself, in steps from `step` up to `limit`, with `share` of rtol."""
        self._step_size = step
        self._limit = limit
        self._share = share
        self._hump = 1.0
        self._longest_step = 0.0
        self._uncredited = 0.0
        x = self._ode.initial(self._problem, has_state=True)
        for i, (direction, outputs) in enumerate(self._rays.items(), 1):
            x = self._along_ray(direction, outputs, x, is_last=i == len(self._rays))
            if x.failure:
                return x.abandoned(x.failure).first(self._count)
        return x.first(self._count)

    def _verified(self, x: Approximation) -> Approximation:
        """Compare with a second pass, if the errors of early steps may have grown unseen.

        A non-normal A can magnify an error far more than the state; and so can an unstable mode
        that b barely excites, which grows too little in one step for any Ritz value to show it.
        """
        tolerance = self._problem.tolerance
        growth = self._uncredited
        if x.failure or tolerance.is_zero:
            return x
        if not (x.error < 1 or tolerance.is_met(x.errors, x.norms)):
            return x
        if growth == math.inf and self._A.budget.left >= 2:
            growth = self._lengths.max() * greatest_rate(
                self._A, self._context.seed, self._directions
            )
        if growth < 1 or tolerance.is_met(x.errors.scaled(np.exp(growth)), x.norms):
            return x
        if self._context.is_stopped:
            return replace(x, failure=Failure(Cause.STOPPED))
        step = _SECOND_STEP * self._step_size
        limit = _SECOND_STEP * self._limit
        second = self._in_steps(step, limit, _SECOND_SHARE * self._share)
        apart = self._A.space.row_norms(
            second.outputs[: self._count, :] - x.outputs[: self._count, :]
        )
        if second.failure or not second.error < x.error:
            second = replace(x, failure=second.failure)
        measured = np.inf if second.failure else _DISAGREEMENT_MARGIN * apart - second.errors.krylov
        return second.with_errors(rounding=np.fmax(second.errors.rounding, measured))

    def _along_ray(
        self, direction: complex, outputs: Host, x: Approximation, is_last: bool
    ) -> Approximation:
        problem = self._problem
        count = self._count
        lengths = self._lengths[outputs]
        x = self._without_state(x)
        x.outputs[count, :] = problem.b
        x.norms[count] = problem.b_norm
        now = 0.0
        end = float(lengths.max())
        step = self._step_size
        marks = [(now, self._A.budget.used)]
        while now < end and not x.failure:
            if not self._state_norms(x).any():  # the state has underflowed, but not its errors
                waiting = np.isin(np.arange(len(x.norms)), outputs[lengths > now])
                lost = Errors(x.errors[count:].table.sum(axis=1, keepdims=True))
                return replace(x, errors=x.errors + lost.scaled(waiting))
            if failure := self._beyond_budget(float(lengths[lengths > now].min()) - now, marks):
                return replace(x, failure=failure)
            steps_left = math.ceil((end - now) / step - 1e-9)
            then = end if steps_left <= 1 else now + (end - now) / steps_left
            is_partial = then < end or not is_last
            part = replace(
                problem, tolerance=self._step_tolerance(direction, now, then, end, is_partial)
            )
            context = replace(self._context, is_partial=is_partial)
            before = self._A.space.backend.copy(x.outputs)
            is_accurate = (
                now > 0 and x.errors[count:].total.max() < _ACCURATE * x.norms[count:].max()
            )
            try:
                x, slack = self._step(part, context, direction, outputs, (now, then), before, x)
            except StepTooLong as rejection:
                x.outputs[...] = before
                step = self._shortened(then - now, rejection)
                continue
            if is_accurate and x.failure and x.failure.status is Status.OVERFLOW:
                x = replace(x, failure=Failure(Cause.RESULT_OVERFLOWS))
            self._longest_step = max(self._longest_step, then - now)
            now = then
            marks.append((now, self._A.budget.used))
            if slack > _AMPLE_SLACK:
                step = min(2 * step, self._limit)
        return x

    def _step_tolerance(
        self, direction: complex, now: float, then: float, end: float, is_partial: bool
    ) -> Tolerance:
        """A step's share of the tolerance; and of atol only what cannot outgrow it."""
        whole = self._problem.tolerance
        atol = whole.atol * math.exp(-max(self._most_growth(direction, end - then), 0.0))
        tolerance = Tolerance(whole.rtol, atol).scaled(self._share * (then - now) / end)
        return Tolerance(self._A.space.eps, 0.0) if tolerance.is_zero and is_partial else tolerance

    def _step(
        self,
        problem: Problem,
        context: Context,
        direction: complex,
        outputs: Host,
        interval: tuple[float, float],
        before: Array,
        x: Approximation,
    ) -> tuple[Approximation, float]:
        """Advance the state and the outputs, with one run for each vector of the state."""
        count = self._count
        ode = self._ode
        (now, then) = interval
        step, outputs = ode.part(self._lengths, outputs, now, then)

        def make_function(component: int) -> ErrorFunction:
            own = self._exponential(replace(step, component=component), direction)
            return bundled([(own, outputs)], count + ode.width)

        state_norms = self._state_norms(x)
        state_errors = x.errors[count:]
        x = self._without_state(x)
        rate = -math.inf
        slack = math.inf
        for i in np.flatnonzero(state_norms).tolist():
            start = problem.starting_from(before[count + i, :], float(state_norms[i]))
            run = self._run(start, context, partial(make_function, i), x)
            x = replace(run, errors=x.errors + run.errors)
            if x.failure:
                return x, 0.0
            (found,) = run.diagnostics.findings
            rate = max(rate, found.rate)
            slack = min(slack, found.slack)

        # The state's error is passed on. It grows as the fastest mode does, or as the state itself.
        growth = math.hypot(*self._state_norms(x)) / math.hypot(*state_norms)
        growth = max(rate, math.log(max(growth, 1e-300)))
        if now:
            self._uncredited += max(self._most_growth(direction, then - now) - growth, 0.0)
        gains = np.zeros(count + ode.width)
        gains[outputs] = step.gains(growth)
        gains[count:] /= math.sqrt(ode.width)
        inherited = Errors(np.hypot.reduce(state_errors.table, axis=1, keepdims=True))
        return replace(x, errors=x.errors + inherited.scaled(gains)), slack

    def _run(
        self, problem: Problem, context: Context, make_function: Any, x: Approximation
    ) -> Approximation:
        x = restart(problem, context, self._A, make_function, x, self._probe)
        names = ("inflation", "norm", "sensitivity", "is_relaxed")
        both = (self._diagnostics, x.diagnostics)
        largest = {name: max(getattr(each, name) for each in both) for name in names}
        self._diagnostics = x.diagnostics._replace(**largest)
        if not x.failure:
            self._hump = max(self._hump, *(found.hump for found in x.diagnostics.findings))
        return x

    def _most_growth(self, direction: complex, time: float) -> float:
        """The logarithm of the growth that the entries allow, in the 1-, 2- or infinity norm."""
        if self._enclosure is None or not time:
            return math.inf if time else 0.0
        return time * max(min(self._enclosure.rates(direction * z)) for z in self._ode.turns)

    def _beyond_budget(self, time: float, marks: list[tuple[float, int]]) -> Failure | None:
        """Whether the next output is out of reach. `marks` are the times and products so far."""
        z = self._spectrum
        left = self._A.budget.left
        needed = 0.0
        if z.size:  # a polynomial needs a degree for each radian by which undamped modes turn
            reach = min(left / np.abs(z.imag).max(), time)
            frequencies = z.imag[:, np.all(z.real * reach > DAMPED, axis=0)]
            needed = (
                float(np.ptp(frequencies, axis=1).max()) / 2 * time if frequencies.size else 0.0
            )
        if len(marks) > 2 * _STEADY_STEPS:
            times, products = np.diff(marks[-1 - 2 * _STEADY_STEPS :: _STEADY_STEPS], axis=0).T
            earlier, later = products / times
            needed = max(needed, later * time * (later > _STEADY_SHARE * earlier))
        if not needed > _FORECAST_MARGIN * left:
            return None
        return Failure(Cause.TOO_MANY_TIME_STEPS, products=needed)

    def _state_norms(self, x: Approximation) -> Host:
        space = self._A.space
        count = self._count
        return space.row_norms(x.outputs[count:, :]) if space.width > 1 else x.norms[count:]

    def _without_state(self, x: Approximation) -> Approximation:
        x.outputs[self._count :, :] = 0.0
        is_output = np.arange(len(x.norms)) < self._count
        return Approximation(x.outputs, x.errors.scaled(is_output), x.norms * is_output)

    def _exponential(self, step: TimeStep, direction: complex) -> ErrorFunction:
        scale = self._A.scale
        enclosure = self._enclosure and self._enclosure.scaled(1 / scale)
        unseen = UnseenGrowth(enclosure, self._is_local, self._A.space.size)
        return ExponentialErrorFunction(
            replace(step, generator=step.generator * direction * scale), unseen
        )
