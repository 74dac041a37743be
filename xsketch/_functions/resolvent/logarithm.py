"""The principal logarithm."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._backends.dense import Algebra
from ..._failure import Cause
from ..._types import Array, Host
from ..bundle import rays
from ..dense import MatrixValues, ScalarValues
from ..derivatives import FrechetTerm, Kernel, Multiple, ShiftIntegral
from ..names import NAMES
from . import newton
from .cut import Cut, distances_from_cut
from .integral import ResolventIntegral
from .integrands import Integrand, Part, logarithm_integrand
from .quadrature import Density


@dataclass(frozen=True)
class Logarithm(ResolventIntegral):
    def parts(self, times: Host, scale: float) -> Iterator[Part]:
        for direction, outputs in rays(times).items():
            density = LogDensity(_log_of_products(np.abs(times[outputs]), scale))
            yield density, Cut(direction, Cause.ON_CUT), outputs

    def integrands(
        self, times: Host, low: float, high: float, log_size: float
    ) -> Iterator[Integrand]:
        c = float(np.clip(1 / np.abs(times).max(), low, high))
        integrand = logarithm_integrand(times, 1, c, 1.0, Cause.ON_CUT)
        yield integrand._replace(constants=_log_of_products(np.abs(times), c))

    @property
    def has_scalar_values(self) -> bool:
        return True

    def scalar_values(self, z: Host, radii: Host) -> ScalarValues:
        values = np.log(z)
        # Across the cut it jumps by twice its imaginary part.
        return ScalarValues(values, (1 + np.abs(values.imag)) / distances_from_cut(z, radii))

    def matrix_products(self, radius: float) -> float:
        return newton.LOGARITHM_PRODUCTS

    def matrix_values(self, algebra: Algebra, X: Array, radius: float) -> MatrixValues:
        return newton.logarithm(algebra, X)

    def time_derivatives(self, t: complex) -> Iterator[list[Multiple]]:
        yield [Multiple(1 / t, None)]

    def frechet_terms(self, t: complex) -> list[FrechetTerm]:
        return [ShiftIntegral(t, Kernel(1.0), t)]


class LogDensity(Density):
    """log(stretch z) = log(stretch c) + integral of 1 / (c + s) - 1 / (z + s), for any c > 0."""

    def __init__(self, log_stretches: Host) -> None:
        self._log_stretches = log_stretches

    def weights(self, log_s: Host, log_scale: Host) -> Host:
        return np.tile(-np.exp(log_s - log_scale), (len(self._log_stretches), 1))

    def first_update(
        self, matrix: Host, start: Host, solutions: Host, weights: Host, s: Host
    ) -> tuple[Host, Host, Host | float]:
        # The integrand is (z - c) / ((c + s) (z + s)), which does not cancel at large s.
        c = float(np.exp(np.linalg.slogdet(matrix)[1] / len(matrix)))
        constant = np.outer(start, self._log_stretches + math.log(c))
        return matrix @ solutions - c * solutions, -weights / (c + s), constant


def _log_of_products(lengths: Host, factor: float) -> Host:
    """The sum of the logarithms may cancel, so it serves only beyond the normal numbers."""
    products = lengths * factor
    is_normal = (products >= np.finfo(float).smallest_normal) & (products < math.inf)
    return np.where(is_normal, np.log(products), np.log(lengths) + math.log(factor))


NAMES["log"] = Logarithm()
