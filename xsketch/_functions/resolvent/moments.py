"""The resolvent as a function of its shift, in orthonormal polynomials: what a gradient needs.

With z = t A + start and s in units of `Window.high`, the divided differences of f are made of

    integral of s^(rise - 1) (z + s)^-i (w + s)^-j ds = sum over k of m_k(i; z) m_k(j; w).

That is Parseval's identity for the moments m_k of the two factors. So the error of a truncated sum
is at most the product of the two tails, and half the digits in each suffice.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.special

from ..._failure import Cause
from ..._types import Host
from ..derivatives import Kernel
from .cut import Cut
from .integral import ResolventIntegral
from .integrands import Part
from .quadrature import Density
from .stieltjes import UserDensity


@dataclass(frozen=True)
class Window:
    """The polynomials' variable y in (0, 1) is linear in log((s + low) / (s + high)).

    A pole s = -z with low < z < high is then a fixed distance from the axis, however wide that is.
    """

    low: float
    high: float

    @property
    def length(self) -> float:
        return math.log(self.high) - math.log(self.low)

    def reach(self, degree: int) -> tuple[float, float]:
        """The least and the largest s that polynomials of this degree resolve."""
        share = min(2 * self.length / degree**2, 1.0)
        return share * self.low, self.high / share


@dataclass(frozen=True)
class Moments(ResolventIntegral):
    """An output for each of the `degrees`. All its t are equal.

    Each output but m_0 has m_0 added, so that it is not small and a relative tolerance suits it.
    """

    kernel: Kernel
    window: Window
    degrees: tuple[int, ...]
    power: int
    #: Whether this is the factor that has the Stieltjes density.
    is_weighted: bool
    #: A last output is the integral of s^(rise - 1) / (z + s).
    has_integral: bool

    @property
    def steepness(self) -> float:
        """As z tends to zero they grow at most like z to the minus this."""
        has_density = self.is_weighted and self.kernel.stieltjes is not None
        return max(self.power - self.kernel.rise / 2, 0) + has_density / 2

    def parts(self, times: Host, scale: float) -> Iterator[Part]:
        stretch = float(abs(times[0] * scale))
        cut = Cut(
            times[0].item() / abs(times[0].item()), Cause.NO_DERIVATIVE, self.kernel.start / stretch
        )
        yield _MomentDensity(self, stretch / self.window.high), cut, np.arange(len(times))


class _MomentDensity(Density):
    """p_k(y) sqrt(s^(rise - 1) y'(s) mu(y)) (s + low)^(power - degree / 2).

    The p_k are orthonormal for mu, the beta density that has the integrand's two endpoint powers.
    """

    # It oscillates, so a coarse rule's convergence says nothing of a fine one's.
    is_unknown = True
    least_level = 2

    def __init__(self, moments: Moments, stretch: float) -> None:
        kernel = moments.kernel
        window = moments.window
        self._moments = moments
        self._log_stretch = math.log(stretch)
        self.order = moments.power - 1
        reach = window.reach(max(moments.degrees) + 1)
        self.landmarks = tuple(s / window.high / stretch for s in reach)
        self.tails = (kernel.rise, 1 - kernel.rise if moments.has_integral else kernel.fall)
        self._user = None
        if moments.is_weighted and (f := kernel.stieltjes):
            self._user = UserDensity(f.density, f.start, np.array([stretch * window.high]))
            self.tails = self._user.tails
            self.landmarks = self.landmarks + self._user.landmarks

    def weights(self, log_s: Host, log_scale: Host) -> Host:
        moments = self._moments
        kernel = self._moments.kernel
        length = self._moments.window.length
        factor = self._user.weights(log_s, log_s)[0] if self._user else 1.0
        log_s = log_s + self._log_stretch
        log_scale = log_scale + self._log_stretch
        above_low = np.logaddexp(log_s, -length)
        above_high = np.logaddexp(log_s, 0)
        log_gap = math.log(-math.expm1(-length))
        log_y = _log_log1p(log_gap + length + log_s - above_high) - math.log(length)
        log_rest = _log_log1p(log_gap - above_low) - math.log(length)  # of 1 - y
        log_slope = log_gap - above_low - above_high - math.log(length)
        log_mu = (kernel.rise - 1) * log_y + (kernel.fall - 1) * log_rest
        log_mu -= scipy.special.betaln(kernel.rise, kernel.fall)
        logarithm = ((kernel.rise + 1) * log_s + log_slope + log_mu) / 2
        logarithm += (moments.power - kernel.degree / 2) * above_low - moments.power * log_scale
        first = factor * np.exp(logarithm)
        rows = _jacobi(kernel, np.exp(log_y), first, moments.degrees)
        rows[1:] = [row + first for row in rows[1:]]
        if moments.has_integral:
            rows.append(np.exp(kernel.rise * log_s - log_scale))
        return np.array(rows)


def _log_log1p(logarithm: Host) -> Host:
    """log(log(1 + exp(.))), without underflow."""
    return np.where(logarithm < -36, logarithm, np.log(np.logaddexp(0, logarithm)))


def _jacobi(kernel: Kernel, y: Host, first: Host, degrees: tuple[int, ...]) -> list[Host]:
    """`first` times p_k(y) for these k, by the recurrence of Jacobi's polynomials in 2 y - 1."""
    a = kernel.fall - 1
    b = kernel.rise - 1
    wanted = set(degrees)
    rows = [first]
    before = 0.0 * first
    now = first
    centre = (b - a) / (a + b + 2)
    below = 0.0
    for k in range(1, max(degrees) + 1):
        n = 2 * k + a + b
        above = 2 / n * math.sqrt(k * (k + a) * (k + b) * (k + a + b) / (n * n - 1))
        before, now = now, ((2 * y - 1 - centre) * now - below * before) / above
        centre = (b * b - a * a) / (n * (n + 2))
        below = above
        if k in wanted:
            rows.append(now)
    return rows
