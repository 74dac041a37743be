"""The paper's restarted Krylov methods, with the schedule that the method gives."""

import math
from collections.abc import Iterator
from functools import cached_property

from .._krylov.auto_schedule import can_span, is_tiny
from .._operators import cost
from .._problem.approximation import Approximation
from .._problem.context import Context
from .._problem.problem import Problem
from .algorithm import TRIAL_SHARE, Algorithm, Transform
from .lanczos.vectors import hermitian_turn
from .product_errors import with_product_errors

# A forecast takes about the time of so many steps.
_FORECAST_STEPS = 8
# So many suffice if b excites little of the spectrum, or that is far smaller than its enclosure.
_LUCKY_STEPS = 25
# The rate of convergence so far is believed up to this many times the work so far.
_EXTRAPOLATION = 4.0
# However near the end seems, this share of the work so far is reckoned to be still to come. So a
# run never takes more than twice what its rival would have.
_LEAST_REMAINDER = 0.5


class RestartedKrylov(Algorithm):
    name = "restarted Krylov"
    is_predictable = False
    is_watched = True
    is_conclusive = True

    def forecasts(self) -> Iterator[float]:
        problem = self.problem
        spectrum = problem.spectrum
        start = cost.krylov_start(problem.A.space) / self.width
        yield start + _FORECAST_STEPS * self.step_cost if problem.f.restarts_as_one else math.inf
        if hermitian_turn(problem, self.context):  # the Lanczos process needs no restart
            yield math.inf
        products = self.expected_products()
        total = start + products * self.step_cost
        total += cost.outputs(problem.A.space, len(problem.times), products)
        if problem.f.profile.is_chained:
            total += cost.chain_checks(problem.A.space, len(problem.times)) / self.width
        if spectrum.has_mass and spectrum.is_on_host:
            factors = cost.FactorCost.guessed(problem.A.space, spectrum.row_work)
            total += factors.factorisation / (problem.width * spectrum.calls)
        yield total

    def expected_products(self) -> float:
        products = self.problem.f.expected_products(self.problem)
        size = self.problem.A.space.size
        # Thick cycles grow until one spans a small space; the others take time steps instead.
        will_span = can_span(size) if self.problem.f.profile.is_thick else is_tiny(size)
        return min(size, products) if will_span else products

    @cached_property
    def step_cost(self) -> float:
        return cost.krylov_step(self.problem.A, self.width, self.problem.f.dense_work)

    def lucky_cost(self) -> float:
        space = self.problem.A.space
        step = self.step_cost + cost.orthogonalisation(space)  # a run begins with Arnoldi steps
        return cost.krylov_start(space) + _LUCKY_STEPS * step

    @cached_property
    def _predicted(self) -> float:
        return self.cost()

    def spent(self, products: float) -> float:
        problem = self.problem
        steps = products * self.step_cost
        if not problem.f.profile.is_chained:
            return steps
        chain = cost.chain(problem.A.space, products, problem.f.chain_products)
        return steps + len(problem.times) * chain / self.width

    def remaining(self, products: float, error: float) -> float:
        spent = self.spent(products)
        if not self.problem.f.profile.has_cut:  # the error falls only near the end
            return max(spent, min(spent / TRIAL_SHARE, self._predicted - spent))
        extrapolated = math.inf
        if 0 < error < 1:
            extrapolated = spent * (self.problem.tolerance.digits / -math.log(error) - 1)
        on_trial = min(spent / TRIAL_SHARE, self._predicted)
        believed = min(extrapolated, max(_EXTRAPOLATION * spent, on_trial))
        return max(believed, _LEAST_REMAINDER * spent)

    @property
    def transforms(self) -> Transform:
        spectrum = self.problem.spectrum
        if not self.context.is_automatic or self.problem.tolerance.is_zero:
            return Transform.NONE
        if spectrum.is_grossly_unbalanced:
            return Transform.BALANCED
        return Transform.RELAXED if spectrum.structure and not self.is_single else Transform.NONE

    def run(self, problem: Problem, context: Context) -> Approximation:
        x = problem.f.restarted(problem, context).first(len(problem.times))
        return with_product_errors(problem, context, x)
