"""Powers and the sign: some products with A, then one run for a negative power."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._backends.operator import NonFiniteProduct, Operator
from ..._backends.signs import SignPattern
from ..._krylov.error_function import ErrorFunction
from ..._problem.approximation import NULL_VECTOR, Approximation
from ..._problem.problem import Problem
from ..._result import Failure, Status
from ..._types import Array, Host
from ..bundle import bundled, rays
from ..names import NAMES
from .after_products import ResolventAfterProducts
from .cut import AT_POLE, ON_AXIS, ON_CUT, Cut
from .integral import Part, ResolventIntegral, integrate
from .quadrature import Density

# A row this near to the rounding of the largest has eigenvalues that cannot be told from zero.
_GRADED = 1e3
# An assumption that could cost this share of the tolerance is simply counted as an error.
_NEGLIGIBLE = 0.01
NULL_SPACE = (
    "It is assumed that the eigenvalues below {radius:.0e} |A|, where rounding could have moved a "
    "zero, are exactly zero."
)


class PowerDensity(Density):
    """factor * z ** -a for a > 0, from z ** -a = integral of s ** (q - a) / (z + s) ** (q + 1) / B.

    Here q = floor(a) and B is the beta function B(q + 1 - a, a).
    """

    def __init__(self, a: float, factors: Host) -> None:
        self._a = a
        self._factors = factors[:, None]
        self.is_pole = a == math.floor(a)
        self.order = math.ceil(a) - 1
        self.tails = (self.order + 1 - a, a) if not self.is_pole else self.tails

    def weights(self, log_s: Host, log_scale: Host) -> Host:
        logarithm = -self._a * log_scale
        if not self.is_pole:  # grouped so that neither tail cancels
            rise = self.order + 1 - self._a
            log_beta = math.lgamma(rise) + math.lgamma(self._a) - math.lgamma(self.order + 1)
            logarithm += rise * (log_s - log_scale) - log_beta
        return self._factors * np.exp(logarithm)


@dataclass(frozen=True)
class PowerFunction(ResolventIntegral):
    alpha: float

    @property
    def is_defined_at_zero(self) -> bool:  # type: ignore[override]
        return self.alpha >= 0

    def parts(self, times: Host, scale: float) -> Iterator[Part]:
        a = -self.alpha
        for direction, outputs in rays(times).items():
            factors = _sizes(-a, times[outputs], scale)
            cut = Cut(direction, ON_CUT)
            if not a % 1:
                factors = factors * direction ** -int(a)
                cut = Cut(1, AT_POLE, only_zero=True)
            yield PowerDensity(a, factors), cut, outputs

    def solve(self, problem: Problem) -> Approximation:
        if (alpha := self.alpha) < 0:
            return super().solve(problem)
        return _fractional_power(alpha, problem) if alpha % 1 else _whole_power(int(alpha), problem)


@dataclass(frozen=True)
class Sign:
    """sign(tA) b = ((tA)^2)^(-1/2) tA b."""

    is_defined_at_zero = False

    def solve(self, problem: Problem) -> Approximation:
        chain = ProductChain(problem, problem.A.fresh(degree=2), 1)
        if not chain.norms[0]:
            raise Failure(Status.UNDEFINED, ON_AXIS)

        def part(direction: complex, times: Host) -> ErrorFunction:
            sizes = np.full(len(times), chain.norms[0])
            cut = Cut(direction**2, ON_AXIS)
            density = PowerDensity(0.5, sizes * direction)
            return ResolventAfterProducts(density, cut, 0, chain.norms, sizes)

        return chain.run(part, lambda witness, w: chain.multiply(witness) - w)


NAMES.update(invsqrt=PowerFunction(-0.5), sqrt=PowerFunction(0.5), sign=Sign())


def is_polynomial(f: object) -> bool:
    return isinstance(f, PowerFunction) and f.alpha >= 0 and not f.alpha % 1


def _fractional_power(alpha: float, problem: Problem) -> Approximation:
    """(tA)^alpha b = (tA)^(alpha - p) (tA)^p b, which keeps clear of a null space."""
    A = problem.A.fresh()
    p = math.ceil(alpha)
    structure = problem.structure
    chain = ProductChain(problem, A, p if problem.times.any() else 0)
    if not (chain.norms and chain.norms[-1]):
        return problem.zeros().with_diagnostics(assumption=NULL_VECTOR * (chain.norms == [0]))

    def part(direction: complex, times: Host) -> ErrorFunction:
        sizes = _sizes(alpha, times, A.scale, chain.norms)
        cut = Cut(direction, ON_CUT)
        density = PowerDensity(p - alpha, sizes * direction**p)
        return ResolventAfterProducts(density, cut, alpha - (p - 1), chain.norms, sizes)

    def unexplained(witness: Array, w: Array) -> Array:
        rest = witness - w
        return structure.without_null_vectors(rest, A.space.width) if structure else rest

    x = chain.run(part, unexplained)
    return x if x.failure else _with_null_space(problem, A, x)


def _with_null_space(problem: Problem, A: Operator, x: Approximation) -> Approximation:
    """State the assumption of a null space where it matters, or drop it for a graded matrix."""
    radius = max(f.null_radius for f in x.diagnostics.findings)
    tolerance = problem.tolerance
    doubted = x.without_assumption()
    is_negligible = (x.errors.assumed <= _NEGLIGIBLE * tolerance.allowed(x.norms)).all()
    if is_negligible or tolerance.is_met(doubted.errors, x.norms):
        return doubted
    if A.budget.left >= 2 and _least_row(problem, A) < _GRADED * radius:
        # As for a large leak, no repetition would show this error.
        return doubted.with_diagnostics(dropped_residual=max(x.diagnostics.dropped_residual, 1.0))
    relative = radius * A.scale / x.diagnostics.norm
    return x.with_diagnostics(assumption=NULL_SPACE.format(radius=relative))


def _least_row(problem: Problem, A: Operator) -> float:
    """Roughly the norm of the smallest row that is not zero. One product would cancel by chance."""
    if problem.matrix.has_mass:  # whose inverse spreads a large row over all others
        return problem.matrix.pencil(problem.progress.A).least_row / A.scale
    space = A.space
    xp = A.space.backend.xp
    seed = problem.seed
    sizes = xp.maximum(*(xp.abs(A.image(space.random_vector(seed ^ i))) for i in (0, 1 << 20)))
    return float(-space.largest_entries([-xp.where(sizes > 0, sizes, sizes + math.inf)])[0])


def _whole_power(p: int, problem: Problem) -> Approximation:
    """rounding = eps (p + |A|^p |b| / |A^p b|) |x|: later products magnify the earlier errors."""
    x = problem.zeros()
    space = problem.A.space
    times = problem.times
    A = problem.A.fresh()
    if p == 0:
        x.outputs[...] = problem.b[None, :]
        return replace(x, norms=np.full(len(times), problem.b_norm))
    chain = ProductChain(problem, A, p)
    amplification = 1.0
    norms = _sizes(p, times, A.scale, [*chain.norms, problem.b_norm])
    last = chain.norms[-1]
    if not norms.max() < space.largest:
        raise Failure(Status.OVERFLOW)
    if last:
        for direction, outputs in rays(times).items():
            for i in outputs.tolist():
                x.outputs[i, :] = chain.result / last * (norms[i].item() * direction**p)
        if p > 1:  # a rough vector shows |A|, whatever b is
            signs = SignPattern(1, space.length, problem.seed, 1, space.offset)
            rough = space.backend.sign_entries(signs, space.backend.xp.int32)[0]
            norm = max(space.norm(chain.multiply(rough)) / space.size**0.5, *chain.norms)
            amplification = math.prod(norm / each for each in chain.norms)
    underflow = space.underflow * (times != 0) * (last > 0)
    rounding = space.eps * (p + amplification) * norms + 2 * underflow
    return replace(x, norms=norms).with_errors(rounding=rounding)


def _sizes(alpha: float, times: Host, scale: float, factors: Any = ()) -> Host:
    """|t unit| ** alpha times the factors. Logarithms keep the parts from overflowing."""
    return np.exp(alpha * (np.log(np.abs(times)) + math.log(scale)) + np.log(factors).sum())


class ProductChain:
    """Products with A / unit from b on, each of a unit vector; `norms` are those of the results."""

    def __init__(self, problem: Problem, A: Operator, products: int) -> None:
        self._problem = problem
        self._A = A
        if products > max(A.budget.left, 1):
            raise Failure(
                Status.BUDGET,
                f"This power takes at least {products:,} products, which exceeds the budget. "
                "Raise max_matvecs.",
            )
        self.norms: list[float] = []
        self.result = A.space.backend.copy(problem.b)
        norm = problem.b_norm
        while len(self.norms) < products and norm:
            self._w = self.result[None, :]
            A.space.normalise(self._w, 0, norm)
            self.result = self.multiply(self._w[0, :])
            if not math.isfinite(norm := A.space.norm(self.result)):
                raise NonFiniteProduct
            self.norms.append(norm)

    def multiply(self, vector: Array) -> Array:
        if self._A.budget.left < 1:
            raise Failure(Status.BUDGET)
        return self._A.image(vector)

    def run(
        self,
        part: Callable[[complex, Host], ErrorFunction],
        unexplained: Callable[[Array, Array], Array],
    ) -> Approximation:
        """Run from the last result. `unexplained` compares the witness with w."""
        problem = self._problem
        times = self._problem.times
        norm = self.norms[-1]

        def make_function() -> ErrorFunction:
            parts = [(part(z, times[i]), np.append(i, len(times))) for z, i in rays(times).items()]
            return bundled(parts, len(times) + 1)

        def evidence(outputs: Array, *_: Any) -> float:
            witness = outputs[len(times), :] / problem.b_norm
            return self._A.space.norm(unexplained(witness, self._w[0, :] / norm))

        start = replace(problem, b=self.result, b_norm=norm)
        x = problem.zeros(extra=1)
        return integrate(start, self._A, make_function, x, evidence, amplitude=problem.b_norm)
