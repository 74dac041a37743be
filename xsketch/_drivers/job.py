"""What a driver is given, and how it starts a run."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from .._backends.generic import Product
from .._backends.operator import Budget, Operator
from .._backends.space import Space
from .._basis.process import Basis
from .._control import Controller
from .._functions.base import ErrorFunction, Errors
from .._goal import Goal
from .._methods.schedule import Schedule
from .._restart import Outcome, Run, restart
from .._result import Halt, Status
from .._types import Array, Host

T = TypeVar("T")


@dataclass
class Job:
    """f(t A) b for one column b, which is not zero, and each t of `times`."""

    space: Space
    product: Product
    budget: Budget
    b: Array
    b_norm: float
    times: Host
    goal: Goal
    seed: int
    make_schedule: Callable[[], Schedule]
    #: Called after each cycle with the job, the dimension and the error estimate; true stops.
    report: Callable[["Job", int, float], bool]
    #: A row for each t, and after these any that the driver needs.
    outputs: Array = None
    #: Some outputs wait for later runs.
    is_partial: bool = False
    #: The callback has asked to stop.
    is_stopped: bool = False
    #: See `Controller.inflation`.
    inflation: float = 1.0
    _control: Controller = field(init=False, repr=False)

    def operator(self, degree: int = 1) -> Operator:
        return Operator(self.space, self.product, self.budget, degree)

    def allocate(self, extra: int = 0) -> None:
        self.outputs = None
        self.outputs = self.space.allocate(len(self.times) + extra, "Pass fewer values of t.")
        self.outputs[...] = 0.0

    def run(
        self,
        operator: Operator,
        start: Array,
        start_norm: float,
        make_function: Callable[[], ErrorFunction],
        *,
        amplitude: float | None = None,
        goal: Goal | None = None,
        norms: Host | None = None,
        unexplained: Callable[[], float] = float,
    ) -> Outcome:
        """Add the error function's outputs, for a start vector of norm `amplitude`, to ours.

        `make_function` is called after the first product, when the operator knows its unit.
        """
        norms = np.zeros(self.outputs.shape[0]) if norms is None else norms
        if self.is_stopped:
            return Outcome(Errors.of(len(norms), krylov=np.inf), norms, Halt(Status.STOPPED))
        goal, schedule = goal or self.goal, self.make_schedule()
        patience = max(3000, self.budget.limit / 10)
        control = self._control = Controller(
            self.space, make_function, amplitude or start_norm, schedule, goal, patience
        )
        basis = Basis(self.space, start, start_norm, schedule.remedy)

        def report(dimension: int, error: float) -> bool:
            self.is_stopped = self.report(self, dimension, error)
            return self.is_stopped

        run = Run(operator, basis, self.outputs, control, goal, self.seed, report, unexplained)
        outcome = restart(run, norms)
        inflation, suspicion = self.space.team.decide(
            lambda: (control.inflation, control.function.suspicion if control.function else "")
        )
        self.inflation = max(self.inflation, inflation)
        if suspicion and not self.is_stopped and not goal.is_met(outcome.errors, outcome.norms):
            return replace(outcome, halt=Halt(Status.UNDEFINED, suspicion))
        return outcome

    def ask(self, question: Callable[[ErrorFunction | None], T]) -> T:
        """Something about the error function that the latest run ended with."""
        return self.space.team.decide(question, self._control.function)


def rays(times: Host) -> dict[complex, Host]:
    """The numbers of the nonzero times, grouped by their direction t / |t|."""
    groups: dict[complex, list[int]] = {}
    for i, t in enumerate(times.tolist()):
        if t:
            direction = t / abs(t)
            # Multiples of one complex number differ in direction by rounding alone.
            direction = next((d for d in groups if abs(d - direction) < 5e-16), direction)
            groups.setdefault(direction, []).append(i)
    return {direction: np.array(rows) for direction, rows in groups.items()}
