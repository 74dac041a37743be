"""tr f(tA) by sampling, until the confidence interval meets the tolerance.

All costs are counted in products with A.
"""

import math
from collections.abc import Callable

import numpy as np

from .._algorithms.grouping import BLOCK_ENTRIES
from .._driver.outcome import Outcome
from .._driver.verdict import accept
from .._failure import Cause, Failure, Remedy
from .._operators import cost
from .._problem.approximation import Approximation, Errors, RitzRange
from .._problem.tolerance import LOOSEST_RTOL, Tolerance
from .._result import Status
from .._types import Host
from .choice import Needs, better_reduction
from .exact import Exact
from .poles import rule_out_poles
from .reduction import Reduction
from .samples import LEAST_SAMPLES, Samples
from .services import Services, Sum

# Up to this order the trace is exact, whatever sampling would cost.
_SMALL = 256
# Until a probe has shown its cost, it is taken for so many products.
_USUAL_PRODUCTS = 20.0
# The forms' own errors get this share of the tolerance. Above the second, they are made again.
_TRUNCATION = 0.25
_TOO_ROUGH = 0.6
# The first blocks have about so many entries, which repay the host's work on one.
_PILOT_ENTRIES = 1 << 14
# The variance is known well enough to plan by from so many samples on.
_PLANNING_SAMPLES = 4
# The probes that are still needed are drawn in about so many blocks.
_BLOCKS = 16
# An interval that holds zero is followed up to so many probes.
_PATIENCE = 200
# Fewer samples may all be equal by chance, so no interval is stated from them.
_FEWEST_STATED = 8
# No form is asked for fewer roundings.
_ROUNDINGS = 1e3
# The budget has ended within a sample.
_SPENT = frozenset({Cause.BUDGET, Cause.MISSED, Cause.OVERTAKEN, Cause.RELAXED})

#: It is told the estimate and its relative error, and says whether to stop.
Report = Callable[[Host, float], bool]


class Estimator:
    def __init__(self, services: Services, report: Report) -> None:
        self._services = services
        self._report = report
        self._problem = services.problem
        self._budget = services.problem.A.budget
        self._exact = Exact(services)
        self._reduction = Reduction(services)
        self._samples = Samples()
        rtol = min(_TRUNCATION * (self._problem.tolerance.rtol or LOOSEST_RTOL), LOOSEST_RTOL)
        self._aim = Tolerance(rtol, _TRUNCATION * self._problem.tolerance.atol)
        self._known = self._reduction.known(self._aim)
        #: The best estimate so far, with the half-width of its interval.
        self._best = Sum(self._known.values, np.full(len(services.outputs), np.inf))
        self._has_estimate = False
        #: Its interval rests on enough samples; or on none, since it is exact.
        self._is_stated = False
        self._is_exact = False
        self._per_probe = _USUAL_PRODUCTS
        #: The cost to come at which the variance was last looked into.
        self._considered = 0.0

    def outcome(self) -> Outcome:
        failure = None
        try:
            self._run()
        except Failure as raised:
            failure = self._explained(raised.with_traceback(None))
        x = self._approximation()
        if not (failure or accept(x, self._problem.tolerance)):
            failure = self._unreachable()
        services = self._services
        is_void = failure and failure.status in (Status.UNDEFINED, Status.OVERFLOW)
        return Outcome(
            x.outputs,
            failure and failure.with_data(in_trace=True),
            math.inf if is_void else x.error,
            None if failure else services.assumption,
            tuple(services.algorithms),
            (),
            self._budget.products,
            self._budget.solves,
            RitzRange(),
        )

    def _approximation(self) -> Approximation:
        values, errors = self._best
        stated = Errors.of(len(values), krylov=errors if self._is_stated else np.inf)
        return Approximation(values, stated, np.abs(values))

    def _run(self) -> None:
        size = self._problem.A.space.size
        if not (size and len(self._services.outputs)):
            self._best = self._known
            self._is_stated = True
            return
        pilot = LEAST_SAMPLES * self._pilot_width * self._per_probe
        if self._has_gone_exact(math.inf if size <= _SMALL else pilot):
            return
        self._services.algorithms[self._reduction.name] = None
        self._draw(1)
        while not self._is_done():
            needs = self._needs()
            if len(self._samples) < _PLANNING_SAMPLES or not self._has_changed_course(needs):
                self._draw(self._width(needs))
            elif self._is_exact:
                return
        rule_out_poles(self._services)

    def _is_done(self) -> bool:
        values, errors = self._best
        is_met = (errors <= self._problem.tolerance.allowed(np.abs(values))).all()
        return bool(is_met and len(self._samples) >= LEAST_SAMPLES)

    # Samples

    def _draw(self, width: int) -> None:
        before = self._budget.used
        found = self._reduction.remainder(self._services.probes(width), self._aim)
        spent = (self._budget.used - before) / width
        self._per_probe = max((spent + self._per_probe) / 2, 1.0)
        samples = self._samples
        samples.add(found.values / width, found.errors / width, width)
        latest = self._known + Sum(samples.mean, samples.truncation + samples.half_width)
        # After a change of course, the earlier estimate stands until the new one is as good.
        if len(samples) >= LEAST_SAMPLES or not (self._best.errors < latest.errors).all():
            self._best = latest
            self._is_stated = len(samples) >= _FEWEST_STATED
        self._has_estimate = True
        self._tell()

    def _tell(self) -> None:
        x = self._approximation()
        if not np.isfinite(x.norms).all():
            raise Failure(Cause.RESULT_OVERFLOWS)
        if self._report(x.outputs, x.error):
            raise Failure(Cause.STOPPED)

    @property
    def _pilot_width(self) -> int:
        size = self._problem.A.space.size
        return max(min(_PILOT_ENTRIES // size, size // (4 * LEAST_SAMPLES)), 1)

    def _width(self, needs: Needs) -> int:
        """Of the next block. A short budget still buys enough samples for an interval."""
        A = self._problem.A
        # A dense form takes no products, but the budget must still end the run.
        left = min(self._budget.left, self._budget.limit - self._samples.probes)
        affordable = left / self._per_probe
        if affordable < 1 and len(self._samples) > 1:
            raise Failure(Cause.BUDGET)
        most = min(
            BLOCK_ENTRIES / A.space.size,
            self._services.context.room(A) / _BLOCKS,
            affordable / _BLOCKS,
        )
        is_planned = len(self._samples) >= _PLANNING_SAMPLES
        wanted = needs.probes(self._samples.deviation) / _BLOCKS if is_planned else 0.0
        wanted = min(wanted, self._samples.probes)
        return max(int(min(max(wanted, self._pilot_width), most)), 1)

    # Changes of course

    def _needs(self) -> Needs:
        allowed = self._problem.tolerance.allowed(np.abs(self._best.values))
        host = cost.krylov_start(self._problem.A.space) / cost.lanczos_step(self._problem.A)
        blocks = max(BLOCK_ENTRIES // self._problem.A.space.size, 1)
        return Needs((1 - _TRUNCATION) * allowed, self._per_probe + host / blocks)

    def _has_changed_course(self, needs: Needs) -> bool:
        """To tighter forms, to the exact trace, or to a smaller variance."""
        samples = self._samples
        values, errors = self._best
        to_come = (needs.probes(samples.deviation) - samples.probes) * needs.per_probe
        if self._is_near_zero().any() and not self._problem.tolerance.is_zero:
            least = needs._replace(targets=self._problem.tolerance.allowed(np.abs(values) + errors))
            if (
                least.probes(samples.deviation) * needs.per_probe > self._budget.left
                and samples.probes >= _PATIENCE
            ):
                raise self._unreachable()
            to_come = min(to_come, _PATIENCE * needs.per_probe)
        elif self._has_tightened():
            return True
        to_come = min(to_come, self._budget.left)
        if not to_come > _PLANNING_SAMPLES * self._considered:
            return False
        self._considered = to_come
        exact = self._exact.cost(self._per_probe, to_come)
        better, own = better_reduction(
            self._services, needs, samples.deviation, min(to_come, exact)
        )
        if better and own < exact:
            self._considered = math.inf
            self._begin(better)
            return True
        return exact < to_come and self._has_gone_exact(math.inf)

    def _has_tightened(self) -> bool:
        """Where the forms cancel, their errors are too large beside their mean."""
        truncation = self._known.errors + self._samples.truncation
        allowed = self._problem.tolerance.allowed(np.abs(self._best.values))
        if self._problem.tolerance.is_zero or (truncation <= _TOO_ROUGH * allowed).all():
            return False
        factor = float(np.nanmin(_TRUNCATION * allowed / truncation))
        if self._services.shortfall or self._aim.rtol <= _ROUNDINGS * self._problem.A.space.eps:
            raise self._unreachable()
        rtol = max(factor * self._aim.rtol, _ROUNDINGS * self._problem.A.space.eps)
        self._aim = Tolerance(rtol, self._aim.atol)
        self._begin(self._reduction)
        return True

    def _begin(self, reduction: Reduction) -> None:
        """Samples that have informed a choice are dropped, so that the next are independent."""
        self._known = reduction.known(self._aim)
        self._reduction = reduction
        self._services.algorithms[reduction.name] = None
        self._samples = Samples()
        self._draw(self._pilot_width)

    def _has_gone_exact(self, ceiling: float) -> bool:
        if not self._exact.cost(self._per_probe, ceiling) < ceiling:
            return False
        found = self._exact.trace(self._per_probe)
        if found:
            self._best = found
            self._is_stated = self._is_exact = True
            self._tell()
        return found is not None

    # Failures

    def _explained(self, failure: Failure) -> Failure:
        """With the best estimate that there is."""
        if not (self._has_estimate or self._exact.is_tried) and "rough" in failure.data:
            self._best = Sum(failure.data["rough"].values, self._best.errors)
        if failure.cause in _SPENT and len(self._samples) > 1 and not self._is_done():
            probes = self._needs().probes(self._samples.deviation)
            if self._is_near_zero().any() and len(self._samples) >= LEAST_SAMPLES:
                return self._unreachable()
            return Failure(Cause.TOO_FEW_PROBES, products=probes * self._per_probe)
        return failure

    def _is_near_zero(self) -> Host:
        values, errors = self._best
        is_open = errors > self._problem.tolerance.allowed(np.abs(values))
        return np.asarray(is_open & (np.abs(values) <= errors))

    def _unreachable(self) -> Failure:
        values, errors = self._best
        if (is_zero := self._is_near_zero()).any():
            return Failure(Cause.TRACE_NEAR_ZERO, bound=(np.abs(values) + errors)[is_zero].max())
        return self._services.shortfall or Failure(
            Cause.ROUNDING, remedies=[Remedy.LOOSEN_RTOL, Remedy.SET_ATOL]
        )
