"""Powers and the sign: some products with A, then one run for a negative power."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._backends.operator import NonFiniteProduct, Operator
from .._backends.signs import SignPattern
from .._functions.base import ErrorFunction, Errors, Evidence, bundled
from .._functions.cut import AT_POLE, ON_AXIS, ON_CUT, Cut
from .._functions.densities import PowerDensity
from .._functions.resolvent import LeadingProducts, Resolvent
from .._restart import Outcome
from .._result import Halt, Status
from .._types import Array, Host
from .job import NULL_VECTOR, Job, rays
from .probe import least_row

# A row this near to the rounding of the largest has eigenvalues that cannot be told from zero.
_GRADED = 1e3
_NULL_SPACE = (
    "It is assumed that the eigenvalues below {radius:.0e} |A|, where rounding could have moved a "
    "zero, are exactly zero."
)


def solve(f: Any, job: Job) -> Outcome:
    try:
        if f == "sign":
            return _sign(job)
        if f.alpha < 0:
            return _negative_power(-f.alpha, job)
        return _fractional_power(f.alpha, job) if f.alpha % 1 else _whole_power(int(f.alpha), job)
    except Halt as halt:  # before any cycle
        return job.abandoned(halt)


def _negative_power(a: float, job: Job) -> Outcome:
    operator, discs, is_local = job.operator(), job.discs(), job.is_local

    def make_function() -> ErrorFunction:
        parts: list[tuple[ErrorFunction, Host]] = []
        for direction, rows in rays(job.times).items():
            factors = _sizes(-a, job.times[rows], operator)
            if a % 1:
                cut = Cut(direction, ON_CUT)
            else:
                cut, factors = Cut(1, AT_POLE, only_zero=True), factors * direction ** -int(a)
            density = PowerDensity(a, factors)
            parts.append((Resolvent(density, cut, None, discs(operator), is_local), rows))
        return bundled(parts, len(job.times))

    job.allocate()
    return job.run(operator, job.b, job.b_norm, make_function)


def _fractional_power(alpha: float, job: Job) -> Outcome:
    """(tA)^alpha b = (tA)^(alpha - p) (tA)^p b, which keeps clear of a null space."""
    job.allocate(extra=1)
    operator, p = job.operator(), math.ceil(alpha)
    chain = _Chain(job, operator, p if job.times.any() else 0)
    if not (chain.norms and chain.norms[-1]):
        job.assumption = NULL_VECTOR * (chain.norms == [0])
        return Outcome(Errors.of(len(job.times)), np.zeros(len(job.times)))

    def part(direction: complex, times: Host) -> ErrorFunction:
        sizes = _sizes(alpha, times, operator, chain.norms)
        leading = LeadingProducts(alpha - (p - 1), chain.norms, sizes)
        return Resolvent(
            PowerDensity(p - alpha, sizes * direction**p), Cut(direction, ON_CUT), leading
        )

    def unexplained(solution: Array, w: Array) -> Array:
        return job.structure.without_null_vectors(solution - w) if job.structure else solution - w

    outcome = chain.run(part, unexplained)
    return _with_null_space(job, operator, outcome)


def _with_null_space(job: Job, operator: Operator, outcome: Outcome) -> Outcome:
    """State the assumption of a null space where it matters, or drop it for a graded matrix."""
    if outcome.halt:
        return outcome
    (assumed, radius), norm = job.ask(lambda control: (control.assumed, control.norm))
    doubted = outcome.errors.replaced(rounding=outcome.errors.rounding + assumed)
    is_negligible = (assumed <= 0.01 * job.goal.allowed(outcome.norms)).all()
    if is_negligible or job.goal.is_met(doubted, outcome.norms):
        return Outcome(doubted, outcome.norms)
    if job.budget.left >= 2 and least_row(operator, job.seed) < _GRADED * radius:
        job.leak = math.inf  # no repetition would show this error
        return Outcome(doubted, outcome.norms)
    job.assumption = _NULL_SPACE.format(radius=radius / norm)
    return outcome


def _sign(job: Job) -> Outcome:
    """sign(tA) b = ((tA)^2)^(-1/2) tA b."""
    job.allocate(extra=1)
    chain = _Chain(job, job.operator(degree=2), 1)
    if not chain.norms[0]:
        raise Halt(Status.UNDEFINED, ON_AXIS)

    def part(direction: complex, times: Host) -> ErrorFunction:
        sizes = np.full(len(times), chain.norms[0])
        leading = LeadingProducts(0, chain.norms, sizes)
        return Resolvent(PowerDensity(0.5, sizes * direction), Cut(direction**2, ON_AXIS), leading)

    return chain.run(part, lambda solution, w: chain.multiply(solution) - w)


def _whole_power(p: int, job: Job) -> Outcome:
    job.allocate()
    space, times, operator = job.space, job.times, job.operator()
    if p == 0:
        job.outputs[...] = job.b[None, :]
        return Outcome(Errors.of(len(times)), np.full(len(times), job.b_norm))
    chain = _Chain(job, operator, p)
    norms = _sizes(p, times, operator, [*chain.norms, job.b_norm])
    if not norms.max() < space.largest:
        raise Halt(Status.OVERFLOW)
    amplification = 1.0
    if chain.norms[-1]:
        for direction, rows in rays(times).items():
            for i in rows.tolist():
                job.outputs[i, :] = (
                    chain.result / chain.norms[-1] * (norms[i].item() * direction**p)
                )
        if p > 1:  # later products magnify the rounding of earlier ones by |A|, whatever b is
            signs = SignPattern(1, space.length, job.seed, 1, space.offset)
            rough = space.backend.sign_entries(signs, space.backend.xp.int32)[0]
            norm = max(space.norm(chain.multiply(rough)) / space.size**0.5, *chain.norms)
            amplification = math.prod(norm / each for each in chain.norms)
    underflow = space.underflow * (times != 0) * (chain.norms[-1] > 0)
    rounding = space.eps * (p + amplification) * norms + 2 * underflow
    return Outcome(Errors.of(len(times), rounding=rounding), norms)


def _sizes(alpha: float, times: Host, operator: Operator, factors: Any = ()) -> Host:
    """|t unit| ** alpha times the factors. Logarithms keep the parts from overflowing."""
    logarithm = alpha * (np.log(np.abs(times)) + math.log(operator.unit)) + np.log(factors).sum()
    return np.exp(logarithm)


class _Chain:
    """Products with A / unit from b on, each of a unit vector; `norms` are those of the results."""

    def __init__(self, job: Job, operator: Operator, products: int) -> None:
        self._job, self._operator = job, operator
        if products > max(job.budget.left, 1):
            raise Halt(
                Status.BUDGET,
                f"This power takes at least {products:,} products, which exceeds the budget. "
                "Raise max_matvecs.",
            )
        self.norms: list[float] = []
        self.result, norm = job.space.backend.copy(job.b), job.b_norm
        while len(self.norms) < products and norm:
            self._before = self.result[None, :]
            job.space.normalise(self._before, 0, norm)
            self.result = self.multiply(self._before[0, :])
            norm = job.space.norm(self.result)
            if not math.isfinite(norm):
                raise NonFiniteProduct
            self.norms.append(norm)

    def multiply(self, vector: Array) -> Array:
        if self._job.budget.left < 1:
            raise Halt(Status.BUDGET)
        product = self._job.space.backend.zeros(1, self._job.space.length)
        self._operator.multiply(vector, product, 0)
        return product[0, :]

    def run(
        self,
        part: Callable[[complex, Host], ErrorFunction],
        unexplained: Callable[[Array, Array], Array],
    ) -> Outcome:
        """Run from the last result. `unexplained` compares the extra output with w."""
        job, count, norm = self._job, len(self._job.times), self.norms[-1]

        def make_function() -> ErrorFunction:
            parts = [
                (part(direction, job.times[rows]), np.append(rows, count))
                for direction, rows in rays(job.times).items()
            ]
            return bundled(parts, count + 1)

        def evidence(*_: Any) -> Evidence:
            rest = unexplained(job.outputs[count, :] / job.b_norm, self._before[0, :] / norm)
            return Evidence(unexplained=job.space.norm(rest))

        return job.run(
            self._operator, self.result, norm, make_function,
            amplitude=job.b_norm, evidence=evidence,
        )  # fmt: skip
