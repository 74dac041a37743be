"""exp, cos, sin and the phi functions: in one time step if possible, or else in several."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._functions.base import ErrorFunction, Errors, Evidence, bundled
from .._functions.exponential import Exponential, StepTooLong
from .._functions.flow import Flow, TimeStep
from .._functions.growth import Outlook
from .._goal import Goal
from .._restart import Outcome
from .._result import Halt, Status
from .._types import Array, Host
from .job import Job, rays

# The part of the tolerance that the steps share, at first.
_SHARE = 0.2
# From this |tA| on, a run is long enough to pay for the tighter enclosure.
_LONG_RUN = 100.0
# The Ritz values of a non-normal A make the rate of a step vary by up to this without a new mode.
_SURPRISE = 3.0
# A pace that has not improved from one such stretch of steps to the next is taken to last.
_STEADY_STEPS = 10
# A state that may yet grow is computed to this relative error, however large atol is.
_STATE_RTOL = 1e-4
# Projections whose transients add up to more than this, as a logarithm, show A to be non-normal.
_NON_NORMAL = 0.5
# A second march has steps this much shorter, and this much of the first one's tolerance.
_SECOND_STEP, _SECOND_SHARE = 0.77, 0.03
# Its error over the disagreement of the two.
_DISAGREEMENT_MARGIN = 10.0


def solve(f: Any, job: Job) -> Outcome:
    marcher, share, limit = _Marcher(Flow.of(f), job), _SHARE, math.inf
    try:
        outcome = marcher.in_one_step()
    except StepTooLong as refusal:
        marcher.note(refusal, marcher.longest_step)
        outcome = marcher.in_steps(refusal.factor * marcher.longest_step, limit, share)
    for _ in range(3):
        errors, allowed = outcome.errors, job.goal.allowed(outcome.norms)
        failing = errors.total > allowed
        if outcome.halt or job.is_stopped or job.goal.is_open or not failing.any():
            break
        if not np.isfinite(errors.total).all():
            break
        room = (allowed - errors.fixed)[failing]
        if (room > 0).all():  # the solution has shrunk since the early steps were judged
            share *= 0.2 * float(np.min(room / errors.krylov[failing]))
        elif marcher.hump > 3 and allowed[failing].min() > 100 * job.space.eps * job.b_norm:
            limit = marcher.longest_step / 3
        else:
            break
        outputs = job.outputs
        again = marcher.in_steps(min(marcher.longest_step, limit), limit, share)
        if not again.error < outcome.error:
            job.outputs = outputs
            outcome = replace(outcome, halt=again.halt if job.is_stopped else None)
            break
        outcome = again
    return marcher.verified(outcome)


class _Marcher:
    def __init__(self, flow: Flow, job: Job) -> None:
        self._flow, self._job = flow, job
        self._operator = job.operator()
        self._lengths = np.abs(job.times)
        self._count = len(job.times)
        self.longest_step = float(self._lengths.max())
        #: The largest ratio of an update to its start vector, beyond true growth.
        self.hump = 1.0
        self._enclosure = None
        if job.structure:
            extent = np.abs(job.structure.discs.log_norms).max() * self.longest_step
            is_worthwhile = job.is_local or extent > _LONG_RUN
            self._enclosure = job.structure.enclosure if is_worthwhile else job.structure.discs
        self._is_local = job.is_local
        #: Ritz values of direction * A that have made a step too long, one row for each direction.
        self._spectrum: Host = np.zeros((1, 0))
        #: The logarithm of the growth that the errors of the state have been given so far.
        self._credited = 0.0
        #: Summed over the steps of a march: `Exponential.transient`, and the logarithm of the
        #: growth that the entries allow an error beyond what it was given.
        self._transient = self._uncredited = 0.0
        self._latest_march = (0.0, 0.0, 0.0)

    def note(self, refusal: StepTooLong, length: float) -> None:
        is_one_ray = len(rays(self._job.times)) == 1
        if refusal.exponents is not None and is_one_ray:
            self._spectrum = refusal.exponents / length

    def in_one_step(self) -> Outcome:
        """All times, in all directions, from one basis."""
        job = self._job
        outcome = self._reset(extra=0)
        if not job.times.any():
            return outcome

        def make_function() -> ErrorFunction:
            parts = [
                (self._exponential(self._flow.whole(self._lengths[rows]), direction), rows)
                for direction, rows in rays(job.times).items()
            ]
            return bundled(parts, self._count)

        outcome = job.run(
            self._operator, job.b, job.b_norm, make_function, norms=outcome.norms,
            evidence=self._evidence,
        )  # fmt: skip
        if not outcome.halt:
            self._observe()
        return outcome

    def in_steps(self, step: float, limit: float, share: float) -> Outcome:
        """Each direction by itself, with steps from `step` up to `limit`."""
        job, count = self._job, self._count
        outcome = self._reset(extra=self._flow.width)
        self.hump, self.longest_step, self._latest_march = 1.0, 0.0, (step, limit, share)
        self._transient = self._uncredited = 0.0
        directions = list(rays(job.times).items())
        for i, (direction, rows) in enumerate(directions, 1):
            outcome = self._march(
                direction, rows, step, limit, share, outcome, i == len(directions)
            )
            if outcome.halt:
                outcome = replace(outcome, errors=outcome.errors.replaced(krylov=np.inf))
                break
        return outcome.first(count)

    def verified(self, outcome: Outcome) -> Outcome:
        """Compare with a second march, if the errors of early steps may have grown unseen.

        A non-normal A can magnify an error far more than the state, or than any Ritz value shows.
        """
        job, count, (step, limit, share) = self._job, self._count, self._latest_march
        if outcome.halt or job.is_stopped or job.goal.is_open or self._transient < _NON_NORMAL:
            return outcome
        worst = outcome.errors.scaled(np.exp(self._uncredited))
        is_known = self._uncredited < 1 or job.goal.is_met(worst, outcome.norms)
        if is_known or not (outcome.error < 1 or job.goal.is_met(outcome.errors, outcome.norms)):
            return outcome
        first = job.outputs
        second = self.in_steps(_SECOND_STEP * step, _SECOND_STEP * limit, _SECOND_SHARE * share)
        apart = job.space.row_norms(job.outputs[:count, :] - first[:count, :])
        if second.halt or not second.error < outcome.error:
            job.outputs, second = first, replace(outcome, halt=second.halt)
        errors = second.errors
        measured = np.inf if second.halt else _DISAGREEMENT_MARGIN * apart - errors.krylov
        return replace(second, errors=errors.replaced(rounding=np.fmax(errors.rounding, measured)))

    def _reset(self, extra: int) -> Outcome:
        """Fresh outputs, with f(0) b in the rows of t = 0. The extra rows are for the state w."""
        job, at_zero = self._job, self._flow.at_zero
        job.allocate(extra)
        norms = np.zeros(self._count + extra)
        for i in np.flatnonzero(job.times == 0).tolist():
            job.outputs[i, :], norms[i] = at_zero * job.b, at_zero * job.b_norm
        return Outcome(Errors.of(len(norms)), norms)

    def _march(
        self, direction: complex, rows: Host, step: float, limit: float, share: float,
        outcome: Outcome, is_last: bool,
    ) -> Outcome:  # fmt: skip
        job, count = self._job, self._count
        outcome = self._without_state(outcome)
        job.outputs[count, :], outcome.norms[count] = job.b, job.b_norm
        lengths, self._credited = self._lengths[rows], 0.0
        now, end, pause = 0.0, float(lengths.max()), 0
        marks = [(now, job.budget.used)]
        while now < end and not outcome.halt:
            if not outcome.norms[count:].any():  # the state has underflowed, but not its errors
                waiting = np.isin(np.arange(len(outcome.norms)), rows[lengths > now])
                lost = Errors(outcome.errors[count:].table.sum(axis=1, keepdims=True))
                return replace(outcome, errors=outcome.errors + lost.scaled(waiting))
            if halt := self._beyond_budget(float(lengths[lengths > now].min()) - now, marks):
                return replace(outcome, halt=halt)
            steps_left = math.ceil((end - now) / step - 1e-9)
            then = end if steps_left <= 1 else now + (end - now) / steps_left
            job.is_partial = then < end or not is_last
            portion = share * (then - now) / end
            atol, size = job.goal.atol, math.hypot(*outcome.norms[count:])
            harmless = atol * math.exp(-max(self._most_growth(direction, end - then), 0.0))
            atol = max(harmless, min(atol, _STATE_RTOL * size))
            goal = Goal(portion * job.goal.rtol, portion * atol)
            if goal.is_open and job.is_partial:
                goal = Goal(job.space.eps, 0.0)
            before = job.space.backend.copy(job.outputs)
            try:
                outcome, slack = self._step(direction, rows, now, then, goal, before, outcome)
            except StepTooLong as refusal:
                job.outputs[...] = before
                self.note(refusal, then - now)
                step, pause = (then - now) * refusal.factor, 4
                continue
            self.longest_step = max(self.longest_step, then - now)
            now, pause = then, pause - 1
            marks.append((now, job.budget.used))
            if slack > 2.5 and pause <= 0:
                step = min(2 * step, limit)
        return outcome

    def _most_growth(self, direction: complex, time: float) -> float:
        """The logarithm of the growth that the entries allow, in the 1-, 2- or infinity norm."""
        if self._enclosure is None or not time:
            return math.inf if time else 0.0
        turns = [1] if self._flow.width == 1 else [1j, -1j]
        return time * max(float(self._enclosure.rates(direction * z).min()) for z in turns)

    def _beyond_budget(self, time: float, marks: list[tuple[float, int]]) -> Halt | None:
        """Whether the next output is out of reach. `marks` are the times and products so far."""
        z, left, needed = self._spectrum, self._job.budget.left, 0.0
        if z.size:
            # A polynomial needs a degree for each radian by which undamped modes turn.
            reach = min(left / np.abs(z.imag).max(), time)
            turning = z.imag[:, np.all(z.real * reach > -30, axis=0)]
            needed = float(np.ptp(turning, axis=1).max()) / 2 * time if turning.size else 0.0
        if len(marks) > 2 * _STEADY_STEPS:
            times, products = np.diff(marks[-1 - 2 * _STEADY_STEPS :: _STEADY_STEPS], axis=0).T
            earlier, later = products / times
            needed = max(needed, later * time * (later > 0.7 * earlier))
        if not needed > 2 * left:
            return None
        return Halt(
            Status.BUDGET,
            f"The budget cannot suffice: the time steps would take about {needed:.0e} products. "
            "Raise max_matvecs, shorten t, or rid b of the modes that oscillate fastest.",
        )

    def _evidence(self, room: Array, breakdown: int) -> Evidence:
        turns = [1.0] if self._flow.width == 1 else [1j]
        directions = np.outer(list(rays(self._job.times)), turns).ravel().tolist()
        return self._job.probe(self._operator, room, breakdown, directions)

    def _step(
        self, direction: complex, rows: Host, now: float, then: float, goal: Goal,
        before: Array, outcome: Outcome,
    ) -> tuple[Outcome, float]:  # fmt: skip
        """Advance the state and the outputs, with one run for each vector of the state."""
        job, count, flow = self._job, self._count, self._flow
        rows = rows[flow.is_changed(self._lengths[rows], now, then)]
        step = flow.part(self._lengths[rows], now, then)
        rows = np.append(rows, count + np.arange(flow.width))

        def make_function(component: int) -> ErrorFunction:
            own = self._exponential(replace(step, component=component), direction)
            return bundled([(own, rows)], count + flow.width)

        state_norms, state_errors = outcome.norms[count:], outcome.errors[count:]
        outcome, rate, slack = self._without_state(outcome), -math.inf, math.inf
        for i in np.flatnonzero(state_norms).tolist():
            run = job.run(
                self._operator, before[count + i, :], float(state_norms[i]),
                partial(make_function, i), goal=goal, norms=outcome.norms,
                evidence=self._evidence,
            )  # fmt: skip
            outcome = replace(run, errors=outcome.errors + run.errors)
            if outcome.halt:
                return outcome, 0.0
            own_rate, own_slack = self._observe()
            rate, slack = max(rate, own_rate), min(slack, own_slack)

        # An error of the state grows as the fastest mode does, or as the state itself.
        growth = math.hypot(*outcome.norms[count:]) / math.hypot(*state_norms)
        growth = max(rate, math.log(max(growth, 1e-300)))
        # A mode that has only now come to light was growing in the earlier steps too.
        earlier = now / (then - now)
        overdue = rate * earlier - self._credited
        overdue = overdue if overdue > _SURPRISE * earlier else 0.0
        self._credited += overdue + growth
        if now:
            self._uncredited += max(self._most_growth(direction, then - now) - growth, 0.0)
        gains = np.zeros(count + flow.width)
        gains[rows] = step.gains(growth) * np.exp(overdue)
        gains[count:] /= math.sqrt(flow.width)
        inherited = Errors(np.hypot.reduce(state_errors.table, axis=1, keepdims=True))
        return replace(outcome, errors=outcome.errors + inherited.scaled(gains)), slack

    def _without_state(self, outcome: Outcome) -> Outcome:
        self._job.outputs[self._count :, :] = 0.0
        is_output = np.arange(len(outcome.norms)) < self._count
        return Outcome(outcome.errors.scaled(is_output), outcome.norms * is_output)

    def _exponential(self, step: TimeStep, direction: complex) -> ErrorFunction:
        unit = self._operator.unit
        outlook = Outlook(self._enclosure and self._enclosure.scaled(1 / unit), self._is_local)
        return Exponential(replace(step, generator=step.generator * direction * unit), outlook)

    def _observe(self) -> tuple[float, float]:
        """Note the latest run's hump, and return its rate of growth and its slack."""

        def facts(control: Any) -> list[tuple[float, ...]]:
            parts = control.function.members()
            return [(part.error_rate, part.slack, part.hump, part.transient) for part in parts]

        rates, slacks, humps, transients = zip(*self._job.ask(facts), strict=True)
        self.hump, self._transient = max(self.hump, *humps), self._transient + max(transients)
        return max(rates), min(slacks)
