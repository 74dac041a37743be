"""Functions with a cut as the integrals that solves serve best.

A product with A ahead of the run would lose the small eigenvalues of a graded matrix. So positive
powers and the logarithm keep it in the integrand, as (z - c) / (z + s), which is bounded.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Laguerre, Polynomial
from numpy.polynomial.laguerre import lagval

from ..._failure import Cause
from ..._types import Host
from ..bundle import rays
from .cut import Cut
from .quadrature import Density

#: A density, its cut, and the numbers of the times that it serves.
Part = tuple[Density, Cut, Host]

# With k moments the relative error is about k! L_k(-1) times the share to the power k.
_MOMENTS = 6
#: A smaller share would magnify rounding errors more.
FOLDING_SHARE = 2e-3
#: That error.
FOLDING_ERROR = 1e-12


class Integrand(NamedTuple):
    """For the times of one direction."""

    #: As `ResolventIntegral.parts`, for a scale of A.
    parts: Callable[[float], Iterable[Part]]
    #: If not None, the resolvent acts on (A - root) b.
    root: complex | None = None
    #: The multiple of b that each output has besides.
    constants: Host | None = None
    #: If f is a positive power: its exponent, less the whole powers that products have applied.
    exponent: float = 0.0


class _Reciprocal(Density):
    """log(z / c) is the integral of (z - c) / ((c + s) (z + s))."""

    def __init__(self, c: float, factors: Host) -> None:
        self._log_c = math.log(c)
        self._factors = factors[:, None]
        self.landmarks = (c,)

    def weights(self, log_s: Host, log_scale: Host) -> Host:
        return self._factors * np.exp(log_s - log_scale - np.logaddexp(self._log_c, log_s))


class Folded(Density):
    """The density s^(exponent - 1), whose part below a is replaced by one above with its moments.

    The integral then changes by `FOLDING_ERROR` where |z| > a / `FOLDING_SHARE`, and is finite at
    z = 0, where rounding leaves a little of any start vector. With s = a (1 + u), that part is
    exp(-u) times a sum of Laguerre's polynomials.
    """

    def __init__(self, whole: Density, exponent: float, a: float) -> None:
        self._whole = whole
        self._exponent = exponent
        self._log_a = math.log(a)
        self.tails = whole.tails
        # L_j(w - 1) in powers of w = s / a, each integrated against the density.
        series: list[Any] = [Laguerre.basis(j)(Polynomial([-1, 1])) for j in range(_MOMENTS)]
        self._coefficients = [(p.coef / (exponent + np.arange(len(p)))).sum() for p in series]

    def weights(self, log_s: Host, log_scale: Host) -> Host:
        u = np.expm1(np.minimum(log_s - self._log_a, 7.0))
        folded = (1 + u) ** (1 - self._exponent) * np.exp(-u) * lagval(u, self._coefficients)
        return (1 + folded) * self._whole.weights(log_s, log_scale)


def logarithm_integrand(
    times: Host, turn: complex, c: float, factor: complex, cause: Cause
) -> Integrand:
    """factor log(turn z / c) for times of one direction, where z is that direction times A."""
    ((direction, outputs),) = rays(times).items()
    cut = Cut(turn * direction, cause)
    factors = np.full(len(outputs), factor)
    return Integrand(
        lambda scale: [(_Reciprocal(c / scale, factors), cut, outputs)], c / cut.direction
    )
