"""The paper's Algorithm 1: decompose, update x by the error function, restart."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ._backends.operator import Operator
from ._basis.arnoldi import ArnoldiProcess
from ._basis.polynomial import PolynomialProcess
from ._basis.process import Basis, Process
from ._basis.project import Repair
from ._basis.sketched import SketchedProcess
from ._basis.truncated import TruncatedProcess
from ._control import Controller
from ._functions.base import Errors, Evidence
from ._goal import Goal, relative
from ._orders import Extend, Finish, Start
from ._result import Halt, Status
from ._types import Array, Host

PROCESSES: dict[str, Callable[[Operator, Basis, int], Process]] = {
    "arnoldi": ArnoldiProcess,
    "sketched": SketchedProcess,
    "truncated": TruncatedProcess,
    "polynomial": PolynomialProcess,
}


@dataclass(frozen=True)
class Outcome:
    """The state of some outputs. `halt` is None if they are as good as cycles can make them."""

    errors: Errors
    norms: Host
    halt: Halt | None = None

    @property
    def error(self) -> float:
        return relative(self.errors.total, self.norms)

    def first(self, count: int) -> "Outcome":
        return Outcome(self.errors[:count], self.norms[:count], self.halt)


@dataclass
class Run:
    """One Krylov run, which adds f_i(A) b to each row i of `outputs`."""

    operator: Operator
    basis: Basis
    outputs: Array
    control: Controller
    goal: Goal
    seed: int
    #: Called with the dimension and the error estimate after each cycle; true stops the run.
    report: Callable[[int, float], bool]
    #: Gathers the argument of `ErrorFunction.confirm`. It is given rows that it may overwrite,
    #: or None if the Krylov space hides nothing; and the dimension of a breakdown, or else 0.
    evidence: Callable[[Array, int], Evidence]


def restart(run: Run, norms: Host) -> Outcome:
    """Run cycles until the goal is settled or something halts them. `norms` are the outputs'."""
    space, goal, count = run.operator.space, run.goal, len(norms)
    processes = {name: make(run.operator, run.basis, run.seed) for name, make in PROCESSES.items()}
    outcome = Outcome(Errors.of(count, krylov=np.inf), norms)
    best = unconfirmed = None
    start = space.team.decide(run.control.start)
    try:
        while True:
            finish = _decompose(run, processes[start.recipe.process], start, outcome.norms)
            if finish.save:
                best = outcome, space.backend.copy(run.outputs)
            space.backend.combine(run.basis.rows, finish.weights, run.outputs)
            start = finish.following
            outcome = _assess(run, finish, norms)
            settled = finish.invariant or goal.is_settled(outcome.errors, outcome.norms)
            unconfirmed = finish if finish.needs_confirmation and not settled else None
            if settled and finish.needs_confirmation:
                claim, outcome = outcome, replace(outcome, errors=outcome.errors.replaced(np.inf))
                outcome = _confirm(run, claim, finish)
                settled = finish.invariant or goal.is_settled(outcome.errors, outcome.norms)
            stop = run.report(finish.dimension, outcome.error)
            if settled:
                return outcome
            if stop or finish.halt:
                raise finish.halt or Halt(Status.STOPPED)
    except Halt as halt:
        hidden = np.zeros(count)
        if unconfirmed and halt.status not in (Status.STOPPED, Status.UNDEFINED, Status.OVERFLOW):
            hidden = _hidden(run, outcome, unconfirmed)
        if best and halt.status is not Status.STOPPED:
            # Later cycles may have shown it to be worse than it seemed: by the triangle inequality,
            # or by a larger estimate for what is much the same vector.
            (saved, rows), own = best, best[0].errors.krylov
            apart = space.row_norms(rows - run.outputs)
            is_same = apart < saved.errors.total
            least = np.where(is_same, outcome.errors.krylov, apart - outcome.errors.total)
            own = np.where((own > 0) & (own < least) & (apart < np.inf), least, own)
            if (saved := replace(saved, errors=saved.errors.replaced(own))).error < outcome.error:
                outcome, run.outputs[...] = saved, rows
        errors = outcome.errors
        outcome = replace(outcome, errors=errors.replaced(np.maximum(errors.krylov, hidden)))
        return replace(outcome, halt=halt.with_traceback(None))


def _decompose(run: Run, process: Process, start: Start, norms: Host) -> Finish:
    """One cycle's Arnoldi-like decomposition, and what the host makes of it."""
    operator = run.operator
    if operator.steps_left < 1:
        raise Halt(Status.BUDGET)
    if start.recipe.process != "truncated":
        kept = start.leading.shape[1]
        dimension = max(kept, start.recipe.keep) + min(start.recipe.steps, operator.steps_left)
        run.basis.reserve(int(min(dimension, operator.space.size)) + 1, kept + 1)
    process.begin(start.recipe, start.leading)
    order: Extend | Repair | Finish = start.order
    while not isinstance(order, Finish):
        if isinstance(order, Repair):
            process.repair(order.c)
        else:
            process.extend(int(min(order.dimension, process.dimension + operator.steps_left)))
        can_step = operator.steps_left >= 1 and not process.is_repaired
        order = operator.space.team.decide(run.control.plan, process.measure(), norms, can_step)
    return order


def _assess(run: Run, finish: Finish, initial_norms: Host) -> Outcome:
    """Measure the outputs, and the residual's direction, of which the host knew only a sketch."""
    k = finish.following.leading.shape[1]
    magnitudes = [*(finish.magnitudes + initial_norms).tolist(), 1.0]
    norms = run.operator.space.norms(
        run.outputs, run.basis.rows[k : k + 1, :], magnitudes=magnitudes
    )
    if not np.isfinite(norms).all():
        raise Halt(Status.OVERFLOW)
    errors = finish.errors.replaced(krylov=finish.errors.krylov * max(norms[-1], 1.0))
    return Outcome(errors, norms[:-1])


def _confirm(run: Run, outcome: Outcome, finish: Finish) -> Outcome:
    live = finish.following.leading.shape[1] + 1
    room = None if finish.is_exact else run.basis.rows[live:, :]
    evidence = run.evidence(room, finish.dimension * finish.invariant)
    errors = run.operator.space.team.decide(run.control.confirm, evidence)
    krylov = np.maximum(errors.krylov, outcome.errors.krylov)
    return Outcome(errors.replaced(krylov=krylov), outcome.norms)


def _hidden(run: Run, outcome: Outcome, finish: Finish) -> Host:
    """The Krylov error after a confirmation, so that a refusal too states what is hidden."""
    try:
        return _confirm(run, outcome, finish).errors.krylov
    except Halt:
        return np.full(len(outcome.norms), np.inf)
