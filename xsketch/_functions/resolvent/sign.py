"""The sign function."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._backends.dense import Algebra
from ..._failure import Cause, Failure
from ..._krylov.error_function import ErrorFunction
from ..._problem.approximation import Approximation
from ..._problem.context import Context
from ..._problem.problem import Problem
from ..._types import Array, Host
from ..dense import MatrixValues, ScalarValues
from ..derivatives import FrechetTerm, Kernel, Multiple, ShiftIntegral
from ..function import SolveCount
from ..names import NAMES
from . import newton
from .after_products import ResolventAfterProducts
from .cut import Cut
from .integral import BANDS, FunctionWithCut
from .integrands import Integrand, logarithm_integrand
from .powers import PowerDensity
from .product_chain import ProductChain

# sign(z) = (log(i z) - log(-i z)) / (i pi), which solves take since A^2 would square the condition.
_TURNS = (1j, -1j)


@dataclass(frozen=True)
class Sign(FunctionWithCut):
    def usual_solves(self, problem: Problem) -> SolveCount | None:
        return BANDS._replace(shifts=len(_TURNS) * BANDS.shifts)

    @property
    def needs_complex_shifts(self) -> bool:
        return True

    def restarted(self, problem: Problem, context: Context) -> Approximation:
        """sign(tA) b = ((tA)^2)^(-1/2) tA b."""
        chain = ProductChain(problem, problem.A.fresh(degree=2), 1)
        if not chain.norms[0]:
            raise Failure(Cause.ON_AXIS)

        def part(direction: complex, times: Host) -> ErrorFunction:
            sizes = np.full(len(times), chain.norms[0])
            density = PowerDensity(0.5, np.log(sizes), direction)
            cut = Cut(direction**2, Cause.ON_AXIS)
            return ResolventAfterProducts(density, cut, 0, chain.norms, sizes)

        return chain.run(context, part, lambda witness, w: chain.multiply(witness) - w)

    def integrands(
        self, times: Host, low: float, high: float, log_size: float
    ) -> Iterator[Integrand]:
        centre = math.sqrt(low) * math.sqrt(high)
        for turn in _TURNS:
            yield logarithm_integrand(times, turn, centre, -turn / math.pi, Cause.ON_AXIS)

    @property
    def has_scalar_values(self) -> bool:
        return True

    def scalar_values(self, z: Host, radii: Host) -> ScalarValues:
        return ScalarValues(np.sign(z.real), 1 / np.maximum(np.abs(z.real) - radii, 0.0))

    def matrix_products(self, radius: float) -> float:
        return newton.SIGN_PRODUCTS

    def matrix_values(self, algebra: Algebra, X: Array, radius: float) -> MatrixValues:
        return newton.sign(algebra, X)

    def time_derivatives(self, t: complex) -> Iterator[list[Multiple]]:
        yield []

    def frechet_terms(self, t: complex) -> list[FrechetTerm]:
        """sign[z, w] = sqrt[z^2, w^2] + z w invsqrt[z^2, w^2]."""
        return [
            ShiftIntegral(t / math.pi, Kernel(1.5), t * t, is_squared=True),
            ShiftIntegral(
                -(t**3) / math.pi, Kernel(0.5), t * t, is_squared=True, has_products=True
            ),
        ]

    def frechet_terms_for_solves(self, t: complex) -> list[FrechetTerm]:
        return [ShiftIntegral(t / math.pi, Kernel(1.0), turn * t) for turn in _TURNS]


NAMES["sign"] = Sign()
