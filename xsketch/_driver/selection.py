"""The table of algorithms, and the one selection among them: by predicted cost."""

import heapq
import logging
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace

from .._algorithms.algorithm import TRIAL_SHARE, Algorithm
from .._algorithms.block.krylov import BlockKrylov
from .._algorithms.dense.algorithm import DenseEvaluation, Diagonalisation
from .._algorithms.direct import DirectSolve
from .._algorithms.faber.algorithm import FaberSeries
from .._algorithms.faber.moments import MomentSeries
from .._algorithms.faber.pointwise import PointwiseSeries
from .._algorithms.lanczos.forms import LanczosForms
from .._algorithms.lanczos.vectors import Lanczos, hermitian_turn
from .._algorithms.restarted import RestartedKrylov
from .._algorithms.shift_invert import ShiftInvertKrylov
from .._algorithms.taylor_series import TaylorSeries
from .._failure import Cause, Failure
from .._problem.context import Context
from .._problem.methods import ShiftInvert
from .._problem.problem import Problem
from .plan import INCONCLUSIVE, History, Plan

#: Those that `Auto` selects from. Of two that cost the same, it takes the earlier.
ALGORITHMS: list[type[Algorithm]] = [
    TaylorSeries,
    FaberSeries,
    PointwiseSeries,
    Lanczos,
    RestartedKrylov,
    BlockKrylov,
    ShiftInvertKrylov,
    DirectSolve,
    Diagonalisation,
    DenseEvaluation,
]
#: For forms. Each of the others serves them through the vectors.
FORM_ALGORITHMS: list[type[Algorithm]] = [MomentSeries, LanczosForms]
_log = logging.getLogger(__name__)


class TooCostly(Exception):
    """No algorithm stays below `Context.ceiling`."""


class Selection:
    """For one call. `problem` has the norms of all nonzero columns, but no b."""

    def __init__(self, problem: Problem, context: Context, final: Algorithm | None = None) -> None:
        """The `final` algorithm splits the problem. It follows any other that fails."""
        self._problem = problem
        self._context = context
        self.final = final
        self._algorithms = {kind: kind(problem, context) for kind in self._kinds()}
        if final:
            self._algorithms[type(final)] = final
        #: The number of columns that each has served.
        self._served = Counter() if context.served is None else context.served
        self._begun: set[Algorithm] = set()

    def __getitem__(self, kind: type[Algorithm]) -> Algorithm:
        return self._algorithms[kind]

    def _kinds(self) -> list[type[Algorithm]]:
        if self._problem.form:
            return FORM_ALGORITHMS if self._context.is_automatic else []
        if self._context.is_automatic:
            return ALGORITHMS
        wants_solves = isinstance(self._context.method, ShiftInvert)
        if self.final and (wants_solves or not self._problem.f.restarts_as_one):
            return []
        if wants_solves and not self._problem.f.is_polynomial:
            return [ShiftInvertKrylov]
        return [RestartedKrylov]

    def choose(self, history: History | None = None) -> Plan:
        """For the next group; or for a column that the attempts of this history have missed."""
        candidates = self.untried(history) if history else list(self._algorithms.values())
        if len(candidates) == 1 or not self._context.is_automatic:
            return Plan.of(candidates[0])
        proven = (self[kind] for kind, _ in self._served.most_common() if self[kind] in candidates)
        ceiling = self._context.ceiling
        chosen = next(proven, None) or self._first_to_try(candidates, ceiling)
        if chosen is None and ceiling < math.inf:
            raise TooCostly
        return Plan.of(chosen or self.final or self._last_resort())

    def _last_resort(self) -> Algorithm:
        return self[Lanczos if hermitian_turn(self._problem, self._context) else RestartedKrylov]

    def _first_to_try(self, candidates: list[Algorithm], ceiling: float) -> Algorithm | None:
        for algorithm, cost in by_cost(candidates, ceiling):
            if hope := self._hope_before(algorithm, cost, candidates):
                return hope
            if algorithm.prepared():
                return algorithm
        return None

    def _hope_before(
        self, algorithm: Algorithm, cost: float, candidates: list[Algorithm]
    ) -> Algorithm | None:
        """Rent before buying: a long series or a large dense form waits for a short Krylov run."""
        if algorithm.is_conclusive or not algorithm.is_predictable:
            return None
        hopes = (each for each in candidates if each.lucky_cost() < TRIAL_SHARE * cost)
        fresh = (each for each in hopes if each.least_width == 1 and each not in self._begun)
        return next((each for each in fresh if each.cost() < math.inf), None)

    def untried(self, history: History | None) -> list[Algorithm]:
        """Those that could serve a column by itself."""
        tried = [each.plan.algorithm for each in history.finished()] if history else []
        alone = (each for each in self._algorithms.values() if each.least_width == 1)
        return [each for each in alone if each not in tried]

    def watching(self, plan: Plan, width: int, history: History | None) -> Context:
        """The context for an attempt on so many columns that begins now.

        An uncertain run goes on only while what remains of it costs less than a predictable
        algorithm would. So a wrong prediction loses a small factor at most.
        """
        running = plan.algorithm
        self._begun.add(running)
        if not (running.is_watched and self._context.is_automatic):
            return self._context
        budget = self._problem.A.budget
        cycles = self._context.progress.history
        products_before = budget.used
        cycles_before = len(cycles)
        # One that has been overtaken has overrun its prediction, and cannot overtake in turn.
        tried = [each.plan.algorithm for each in history.attempts] if history else []
        others = [each for each in self.untried(None) if each not in tried]

        def check() -> None:
            error = cycles[-1].error_estimate if len(cycles) > cycles_before else math.inf
            products = (budget.used - products_before) / width
            if running.spent(products) > self._context.ceiling:
                raise TooCostly
            remaining = running.remaining(products, error)
            rivals = (each for each in others if self._may_replace(each, running))
            _log.debug("%s has %.3g ms a column to go", running.name, remaining / 1e6)
            if rival := cheapest(rivals, remaining):
                raise Failure(Cause.OVERTAKEN, rival=rival)

        return replace(self._context, check_rivals=check)

    def _may_replace(self, rival: Algorithm, running: Algorithm) -> bool:
        """An uncertain prediction counts only against a firm one that has failed, and only once."""
        is_fresh_hope = running.is_predictable and rival not in self._begun
        return rival is not running and (rival.is_predictable or is_fresh_hope)

    def learn(self, history: History) -> None:
        """What has served most columns so far counts for more than any prediction."""
        self._served[type(self._served_by(history))] += len(history.columns)

    def _served_by(self, history: History) -> Algorithm:
        """The last that was needed for a result; without one, the first that told why."""
        own = [each for each in history.attempts if type(each.plan.algorithm) in self._algorithms]
        if history.best.x.failure:
            own = [each for each in own if each.cause not in INCONCLUSIVE][:1] or own
        return own[-1].plan.algorithm


def cheapest(algorithms: Iterable[Algorithm], ceiling: float = math.inf) -> Algorithm | None:
    """None unless one costs less than the ceiling, and applies."""
    return next((each for each, _ in by_cost(algorithms, ceiling) if each.prepared()), None)


def by_cost(algorithms: Iterable[Algorithm], ceiling: float) -> Iterator[tuple[Algorithm, float]]:
    """Those below the ceiling, cheapest first. Only the least forecast is ever refined."""
    queue = [(0.0, i, each, each.forecasts()) for i, each in enumerate(algorithms)]
    while queue and queue[0][0] < ceiling:
        cost, i, algorithm, forecasts = queue[0]
        if (forecast := next(forecasts, None)) is None:
            if _log.isEnabledFor(logging.DEBUG):
                _log_choice([(type(each).__name__, cost) for cost, _, each, _ in sorted(queue)])
            yield algorithm, cost
            forecast = math.inf
        heapq.heapreplace(queue, (forecast, i, algorithm, forecasts))


def _log_choice(forecasts: list[tuple[str, float]]) -> None:
    """The others were refined only until they lost."""
    (name, cost), *others = forecasts
    bounds = (
        f"{name} at least {cost / 1e6:.3g}" if cost < math.inf else f"{name} does not apply"
        for name, cost in others
    )
    _log.debug("Choosing %s, for %.3g ms a column; %s", name, cost / 1e6, ", ".join(bounds))
