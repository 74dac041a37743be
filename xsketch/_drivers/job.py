"""What a driver is given, and how it starts a run."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from .._backends.generic import Product
from .._backends.operator import Budget, NonFiniteProduct, Operator
from .._backends.space import Space
from .._basis.process import Basis
from .._control import Controller
from .._enclosure import Enclosure
from .._functions.base import ErrorFunction, Errors, Evidence, Probe
from .._goal import Goal
from .._methods.schedule import Schedule
from .._restart import Outcome, Run, restart
from .._result import Halt, Status
from .._structure import Structure
from .._types import Array, Host
from .probe import LEAST_STEPS, is_beyond_range, probe_spectrum, random_start

T = TypeVar("T")

# A probe takes this share of the run's steps. It need only lift an eigenvector from a share of
# N^(-1/2), where the run would have lifted it from eps.
_PROBE_SHARE = 0.25
#: No product can show what rounding has taken from such a one.
NULL_VECTOR = "It is assumed that A b, which is zero in floating point, is exactly zero."


@dataclass
class Job:
    """f(t A) b for one column b, which is not zero, and each t of `times`."""

    space: Space
    product: Product
    structure: Structure | None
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
    #: See `ErrorFunction.sensitivity`.
    sensitivity = 1.0
    #: |A|, as far as products have shown it.
    norm = 0.0
    #: The factor by which products round above what the error estimate takes for granted.
    coarseness = 1.0
    #: `Controller.leak` of the latest run.
    leak = math.inf
    #: What a converged result takes for granted.
    assumption = ""
    #: The budget that a job would have needed, if it has refused to start.
    products_needed = 0
    _control: Controller = field(init=False, repr=False)
    _probe: Probe | None = None
    _probe_steps = 0

    def __post_init__(self) -> None:
        self._used_before = self.budget.used

    @cached_property
    def is_local(self) -> bool:
        """Whether b has entries below rounding. If not, it excites each eigenvector that much."""
        least = -self.space.largest_entries([-self.space.backend.xp.abs(self.b)])[0]
        return bool(least <= self.space.eps * self.b_norm)

    def discs(self) -> Callable[[Operator], Enclosure | None]:
        """Found now, by all ranks; and scaled later, when the operator knows its unit."""
        discs = self.structure.discs if self.structure and not self.goal.is_open else None
        return lambda operator: discs and discs.scaled(1 / operator.unit)

    def operator(self, degree: int = 1) -> Operator:
        return Operator(self.space, self.product, self.budget, degree)

    def abandoned(self, halt: Halt) -> Outcome:
        """The outcome of a job that ends with no approximation."""
        self.allocate()
        count = len(self.times)
        return Outcome(Errors.of(count, krylov=np.inf), np.zeros(count), halt.with_traceback(None))

    def probe(
        self, operator: Operator, room: Array, breakdown: int, directions: Sequence[complex] = ()
    ) -> Evidence:
        """See `probe_spectrum`. A probe serves until the job has outgrown it."""
        steps = LEAST_STEPS + int(_PROBE_SHARE * (self.budget.used - self._used_before))
        # After a breakdown the space outside is wholly unknown, and may be little larger.
        first = LEAST_STEPS + (LEAST_STEPS + 2 * breakdown if breakdown else 0)
        steps = max(steps, first)
        if room is not None and steps > 4 * self._probe_steps:
            if operator.steps_left <= min(LEAST_STEPS, self.space.size):
                if self._probe is None and self.is_local:
                    raise Halt(Status.BUDGET)
                return Evidence(probe=self._probe)
            seen = [self.b, *(self.outputs[i, :] for i in range(self.outputs.shape[0]))]
            start = random_start(operator, self.seed, seen, rounds=1)
            self._probe = probe_spectrum(operator, start, first, steps, room, directions)
            self._probe_steps = steps
        return Evidence(probe=self._probe)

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
        evidence: Callable[[Array, int], Evidence] = lambda *_: Evidence(),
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

        run = Run(operator, basis, self.outputs, control, goal, self.seed, report, evidence)
        try:
            outcome = restart(run, norms)
        except NonFiniteProduct:
            if not is_beyond_range(operator, self.seed):
                raise
            self.sensitivity, self.outputs[...] = math.inf, 0.0
            return Outcome(Errors.of(len(norms), krylov=np.inf), norms, Halt(Status.UNREACHABLE))

        def facts() -> tuple[float, float, float, float, str]:
            function = control.function or ErrorFunction
            return (
                control.inflation,
                control.norm,
                control.leak,
                function.sensitivity,
                function.suspicion,
            )

        inflation, norm, self.leak, sensitivity, suspicion = self.space.team.decide(facts)
        self.inflation = max(self.inflation, inflation)
        self.sensitivity = max(self.sensitivity, sensitivity)
        self.norm = max(self.norm, operator.unit * norm ** (1 / operator.degree))
        self.assumption = NULL_VECTOR * (not (self.norm or outcome.halt))
        if suspicion and not self.is_stopped and not goal.is_met(outcome.errors, outcome.norms):
            return replace(outcome, halt=Halt(Status.UNDEFINED, suspicion))
        return outcome

    def ask(self, question: Callable[[Controller], T]) -> T:
        """Something that the host knew at the end of the latest run."""
        return self.space.team.decide(question, self._control)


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
