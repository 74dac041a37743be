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
from ._functions.base import Errors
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
    #: The argument of `ErrorFunction.confirm`.
    unexplained: Callable[[], float]


def restart(run: Run, norms: Host) -> Outcome:
    """Run cycles until the goal is settled or something halts them. `norms` are the outputs'."""
    space, goal, count = run.operator.space, run.goal, len(norms)
    processes = {name: make(run.operator, run.basis, run.seed) for name, make in PROCESSES.items()}
    outcome = Outcome(Errors.of(count, krylov=np.inf), norms)
    best = None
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
            if settled and finish.needs_confirmation:
                outcome = _confirm(run, outcome)
                settled = finish.invariant or goal.is_settled(outcome.errors, outcome.norms)
            stop = run.report(finish.dimension, outcome.error)
            if settled:
                return outcome
            if stop or finish.halt:
                raise finish.halt or Halt(Status.STOPPED)
    except Halt as halt:
        if best and best[0].error < outcome.error and halt.status is not Status.STOPPED:
            outcome, run.outputs[...] = best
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


def _confirm(run: Run, outcome: Outcome) -> Outcome:
    errors = run.operator.space.team.decide(run.control.confirm, run.unexplained())
    krylov = np.maximum(errors.krylov, outcome.errors.krylov)
    return Outcome(errors.replaced(krylov=krylov), outcome.norms)
