"""Whether `Auto` should turn from products to solves, by predicted time and memory."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._algorithms.shift_invert import factor_room
from .._functions.exponential.shift_invert import time_groups
from .._functions.resolvent.powers import Sign, is_polynomial
from .._krylov.auto_schedule import MAX_VECTORS, can_span
from .._operators.cost import FactorCost, step_time
from .._operators.pencil import Pencil
from .._problem.approximation import Approximation
from .._problem.methods import Auto
from .._problem.problem import Problem
from .._result import Status

# Reading the structure takes these nanoseconds, and so many for each entry. It is done only once
# the products, spent or foreseen, take this many times as long.
_READING, _READING_ENTRY, _PATIENCE = 5e5, 30, 30
# The solves of an exponential's run, and of a band; the usual number of bands; and the host's
# nanoseconds for a run.
_FLOW_SOLVES, _BAND_SOLVES, _BANDS, _RUN_HOST = 30, 50, 3, 1e7
# Where the entries allow fast oscillations, probes multiply an exponential's cost by about this.
_PROBING = 4
# An exponential is stiff if its fastest mode decays by e to this power. Only then do solves help.
_STIFF = 300.0
# A cycle of m steps covers at most this many times m^2 of a stiff |tA|.
_CYCLE_REACH = 4
# The calls among which `funm_operator` is taken to share its factorisations.
_REUSES = 10
# Solves are tried only with this much of the budget left.
_LEAST_BUDGET = 300
# Rather than refuse, solves may take the time of this many products.
_WORTH_OF_AN_ANSWER = 100_000
# Products give way once they have taken the first share of the solves' time, if more than all of
# it seems still to come; and in any case at the second.
_EARLIEST, _LATEST = 0.25, 2.0
# Sooner, after this share of the solves' usual time, they give way if the end seems
# so many times as far off, the rows differ by this factor, and the forecast is above `_LATEST`.
_FIRST_CHECK, _FAR_OFF, _GRADED = 0.04, 8, 16
# The factors of a plane mesh have about this many times the entries of A.
_PLANE_FILL = 16
# On a mesh, the least eigenvalue is about this times a row's norm over the depth squared; and the
# products for a factor e are this many times the root of the condition number.
_DIFFUSION, _STEPS_PER_DIGIT = 10.0, 0.2


class Turning:
    """For one call. Times are for one column."""

    def __init__(self, problem: Problem, columns: int) -> None:
        self._problem = problem
        self._columns = max(columns, 1)
        #: Solves have served an earlier column, whose factors the next one finds.
        self.has_turned = self._is_overtaken = False
        #: A factorisation has failed, and no later column tries again.
        self.lacks_memory = False

    @property
    def is_possible(self) -> bool:
        problem = self._problem
        is_suited = problem.family != "dense" and not is_polynomial(problem.f)
        is_open = isinstance(problem.method, Auto) and not problem.tolerance.is_zero
        is_open &= problem.A.budget.left >= _LEAST_BUDGET and any(problem.times.tolist())
        is_open &= problem.matrix.is_on_host and not self.lacks_memory
        return is_suited and is_open and self._has_room

    @cached_property
    def at_once(self) -> bool:
        """An exponential takes about sqrt(|tA| log(1 / rtol)) products."""
        problem = self._problem
        if not (self.is_possible and (problem.family == "exponential" or problem.matrix.has_mass)):
            return False
        if problem.family != "exponential":
            return self._is_plainly_long
        time = self._time_of(math.sqrt(self._digits * self._norm * abs(problem.times).max()))
        if problem.matrix.has_mass and time > self._least:  # M has yet to be factorised
            time += self._pencil.cost.factorisation / self._sharers
        return time * self._sharers > self._least and time > self._time

    def may_mend(self, x: Approximation) -> bool:
        """Whether solves are worth a try, after products have failed with x."""
        problem = self._problem
        eps = self._problem.A.space.eps
        if not (x.failure and self.is_possible):
            return False
        # A plain eigenvalue on the cut is not worth a factorisation, unless large rows hide it.
        is_plain = x.failure.status is Status.UNDEFINED and x.diagnostics.sensitivity < eps**-0.5
        if is_plain and x.diagnostics.norm < eps**-0.5 * self._pencil.least_row:
            return False
        return self._time < max(problem.A.budget.left, _WORTH_OF_AN_ANSWER) * self._step

    def is_too_stiff(self, x: Approximation) -> bool:
        """Whether products would exceed the budget, on an exponential that solves have given x for.

        They would not if a cycle can span the space, or the part of it that b reaches.
        """
        problem = self._problem
        if problem.family != "exponential" or x.error == math.inf:
            return False
        if can_span(problem.A.space.size) or x.diagnostics.dropped_residual < math.inf:
            return False
        extent = self._pencil.bounds.rate(-self._longest_time)
        return extent / (_CYCLE_REACH * MAX_VECTORS) > problem.A.budget.left

    def watcher(self) -> Callable[[], bool]:
        """`Problem.is_overtaken`, for an attempt that begins now."""
        problem = self._problem
        history = self._problem.progress.history
        first = problem.A.budget.used
        cycles = len(history)

        def is_overtaken() -> bool:
            spent = (problem.A.budget.used - first) * self._step / len(problem.progress.columns)
            if spent * self._sharers < self._first_look or not self.is_possible:
                return False
            error = history[-1].error_estimate if len(history) > cycles else math.inf
            to_come = math.inf
            if problem.family == "exponential":  # that error is one time step's
                to_come = spent
            elif 0 < error < 1:
                to_come = spent * (self._digits / -math.log(error) - 1)
            if spent * self._sharers < self._least:
                self._is_overtaken = to_come > _FAR_OFF * spent and self._is_plainly_long
            else:
                is_long = spent > _EARLIEST * self._time and to_come > self._time
                self._is_overtaken = is_long or spent > _LATEST * self._time
            return self._is_overtaken

        self._is_overtaken = False
        return is_overtaken

    def gave_way(self, x: Approximation) -> bool:
        """Whether the latest watcher has ended the attempt that gave x."""
        return self._is_overtaken and x.failure is not None and x.failure.status is Status.BUDGET

    @cached_property
    def _pencil(self) -> Pencil:
        return self._problem.matrix.pencil(self._problem.A)

    @cached_property
    def _step(self) -> float:
        return step_time(self._problem.A.row_work, self._problem.A.space)

    @cached_property
    def _is_plainly_long(self) -> bool:
        """For the resolvent family, whose products go with the root of the condition number.

        Unless the discs keep clear of zero, the least eigenvalue is taken as that of diffusion
        across the graph at the rate of the smallest row.
        """
        problem = self._problem
        pencil = self._pencil
        if not (problem.matrix.has_mass or self._norm > _GRADED * pencil.least_row):
            return False
        if self._time == math.inf:
            return False
        clearance = -min(pencil.bounds.reaches[:2])
        least = max(clearance, pencil.least_row / pencil.cost.depth**2 * _DIFFUSION)
        steps = _STEPS_PER_DIGIT * self._digits * math.sqrt(self._norm / least)
        return self._time_of(steps) > _LATEST * self._time

    def _time_of(self, products: float) -> float:
        size = self._problem.A.space.size
        return min(products, size if can_span(size) else math.inf) * self._step

    @property
    def _norm(self) -> float:
        structure = self._problem.structure
        return structure.norm_bound if structure else self._pencil.bounds.radius

    @property
    def _digits(self) -> float:
        """Natural ones."""
        return float(np.clip(-math.log(self._problem.tolerance.rtol or 1e-8), 1, 36))

    @cached_property
    def _has_room(self) -> bool:
        """For factors without fill, which is also about what reading the structure takes."""
        problem = self._problem
        space = self._problem.A.space
        if not space.size:
            return False
        return FactorCost.guessed(2, problem.matrix.row_work, space).bytes <= factor_room(problem)

    @cached_property
    def _usual_time(self) -> float:
        """That of the resolvent family's solves, for a plane mesh of this size."""
        cost = FactorCost.guessed(_PLANE_FILL, self._problem.matrix.row_work, self._problem.A.space)
        return _BANDS * (cost.factorisation + _BAND_SOLVES * cost.solve)

    @property
    def _first_look(self) -> float:
        """The time after which a graded matrix may be given up, if the end is far off."""
        is_flow = self._problem.family == "exponential"
        return self._least if is_flow else _FIRST_CHECK * self._usual_time

    @property
    def _sharers(self) -> int:
        return self._columns * (_REUSES if self._problem.matrix.is_reused else 1)

    @cached_property
    def _least(self) -> float:
        """The time after which the structure is read."""
        entries = self._problem.matrix.row_work * self._problem.A.space.size
        reading = _PATIENCE * (_READING + _READING_ENTRY * entries)
        is_flow = self._problem.family == "exponential"
        return reading if is_flow else max(reading, _EARLIEST * self._usual_time)

    @property
    def _longest_time(self) -> complex:
        return complex(max(self._problem.times.tolist(), key=abs))

    @property
    def _is_stiff(self) -> bool:
        """For the exponential family. The call's own discs come first: the pencil's cost more."""
        structure = self._problem.structure
        t = self._longest_time
        if self._problem.f.width == 2 or (structure and min(structure.discs.rates(-t)) <= _STIFF):
            return False
        return self._pencil.bounds.rate(-t) > _STIFF

    @cached_property
    def _time(self) -> float:
        """That of the route by solves; infinite if the factors would not fit, or not help."""
        problem = self._problem
        if problem.family == "exponential" and not self._is_stiff:
            return math.inf
        cost = self._pencil.cost
        is_complex = isinstance(problem.f, Sign) and not problem.A.space.backend.is_complex
        if (1 + is_complex) * cost.bytes > factor_room(problem):
            return math.inf
        runs = _BANDS * (2 + 4 * is_complex if isinstance(problem.f, Sign) else 1)
        solves = _BAND_SOLVES
        if problem.family == "exponential":
            bounds = self._pencil.bounds
            solves = _FLOW_SOLVES
            t = self._longest_time
            is_calm = max(bounds.rate(1j * t), bounds.rate(-1j * t)) < _STIFF
            runs = len(list(time_groups(problem.times, []))) * (1 if is_calm else _PROBING)
        factorisation = cost.factorisation / (self._sharers if runs * cost.bytes < cost.room else 1)
        return runs * (factorisation + solves * cost.solve + _RUN_HOST)
