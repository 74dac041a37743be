"""Each function of the resolvent family as the integral that solves serve best.

A product with A ahead of the run would lose the small eigenvalues of a graded matrix. So positive
powers and the logarithm keep it in the integrand, as (z - c) / (z + s), which is bounded.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Laguerre, Polynomial
from numpy.polynomial.laguerre import lagval

from ..._types import Host
from ..bundle import rays
from .cut import ON_AXIS, ON_CUT, Cut
from .integral import Part, ResolventIntegral
from .logarithm import Logarithm
from .powers import PowerDensity, PowerFunction, Sign
from .quadrature import Density

# With k moments the relative error is about k! L_k(-1) times the share to the power k. A smaller
# share would magnify rounding errors more.
_MOMENTS, FOLDING_SHARE, FOLDING_ERROR = 6, 2e-3, 1e-12


class Integrand(NamedTuple):
    """For the times of one direction."""

    #: As `ResolventIntegral.parts`, for a unit.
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


def tip(f: object, times: Host) -> float:
    """The least `Cut.shift` of any of these times."""
    parts = f.parts(times, 1.0) if isinstance(f, ResolventIntegral) else ()
    return 0.0 if is_positive_power(f) else min((cut.shift for _, cut, _ in parts), default=0.0)


def is_positive_power(f: object) -> bool:
    return isinstance(f, PowerFunction) and f.alpha > 0


def integrands(
    f: object, times: Host, low: float, high: float, log_size: float
) -> Iterator[Integrand]:
    """Those that add up to f(t z) for times of one direction, if low < |z| < high.

    `log_size` is that of the whole powers' product, for a unit vector.
    """
    ((direction, outputs),) = rays(times).items()

    def logarithm(turn: complex, c: float, factor: complex, explanation: str) -> Integrand:
        cut = Cut(turn * direction, explanation)
        factors = np.full(len(outputs), factor)
        return Integrand(
            lambda scale: [(_Reciprocal(c / scale, factors), cut, outputs)], c / cut.direction
        )

    if isinstance(f, Sign):  # sign(z) = (log(i z) - log(-i z)) / (i pi)
        for turn in (1j, -1j):
            yield logarithm(turn, math.sqrt(low) * math.sqrt(high), -turn / math.pi, ON_AXIS)
    elif isinstance(f, Logarithm):
        c = float(np.clip(1 / np.abs(times).max(), low, high))
        yield logarithm(1, c, 1.0, ON_CUT)._replace(constants=np.log(c * np.abs(times)))
    elif isinstance(f, PowerFunction) and f.alpha > 0:
        alpha = f.alpha
        (whole, fraction) = divmod(f.alpha, 1)

        def parts(scale: float) -> Iterable[Part]:
            sizes = np.exp(alpha * np.log(np.abs(times)) + fraction * math.log(scale) + log_size)
            density = PowerDensity(1 - fraction, sizes * direction ** int(whole))
            return [(density, Cut(direction, ON_CUT), outputs)]

        yield Integrand(parts, 0.0, exponent=fraction)
    else:
        assert isinstance(f, ResolventIntegral)
        yield Integrand(lambda scale: f.parts(times, scale))
