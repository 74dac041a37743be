"""The exponentials as Faber series on an ellipse that holds the numerical range of A.

psi(w) = centre + capacity w + (a - b) / 2w maps the unit circle to the ellipse, and f = sum c_k F_k
with the Fourier coefficients c_k of f(psi). Since |F_k(A)| <= 2, the error after degree n is at
most 2 sum |c_k| over k > n. On an interval, F_k is twice Chebyshev's polynomial.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._operators.enclosure import Enclosure
from ..._types import Host
from ..bundle import rays
from .ode import LinearODE

# The ellipses through the corners of a rectangle have semi-axes (width / cos, height / sin).
_ANGLES = np.array([0.03, 0.06, 0.12, 0.25, 0.45, 0.7, 0.87, 1.12, 1.32, 1.45, 1.51, 1.54])
# log(rho) for the larger ellipses, |w| = rho, that Cauchy's estimate is tried on.
_LOG_RADII = 2.0 ** np.arange(-9, 3.1, 0.5)[:, None, None]
_COSH, _SINH = (f(np.append(0, _LOG_RADII))[:, None] for f in (np.cosh, np.sinh))
_LOG_TAILS = np.log(2 / np.expm1(_LOG_RADII))
# The logarithm of a share that double precision cannot hold, with room for the factors of phi.
_BELOW_ROUNDING = -42.0
# Below this logarithm, the computed tail may be the coefficients' rounding and never get there.
_ROUNDED_TAIL = -23.0


@dataclass(frozen=True)
class Ellipse:
    """Its semi-axes a and b are parallel to the real and the imaginary axis; both may be arrays."""

    centre: complex
    a: Host
    b: Host

    @classmethod
    def within(cls, rectangle: Host) -> "Ellipse":
        """That in the rectangle with these reaches along `AXES`."""
        right, left, below, above = rectangle.tolist()
        width = max(right + left, 0.0) / 2
        height = max(above + below, 0.0) / 2
        return cls(complex(right - left, above - below) / 2, np.array([width]), np.array([height]))

    @classmethod
    def around(cls, enclosure: Enclosure) -> "Ellipse":
        """Some ellipses, from flat to tall, that hold the enclosure's rectangle."""
        inner = cls.within(enclosure.log_norms[0])
        if not (inner.a.item() and inner.b.item()):
            return inner
        return cls(inner.centre, inner.a / np.cos(_ANGLES), inner.b / np.sin(_ANGLES))

    def with_circle(self, radius: float) -> "Ellipse":
        return Ellipse(self.centre, np.append(self.a, radius), np.append(self.b, radius))

    def __getitem__(self, i: int) -> "Ellipse":
        return Ellipse(self.centre, self.a[i], self.b[i])

    @property
    def capacity(self) -> Host:
        return (self.a + self.b) / 2

    def recurrence(self) -> list[tuple[complex, complex, complex]]:
        """(alpha, beta, gamma) in F[k + 1] = (alpha A + beta) F[k] + gamma F[k - 1], for k <= 2.

        The last holds for all further k.
        """
        a = float(self.a)
        b = float(self.b)
        scale = 2 / (a + b)
        back = (b - a) / (a + b)
        shift = -scale * (self.centre if self.centre.imag else self.centre.real)
        return [(scale, shift, 0.0), (scale, shift, 2 * back), (scale, shift, back)]

    def reaches(self, exponents: Host) -> Host:
        """The largest Re(z psi(w)) for z in `exponents`, in a column for each ellipse.

        The first row is for |w| = 1, and the others for the larger radii.
        """
        a = _COSH * self.a + _SINH * self.b
        b = _SINH * self.a + _COSH * self.b
        each = (
            (z * self.centre).real + np.hypot(a * z.real, b * z.imag) for z in exponents.tolist()
        )
        return functools.reduce(np.maximum, each)


def degrees_for(reaches: Host, steps: Host | int, log_errors: Host | float) -> Host:
    """Those at which the series of exp(z A / steps) has these errors, relative to its maximum M.

    Each ellipse has a row. Cauchy's estimate |c_k| <= M(rho) / rho^k leaves the tail
    2 M(rho) / (rho^n (rho - 1)).
    """
    excess = (reaches[1:] - reaches[0])[:, :, None] / steps
    return np.maximum(np.ceil(((excess + _LOG_TAILS - log_errors) / _LOG_RADII).min(axis=0)), 1)


class Expansion(NamedTuple):
    """The series of some outputs, one in each row."""

    coefficients: Host
    #: The bound on the error after each degree, for a unit vector.
    tails: Host
    #: The largest modulus of each function on the ellipse.
    peaks: Host


def exponents_of(ode: LinearODE, times: Host) -> Host:
    """The z for which every output is made of exp(s z A) with s in [0, 1]."""
    each = times.tolist()
    ends = [max((each[i] for i in outputs.tolist()), key=abs) for outputs in rays(times).values()]
    return np.array([end * turn for end in ends or [0.0] for turn in ode.turns])


def expand(ode: LinearODE, times: Host, ellipse: Ellipse, log_error: float) -> Expansion:
    """f(t z) for each t, each up to the degree at which its tail is this small beside its peak."""
    # Beyond this degree the coefficients are below rounding; twice as many points alias none.
    reaches = ellipse.reaches(exponents_of(ode, times))
    known, enough = map(int, degrees_for(reaches, 1, np.array([_BELOW_ROUNDING, log_error]))[0])
    count = 1 << (2 * known + 1).bit_length()
    angles = np.arange(count) * (2 * math.pi / count)
    points = ellipse.centre + ellipse.a * np.cos(angles) + 1j * ellipse.b * np.sin(angles)
    values = evaluate(ode, times[:, None] * points)
    coefficients = np.fft.fft(values)[:, : known + 2] / count
    peaks = np.abs(values).max(axis=1)
    coefficients[times == 0, 1:] = 0
    tails = 2 * np.abs(coefficients[:, :0:-1]).cumsum(axis=1)[:, ::-1]
    # Term k + 1 is needed if the tail after term k is too large.
    is_needed = tails[:, :-1] > math.exp(log_error) * peaks[:, None]
    degrees = is_needed[:, : enough if log_error < _ROUNDED_TAIL else None].sum(axis=1)
    n = np.arange(max(*degrees.tolist(), 1) + 1)
    last = tails[np.arange(len(times)), degrees]
    tails = np.maximum(tails[:, : len(n)], last[:, None])
    return Expansion(coefficients[:, : len(n)] * (n <= degrees[:, None]), tails, peaks)


def evaluate(ode: LinearODE, z: Host) -> Host:
    if ode.is_wave:
        return np.sin(z) if ode.component else np.cos(z)
    values = np.exp(z)
    k = ode.order
    if not k:
        return values
    # With p_j = j! phi_j, the recurrence p_j = j (p_(j-1) - 1) / z is stable upwards where |z| > j,
    # and downwards, as Horner's rule for Taylor's series, elsewhere.
    is_near = np.abs(z) <= k + 1
    near = z[is_near]
    total = np.ones_like(near)
    for j in range(1, k + 1):
        values = j * (values - 1) / z
    for j in range(k + 24 + int(10 * math.sqrt(k)), k, -1):
        total = 1 + total * near / j
    values[is_near] = total
    return values / float(math.factorial(k))
