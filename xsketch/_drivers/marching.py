"""exp, cos, sin and the phi functions: in one time step if possible, or else in several."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._functions.base import ErrorFunction, Errors, bundled
from .._functions.exponential import Exponential, StepTooLong, TimeStep
from .._goal import Goal
from .._restart import Outcome
from .._types import Host
from .job import Job, rays


@dataclass(frozen=True)
class _Flow:
    """f as a component of exp(t G x A) (b, 0), integrated `order` times over t."""

    generator: Host
    component: int
    order: int

    @classmethod
    def of(cls, f: Any) -> "_Flow":
        if f in ("cos", "sin"):
            return cls(np.array([[0.0, -1.0], [1.0, 0.0]]), int(f == "sin"), 0)
        return cls(np.ones((1, 1)), 0, f.k)


def solve(f: Any, job: Job) -> Outcome:
    marcher = _Marcher(_Flow.of(f), job)
    try:
        outcome = marcher.in_one_step()
        if not marcher.hump_spoils(outcome):
            return outcome
        fraction = 0.5
    except StepTooLong as refusal:
        fraction = refusal.factor
    # Steps are solved to a share of the tolerance. That can fall short if the solution shrinks.
    share = 0.2
    for _ in range(3):
        outcome = marcher.in_steps(fraction, share)
        count = len(job.times)
        errors, allowed = outcome.errors[:count], job.goal.allowed(outcome.norms[:count])
        failing = errors.total > allowed
        if outcome.halt or job.goal.is_open or not failing.any():
            break
        room = (allowed - errors.fixed)[failing]
        if np.all(room > 0):
            share *= 0.2 * float(np.min(room / errors.krylov[failing]))
        elif marcher.hump_spoils(outcome):
            fraction = marcher.fraction / 3
        else:
            break
    return outcome


class _Marcher:
    def __init__(self, flow: _Flow, job: Job) -> None:
        self._flow, self._job = flow, job
        self._operator = job.operator()
        self._lengths = np.abs(job.times)
        self._count, self._width = len(job.times), len(flow.generator)
        self._hump = 1.0
        #: The latest step, as a fraction of the longest time.
        self.fraction = 1.0

    def in_one_step(self) -> Outcome:
        """All times, in all directions, from one basis."""
        job, flow = self._job, self._flow
        outcome = self._reset(extra=0)
        if not job.times.any():
            return outcome

        def make_function() -> ErrorFunction:
            parts: list[tuple[ErrorFunction, Host]] = []
            for direction, rows in rays(job.times).items():
                length = self._lengths[rows].max()
                times = self._lengths[rows] / length
                mix = np.zeros((len(rows), self._width, 1))
                mix[:, flow.component, 0] = times**-flow.order
                generator = flow.generator * (direction * length * self._operator.unit)
                parts.append((Exponential(TimeStep(generator, 0, (flow.order,), times, mix)), rows))
            return bundled(parts, self._count)

        outcome = job.run(self._operator, job.b, job.b_norm, make_function, norms=outcome.norms)
        self._observe()
        return outcome

    def hump_spoils(self, outcome: Outcome) -> bool:
        """Whether the tolerance was lost to updates much larger than the result."""
        count, goal = self._count, self._job.goal
        if (
            outcome.halt
            or goal.is_open
            or goal.is_met(outcome.errors[:count], outcome.norms[:count])
        ):
            return False
        return self._hump > 10

    def in_steps(self, fraction: float, share: float) -> Outcome:
        """Each direction by itself. The last rows of the outputs carry the state between steps."""
        outcome = self._reset(extra=self._width)
        self._hump, longest = 1.0, self._lengths.max()
        directions = list(rays(self._job.times).items())
        for i, (direction, rows) in enumerate(directions):
            is_last = i == len(directions) - 1
            outcome = self._march(direction, rows, fraction * longest, share, outcome, is_last)
            if outcome.halt:
                return replace(outcome, errors=outcome.errors.replaced(krylov=np.inf))
        return outcome

    def _reset(self, extra: int) -> Outcome:
        """Fresh outputs, with f(0) b in the rows of t = 0."""
        job = self._job
        job.allocate(extra)
        norms = np.zeros(self._count + extra)
        at_zero = (self._flow.component == 0) / math.factorial(self._flow.order)
        for i in np.flatnonzero(job.times == 0).tolist():
            job.outputs[i, :], norms[i] = at_zero * job.b, at_zero * job.b_norm
        return Outcome(Errors.of(len(norms)), norms)

    def _march(
        self,
        direction: complex,
        rows: Host,
        step: float,
        share: float,
        outcome: Outcome,
        is_last: bool,
    ) -> Outcome:
        job, count = self._job, self._count
        end, now, waiting = float(self._lengths[rows].max()), 0.0, 0
        job.outputs[count:, :] = 0.0
        job.outputs[count, :] = job.b
        fresh = np.arange(len(outcome.norms)) < count
        norms = np.where(fresh, outcome.norms, 0)
        norms[count] = job.b_norm
        outcome = Outcome(outcome.errors.scaled(fresh), norms)
        while now < end and not outcome.halt and outcome.norms[count:].any():
            steps_left = math.ceil((end - now) / step - 1e-9)
            following = end if steps_left <= 1 else now + (end - now) / steps_left
            job.is_partial = following < end or not is_last
            portion = share * (following - now) / end
            goal = Goal(portion * job.goal.rtol, portion * job.goal.atol)
            if job.goal.is_open and job.is_partial:
                goal = Goal(job.space.eps, 0.0)
            before = job.space.backend.copy(job.outputs)
            try:
                outcome, slack = self._step(direction, rows, now, following, goal, before, outcome)
            except StepTooLong as refusal:
                job.outputs[...] = before
                step, waiting = (following - now) * refusal.factor, 4
                continue
            self.fraction = (following - now) / self._lengths.max()
            now, waiting = following, waiting - 1
            if slack > 2.5 and waiting <= 0:
                step *= 2
        job.is_partial = False
        return outcome

    def _step(
        self,
        direction: complex,
        rows: Host,
        now: float,
        then: float,
        goal: Goal,
        before: Any,
        outcome: Outcome,
    ) -> tuple[Outcome, float]:
        """Advance the state from `now` to `then`, and the outputs with it."""
        job, count = self._job, self._count
        active = np.append(rows[self._lengths[rows] > now], count + np.arange(self._width))
        active = active[
            (active >= count)
            | (self._flow.order > 0)
            | (np.append(self._lengths, np.zeros(self._width))[active] <= then)
        ]
        step = self._time_step(active[: -self._width], now, then)
        carriers = np.arange(len(outcome.norms)) >= count
        state_norms, state_errors = outcome.norms[count:], outcome.errors[count:]
        job.outputs[count:, :] = 0.0
        outcome = Outcome(outcome.errors.scaled(~carriers), outcome.norms * ~carriers)
        rate, slack = -math.inf, math.inf
        for component in np.flatnonzero(state_norms).tolist():

            def make_function(component: int = component) -> ErrorFunction:
                generator = step.generator * (direction * self._operator.unit)
                own = Exponential(replace(step, generator=generator, component=component))
                return bundled([(own, active)], len(carriers))

            start, norm = before[count + component, :], float(state_norms[component])
            run = job.run(
                self._operator, start, norm, make_function, goal=goal, norms=outcome.norms
            )
            outcome = replace(run, errors=outcome.errors + run.errors)
            if outcome.halt:
                return outcome, 0.0
            own_rate, own_slack = self._observe()
            rate, slack = max(rate, own_rate), min(slack, own_slack)

        # An error of the state grows as the fastest mode does, or as the state itself.
        state_norm = math.hypot(*state_norms)
        gain = np.zeros(len(carriers))
        gain[active] = np.exp(rate * step.times)
        own = outcome.norms / state_norm
        if self._flow.order:
            integrals = [step.times**j / math.factorial(j) for j in step.orders]
            gain[active[:-1]] = (
                np.maximum(gain[active], 1)[:-1]
                * np.sum(step.mix[:, 0] * np.transpose(integrals), 1)[:-1]
            )
            own *= carriers
        gain[active] = np.maximum(gain, own)[active]
        if self._width == 2:  # a rotation shares the error among the components
            gain[carriers] /= math.sqrt(2)
        inherited = Errors(np.hypot.reduce(state_errors.table, axis=1, keepdims=True))
        return replace(outcome, errors=outcome.errors + inherited.scaled(gain)), slack

    def _time_step(self, rows: Host, now: float, then: float) -> TimeStep:
        """The outputs of these rows and the next state, in terms of the present state w.

        t^k phi_k(tA) b is the k-fold integral of exp(tA) b. The step adds to it the sum over j of
        (t - then)^(k - j) / (k - j)! times the j-fold integral of w over the step.
        """
        flow, length, t = self._flow, then - now, self._lengths[rows]
        times = np.append(np.minimum((t - now) / length, 1.0), np.ones(self._width))
        k = flow.order
        mix = np.zeros((len(times), self._width, k + 1))
        mix[len(rows) :, :, 0] = np.eye(self._width)
        beyond = np.maximum(t - then, 0) / t
        for j in range(min(1, k), k + 1):
            weight = beyond ** (k - j) / math.factorial(k - j) * (length / t) ** j
            mix[: len(rows), flow.component, j] = weight
        return TimeStep(flow.generator * length, 0, tuple(range(k + 1)), times, mix)

    def _observe(self) -> tuple[float, float]:
        """Note the latest run's hump, and return its rate of growth and its slack."""

        def facts(function: Any) -> Host:
            return np.array([[p.rate, -p.slack, p.hump] for p in function.members()])

        rate, slack, hump = np.max(self._job.ask(facts).reshape(-1, 3), axis=0, initial=-np.inf)
        self._hump = max(self._hump, hump)
        return float(rate), -float(slack)
