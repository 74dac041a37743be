"""The powers z^alpha. A positive one takes some products with A, then a run for a negative one."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special

from ..._backends.dense import Algebra
from ..._failure import NULL_VECTOR, Assumed, Cause
from ..._krylov.error_function import ErrorFunction
from ..._krylov.schedule import RestartProfile
from ..._krylov.shift_invert.solves import Solves
from ..._problem.approximation import Approximation
from ..._problem.context import Context
from ..._problem.problem import Problem
from ..._types import Array, Host
from ..bundle import rays
from ..dense import MatrixValues, ScalarValues
from ..derivatives import FrechetTerm, Kernel, Multiple, OuterProduct, ShiftIntegral
from ..function import MatrixFunction
from ..names import NAMES
from . import newton
from .after_products import ResolventAfterProducts
from .cut import Cut, distances_from_cut
from .integral import FunctionWithCut, ResolventIntegral
from .integrands import Integrand, Part
from .null_space import with_null_space
from .product_chain import ProductChain
from .quadrature import Density
from .whole_power import whole_power

# A power magnifies the rounding of A by its exponent. From here on half the digits are lost.
_DENSE_EXPONENT = 2.0**26


class PowerDensity(Density):
    """factor * z ** -a for a > 0, from z ** -a = integral of s ** (q - a) / (z + s) ** (q + 1) / B.

    Here q = floor(a) and B is the beta function B(q + 1 - a, a).
    """

    def __init__(self, a: float, log_sizes: Host, phase: complex) -> None:
        """The factors are phase exp(log_sizes), which may lie beyond the range by themselves."""
        self._a = a
        self._log_sizes = log_sizes[:, None]
        self._phase = phase
        self.is_pole = a == math.floor(a)
        self.order = math.ceil(a) - 1
        self.tails = (self.order + 1 - a, a) if not self.is_pole else self.tails

    def weights(self, log_s: Host, log_scale: Host) -> Host:
        logarithm = -self._a * log_scale
        if not self.is_pole:  # grouped so that neither tail cancels
            rise = self.order + 1 - self._a
            log_beta = math.lgamma(rise) + math.lgamma(self._a) - math.lgamma(self.order + 1)
            logarithm += rise * (log_s - log_scale) - log_beta
        return self._phase * np.exp(self._log_sizes + logarithm)


def power(alpha: float) -> MatrixFunction:
    if alpha < 0:
        return NegativePower(alpha)
    return FractionalPower(alpha) if alpha % 1 else WholePower(alpha)


@dataclass(frozen=True)
class _Power(MatrixFunction):
    alpha: float

    @property
    def has_scalar_values(self) -> bool:
        return not self.is_polynomial and self.alpha < _DENSE_EXPONENT

    @property
    def homogeneity(self) -> float:
        return self.alpha

    def scalar_values(self, z: Host, radii: Host) -> ScalarValues:
        alpha = self.alpha
        values = z**alpha
        moduli = np.abs(z)
        distances = distances_from_cut(z, radii) if alpha % 1 else np.maximum(moduli - radii, 0.0)
        slopes = max(abs(alpha), 1) * np.abs(values) / distances
        is_zero = moduli <= radii
        if alpha < 0 or not is_zero.any():
            return ScalarValues(values, slopes)
        values[is_zero] = slopes[is_zero] = 0
        assumed = is_zero * (2 * radii) ** alpha
        return ScalarValues(values, slopes, assumed=assumed if assumed.any() else None)

    def matrix_products(self, radius: float) -> float:
        return newton.power_products(self.alpha) if self.alpha < _DENSE_EXPONENT else math.inf

    def matrix_values(self, algebra: Algebra, X: Array, radius: float) -> MatrixValues:
        return newton.power(algebra, X, self.alpha)

    def time_derivatives(self, t: complex) -> Iterator[list[Multiple]]:
        if not self.alpha:
            yield []
        elif t:
            yield [Multiple(self.alpha / t, self)]
        else:
            yield [Multiple(self.alpha, power(self.alpha - 1), has_product=True)]


@dataclass(frozen=True)
class NegativePower(_Power, ResolventIntegral):
    @property
    def pole_order(self) -> int:
        return 0 if self.alpha % 1 else -int(self.alpha)

    def parts(self, times: Host, scale: float) -> Iterator[Part]:
        a = -self.alpha
        for direction, outputs in rays(times).items():
            log_sizes = _log_sizes(-a, times[outputs], scale)
            if a % 1:
                yield PowerDensity(a, log_sizes, 1.0), Cut(direction, Cause.ON_CUT), outputs
            else:
                pole = Cut(1, Cause.AT_POLE, only_zero=True)
                yield PowerDensity(a, log_sizes, direction ** -int(a)), pole, outputs

    def frechet_terms(self, t: complex) -> list[FrechetTerm]:
        """Those of the integral of `PowerDensity`; or z^-p [z, w] = -sum of z^(i - p - 1) w^-i."""
        whole, fraction = divmod(self.alpha, 1)
        if not fraction:
            p = -int(whole)
            return [
                OuterProduct(-t, power(i - p - 1.0), power(-float(i)), (p + 1 - i, i))
                for i in range(p, 0, -1)
            ]
        kernel = Kernel(rise=self.alpha - whole, degree=1 - int(whole))
        weight = math.exp(-scipy.special.betaln(kernel.rise, -self.alpha))
        value_weight = weight if kernel.degree == 2 else 0.0
        return [ShiftIntegral(-t * weight, kernel, t, value_weight=value_weight)]


@dataclass(frozen=True)
class FractionalPower(_Power, FunctionWithCut):
    """A positive one."""

    @property
    def is_defined_at_zero(self) -> bool:
        return True

    @property
    def is_differentiable_at_zero(self) -> bool:
        return self.alpha > 1

    @property
    def positive_exponent(self) -> float:
        return self.alpha

    def restarted(self, problem: Problem, context: Context) -> Approximation:
        """(tA)^alpha b = (tA)^(alpha - p) (tA)^p b, which keeps clear of a null space."""
        if not problem.times.any():
            return problem.zeros()
        A = problem.A.fresh()
        alpha = self.alpha
        p = math.ceil(alpha)
        structure = problem.spectrum.structure
        chain = ProductChain(problem, A, p)
        if not chain.norms[-1]:
            assumption = NULL_VECTOR if len(chain.norms) == 1 else None
            return problem.zeros().with_diagnostics(assumption=assumption)

        def part(direction: complex, times: Host) -> ErrorFunction:
            log_sizes = _log_sizes(alpha, times, A.scale, chain.norms)
            density = PowerDensity(p - alpha, log_sizes, direction**p)
            sizes = np.exp(log_sizes)
            cut = Cut(direction, Cause.ON_CUT)
            return ResolventAfterProducts(density, cut, alpha - (p - 1), chain.norms, sizes)

        def unexplained(witness: Array, w: Array) -> Array:
            rest = witness - w
            return structure.without_null_vectors(rest, A.space.width) if structure else rest

        x = chain.run(context, part, unexplained)
        return with_null_space(problem, context.seed, A, x, Assumed.NULL_SPACE)

    def integrands(
        self, times: Host, low: float, high: float, log_size: float
    ) -> Iterator[Integrand]:
        ((direction, outputs),) = rays(times).items()
        whole, fraction = divmod(self.alpha, 1)

        def parts(scale: float) -> Iterable[Part]:
            logarithms = self.alpha * np.log(np.abs(times)) + fraction * math.log(scale) + log_size
            density = PowerDensity(1 - fraction, logarithms, direction ** int(whole))
            return [(density, Cut(direction, Cause.ON_CUT), outputs)]

        yield Integrand(parts, 0.0, exponent=fraction)

    def frechet_terms(self, t: complex) -> list[FrechetTerm]:
        whole, fraction = divmod(self.alpha, 1)
        weight = t * math.sin(math.pi * min(fraction, 1 - fraction)) / math.pi
        integral = ShiftIntegral(weight, Kernel(1 + fraction), t, left=_factor(whole))
        return [*_leibniz_terms(self.alpha, t), integral]


@dataclass(frozen=True)
class WholePower(_Power):
    """A polynomial, which takes products alone."""

    profile = RestartProfile(has_cut=False, is_thick=False)

    @property
    def is_polynomial(self) -> bool:
        return True

    @property
    def has_values(self) -> bool:
        return True

    def values(self, z: Host) -> Host:
        return z ** int(self.alpha)

    def restarted(self, problem: Problem, context: Context) -> Approximation:
        return whole_power(int(self.alpha), problem, context.seed)

    def shift_inverted(self, problem: Problem, context: Context, solves: Solves) -> Approximation:
        return self.restarted(problem, context)

    def expected_products(self, problem: Problem) -> float:
        return self.alpha

    def frechet_terms(self, t: complex) -> list[FrechetTerm]:
        return _leibniz_terms(self.alpha, t)


NAMES.update(inv=power(-1.0), invsqrt=power(-0.5), sqrt=power(0.5))


def _factor(exponent: float) -> MatrixFunction | None:
    return power(exponent) if exponent else None


def _leibniz_terms(alpha: float, t: complex) -> list[FrechetTerm]:
    """The sum in (z^p h)[z, w] = z^p h[z, w] + sum over i < p of z^(p - 1 - i) w^i h(w)."""
    whole, fraction = divmod(alpha, 1)
    return [
        OuterProduct(t, _factor(whole - 1 - i), _factor(fraction + i)) for i in range(int(whole))
    ]


def _log_sizes(alpha: float, times: Host, scale: float, factors: Any = ()) -> Host:
    """Of |t scale| ** alpha times the factors."""
    return alpha * (np.log(np.abs(times)) + math.log(scale)) + np.log(factors).sum()
