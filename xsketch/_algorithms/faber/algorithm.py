"""A Faber or Chebyshev series: no inner products, and one plan for all columns."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from ..._failure import Cause, Failure
from ..._operators import cost
from ..._problem.approximation import Approximation
from ..._problem.context import Context
from ..._problem.problem import Problem
from ..algorithm import Algorithm
from ..grouping import budget_share, may_use_series, series_cost, series_terms, series_width
from .forecast import CHEAP_TRY, Forecast, forecast, least_degree
from .series import SeriesPlan

# An enclosure and a plan take about the time of so many terms, and so many calls of NumPy.
_PLANNING_TERMS = 40
_PLANNING_CALLS = 200
# A forecast may exceed the products of its plan by this factor.
_OVERESTIMATE = 2


@dataclass
class _Planned:
    forecast: Forecast | None
    #: Made at the first run.
    plan: SeriesPlan | None = None


class FaberSeries(Algorithm):
    name = "Faber series"

    def __init__(self, problem: Problem, context: Context) -> None:
        super().__init__(problem, context)
        self._share = budget_share(problem)
        self._whole = problem.A.budget.left / problem.width

    def forecasts(self) -> Iterator[float]:
        problem = self.problem
        A = problem.A
        planning = cost.series_start(A.space) + _PLANNING_TERMS * cost.series_step(A)
        planning = (planning + cost.calls(A.space, _PLANNING_CALLS)) / problem.width
        yield planning if problem.spectrum.structure and may_use_series(problem) else math.inf
        yield planning + series_cost(problem, least_degree(problem), self.width)
        found = self._planned.forecast
        if found and found.products <= _OVERESTIMATE * self._budget(found):
            yield planning + series_cost(problem, found.products, self.width)
        else:
            yield math.inf

    def _budget(self, found: Forecast) -> float:
        """For each column. Only a series that may well miss must leave room for the next try."""
        return self._share if found.products < CHEAP_TRY else self._whole

    @cached_property
    def width(self) -> int:
        return series_width(self.problem, self.context)

    @cached_property
    def _planned(self) -> _Planned:
        problem = self.problem
        return problem.spectrum.remembered(
            "series", (problem.rtol, problem.width), lambda: _Planned(forecast(problem))
        )

    def run(self, problem: Problem, context: Context) -> Approximation:
        planned = self._planned
        if planned.plan is None:
            planned.plan = problem.A.space.comm.on_root(SeriesPlan.of, problem, planned.forecast)
        left = problem.A.budget.left / problem.width
        if planned.plan.products > min(self._budget(planned.plan.forecast), left):
            raise Failure(Cause.MISSED)
        return planned.plan.sum(problem, context, series_terms(self.problem, context))
