"""The exponential family by a fixed polynomial: no inner products, one plan for all columns.

docs/estimates.md derives the error bound.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._functions.exponential.faber import Expansion, expand
from ..._operators.fingerprint import Fingerprint
from ..._problem.approximation import Approximation, Errors, largest_ratio
from ..._problem.problem import Problem
from ..._result import Failure, Status
from ..._types import Array, Host
from ..taylor_series import ShortStep
from .forecast import Forecast, forecast

# Terms between two entries of the history, at least.
_REPORT_EVERY = 32
# A forecast may exceed the products of its plan by this factor.
_OVERESTIMATE = 2


class _Step(NamedTuple):
    #: The outputs that it completes; after these comes the state, if a step follows.
    outputs: Host
    series: Expansion
    #: The rounding error of each, for a unit vector.
    rounding: Host


@dataclass(frozen=True)
class SeriesPlan:
    """All that depends on A and t, and not on b."""

    forecast: Forecast
    steps: list[_Step]
    #: For each column.
    products: int

    @classmethod
    def of(cls, problem: Problem, forecast: Forecast) -> "SeriesPlan":
        times = problem.times
        count = forecast.steps
        ellipse = forecast.ellipse
        length = max(times.tolist(), key=abs) / count
        size = abs(ellipse.centre) + ellipse.a + ellipse.b
        owners = np.array(
            [min(max(math.ceil(abs(t / length)), 1), count) - 1 for t in times.tolist()]
        )

        def step(i: int, outputs: Host) -> _Step:
            own = times[outputs] - i * length
            own = np.append(own, length) if i < count - 1 else own
            series = expand(problem.f, own, ellipse, forecast.log_error)
            if not problem.A.space.backend.is_complex:
                series = series._replace(coefficients=series.coefficients.real)
            # The sum rounds with its terms, and the recurrence acts like a change of A by eps |A|.
            sizes = np.abs(series.coefficients).sum(axis=1) + series.peaks * np.abs(own) * size
            return _Step(outputs, series, forecast.backward_error * sizes * (own != 0))

        ending = {i: step(i, (owners == i).nonzero()[0]) for i in set(owners.tolist())}
        plain = step(0, np.zeros(0, int)) if len(ending) < count else ending[0]
        steps = [ending.get(i, plain) for i in range(count)]
        return cls(forecast, steps, sum(each.series.tails.shape[1] - 1 for each in steps))

    def sum(self, problem: Problem, norms: Host, count: int) -> Approximation:
        """For columns with these norms, holding `count` terms. Errors are by time, then column."""
        return _Summation(problem, self, norms, count).run()


class SeriesPlans:
    """Makes plans; and if A is to serve many calls, keeps the latest while A is the same."""

    def __init__(self, is_reused: bool) -> None:
        self._is_reused = is_reused
        self._kept: tuple[Any, Fingerprint | None, SeriesPlan | None] = (None, None, None)
        #: That of the latest call, if it met the tolerance.
        self.short_step: ShortStep | None = None

    def find(self, problem: Problem, rtol: float, width: int, budget: float) -> SeriesPlan | None:
        """None if restarts are the better way, or a column would take more than `budget`."""
        # Rounded down, so that vectors of like norm share a plan under atol.
        rtol = 2.0 ** (math.frexp(max(rtol, 1e-300))[1] - 1)
        space = problem.A.space
        if not self._is_reused:
            return self._make(problem, rtol, width, budget)
        key = (space, rtol, width, budget)
        known, mark, plan = self._kept
        if not (key == known and mark and mark.matches(problem.matrix.stored)):
            mark = Fingerprint(space, problem.matrix.stored, keeps_bytes=False)
            plan = self._make(problem, rtol, width, budget)
            self._kept = (key, mark, plan)
        return plan

    def _make(self, problem: Problem, rtol: float, width: int, budget: float) -> SeriesPlan | None:
        found = forecast(problem, rtol, width)
        if not (found and found.products <= _OVERESTIMATE * budget):
            return None
        plan = problem.A.space.comm.on_root(SeriesPlan.of, problem, found)
        return plan if plan.products <= budget else None


class _Summation:
    def __init__(self, problem: Problem, plan: SeriesPlan, norms: Host, terms: int) -> None:
        self._problem = problem
        self._plan = plan
        self._A = problem.A
        self._space = problem.A.space
        self._backend = problem.A.space.backend
        self._terms = self._space.allocate(terms, "Lower max_vectors of Auto.")
        self._terms[0, :] = problem.b
        self._state_norms = norms
        self._recurrence = plan.forecast.ellipse.recurrence()
        self._reported = problem.A.budget.used
        self._is_open = np.ones(len(problem.times), bool)
        # Of the truncation, and of rounding; by time and by column.
        self._errors = np.zeros((2, len(problem.times), len(norms)))
        self._norms = np.zeros(self._errors.shape[1:])
        self._rows: Array = None

    def run(self) -> Approximation:
        problem = self._problem
        failure = None
        self._A.expect(self._plan.products)
        if len(self._plan.steps) > 1:
            self._rows = problem.zeros().outputs
        for i, step in enumerate(self._plan.steps):
            sums = self._space.outputs(len(step.rounding))
            self._take(i, step, sums, self._add_terms(step, sums))
            if problem.progress.is_stopped:
                failure = Failure(Status.STOPPED)
                self._errors[0][self._is_open] = np.inf
                break
        table = np.zeros((4, self._norms.size))
        table[:2] = self._errors.reshape(2, -1)
        x = Approximation(self._rows, Errors(table), self._norms.ravel(), failure)
        if not failure:
            problem.report(x.outputs, self._terms.shape[0] - 1, x.error)
        return x

    def _add_terms(self, step: _Step, sums: Array) -> int:
        """sums += sum of c_k F_k(A) w, for the state w in the first row; returns the degree."""
        terms = self._terms
        coefficients = step.series.coefficients
        A = self._A
        last = coefficients.shape[1] - 1
        first = 0
        row = 0
        k = 0
        while True:
            count = min(terms.shape[0] - 1 - row, last - k)
            steps = [self._recurrence[min(i, 2)] for i in range(k, k + count)]
            self._backend.steps(A.product, terms, row + 1, steps)
            row = row + count
            k = k + count
            A.budget.spend(count)
            weights = coefficients[:, k - row + first : k + 1]
            (active,) = np.nonzero(weights.any(axis=1))  # early times need fewer terms
            own = slice(int(active[0]), int(active[-1]) + 1) if len(active) else slice(0, 1)
            self._backend.combine(terms[first:, :], weights[own], sums[own, :])
            is_complete = k == last and step is self._plan.steps[-1]
            if A.budget.used - self._reported >= _REPORT_EVERY and not is_complete:
                self._report(step, sums, k)
            if k == last or self._problem.progress.is_stopped:
                return k
            terms[:2, :] = terms[row - 1 : row + 1, :]
            first = 2
            row = 1

    def _take(self, i: int, step: _Step, sums: Array, degree: int) -> None:
        """Record step i's outputs and errors, and make its last row the state."""
        count = len(step.outputs)
        plan = self._plan
        times = self._problem.times
        norms = self._space.column_norms(sums)
        local = np.multiply.outer([step.series.tails[:, degree], step.rounding], self._state_norms)
        self._errors[:, step.outputs] += local[:, :count]
        self._norms[step.outputs] = norms[:count]
        self._is_open[step.outputs] = False
        self._store(step, sums)
        if i + 1 < len(plan.steps):  # the state's error grows at most as the entries allow
            end = times[np.abs(times).argmax()]
            lags = np.abs(times / end) - (i + 1) / len(plan.steps)
            gains = np.exp(plan.forecast.enclosure.log_growth(end, lags))
            self._errors += local[:, -1:] * np.where(self._is_open, gains, 0)[:, None]
            self._terms[0, :] = sums[count, :]
            self._state_norms = norms[count]

    def _store(self, step: _Step, sums: Array) -> None:
        if len(self._plan.steps) == 1:
            self._rows = sums
            return
        for j, output in enumerate(step.outputs.tolist()):
            self._rows[output, :] = sums[j, :]

    def _report(self, step: _Step, sums: Array, degree: int) -> None:
        problem = self._problem
        series = step.series
        self._reported = self._A.budget.used
        sizes = self._space.column_norms(sums) / self._state_norms
        error = largest_ratio(series.tails[:, degree] + step.rounding, sizes.min(axis=1))
        self._store(step, sums)
        is_partial = self._is_open.sum() > len(step.outputs)
        problem.progress.record(lambda: self._rows, self._terms.shape[0] - 1, error, is_partial)
