"""The gradient in A of the powers, sign, log and Stieltjes functions, as an integral over shifts.

If f's divided difference f[z, w] is a sum of products l(z) r(w), then H is t times the sum of
l(t A^T) conj(g) (r(t A) b)^T. `_functions/resolvent/moments.py` has the factors of an integral.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.special

from .._functions.resolvent.logarithm import Logarithm
from .._functions.resolvent.moments import Kernel, Moments, Window
from .._functions.resolvent.powers import PowerFunction, Sign
from .._problem.problem import Spectrum
from .._result import Failure, Status
from .._types import Host
from .probe import Probe
from .runs import Side, Vectors
from .sums import OuterProducts

# Before any run, the spectrum is taken to span this ratio; a window spans at least the second.
_FIRST_RATIO, _LEAST_RATIO = 1e3, 8.0
# A pole this far outside a window is still further from it than one inside.
_TRIM = 2.5
# A window is chosen anew, at most so many times, if the spectrum is this far outside.
_WINDOWS, _OUTSIDE = 4, 10.0
# The poles are taken to be this far from the axis in log s: pi for a positive spectrum, and half of
# that for an imaginary one.
_DISTANCE = 2.2
# The tail is told by this many moments against as many before, and falls at least by the second.
_TAIL, _SLOWEST_FALL = 2, 0.995
# From the second number of moments on, their pace tells whether the first can suffice.
_MOST_MOMENTS, _STEADY = 1000, 150
_UNRESOLVED = (
    "The gradient's integral was not resolved: an eigenvalue of tA is very near the branch cut of "
    "f. Loosen rtol, or shift A."
)
_ONE = np.ones(1)


class ShiftIntegrals:
    """Those of one call, which remembers what its runs have shown of the spectrum."""

    def __init__(self, H: OuterProducts, probe: Probe, most_rows: int) -> None:
        self._H = H
        self._runs = H.runs
        self._probe = probe
        self._most_rows = most_rows
        self._spectra: dict[tuple[complex, int], Spectrum] = {}

    def add(self, f: Any, t: complex, g: Vectors, b: Vectors) -> Vectors | None:
        """Returns f(t A^T) conj(g), if the runs have given it."""
        if isinstance(f, PowerFunction):
            return self._add_power(f.alpha, t, g, b)
        if isinstance(f, Sign):
            self._add_sign(t, g, b)
        elif isinstance(f, Logarithm):
            self._add_integral(t, Kernel(1.0), t, g, b)
        else:
            self._add_integral(-t, Kernel(1.0, stieltjes=f), t, g, b)
        return None

    def _add_power(self, alpha: float, t: complex, g: Vectors, b: Vectors) -> Vectors | None:
        """For whole p: (z^p h)[z, w] = z^p h[z, w] + sum over i < p of z^(p - 1 - i) w^i h(w)."""
        runs = self._runs
        (whole, fraction) = divmod(alpha, 1)

        def power(side: Side, exponent: float, start: Vectors) -> Vectors:
            return runs.run(side, PowerFunction(exponent), [t], start) if exponent else start

        if alpha < 0 and fraction:  # the integral of `PowerDensity`
            degree = 1 - int(whole)
            rise = -whole + alpha
            factor = -t * math.exp(-scipy.special.betaln(rise, -alpha))
            integral = self._add_integral(factor, Kernel(rise, degree), t, g, b, degree == 2)
            return integral and runs.times(-factor / t, integral)
        for i in range(int(whole), 0) if whole < 0 else range(int(whole)):
            left = power(runs.left, whole - 1 - i, g)
            met = runs.met
            right = power(runs.right, fraction + i, b)
            if whole < 0:
                left = _doubted(left, met, runs.met, i + 1 - whole)
                right = _doubted(right, runs.met, met, -i)
            self._H.add(-t if whole < 0 else t, _ONE, left, right)
        if fraction:
            factor = t * math.sin(math.pi * min(fraction, 1 - fraction)) / math.pi
            self._add_integral(factor, Kernel(1 + fraction), t, power(runs.left, whole, g), b)
        return None

    def _add_sign(self, t: complex, g: Vectors, b: Vectors) -> None:
        """sign[z, w] = sqrt[z^2, w^2] + z w invsqrt[z^2, w^2], which suits products.

        Solves take sign(z) = (log(i z) - log(-i z)) / (i pi).
        """
        runs = self._runs
        if runs.solves:
            for turn in (1j, -1j):
                self._add_integral(t / math.pi, Kernel(1.0), turn * t, g, b)
            return
        sides = runs.squared(runs.left), runs.squared(runs.right)
        self._add_integral(t / math.pi, Kernel(1.5), t * t, g, b, sides=sides)
        g = runs.image(runs.left, g)
        b = runs.image(runs.right, b)
        self._add_integral(-(t**3) / math.pi, Kernel(0.5), t * t, g, b, sides=sides)

    def _add_integral(
        self,
        factor: complex,
        kernel: Kernel,
        t: complex,
        g: Vectors,
        b: Vectors,
        wants_integral: bool = False,
        sides: tuple[Side, Side] | None = None,
    ) -> Vectors | None:
        """factor times the kernel's integral, for each way to share its powers between the sides.

        Returns that of the left factor alone, if it is wanted.
        """
        sides = sides or (self._runs.left, self._runs.right)
        spectrum = self._spectra.setdefault((t, sides[0].cost), Spectrum())
        norm = abs(t) * self._probe.norm ** sides[0].cost + abs(kernel.start)
        for power in range(1, kernel.degree):
            for attempt in range(1, _WINDOWS + 1):
                window = _window(spectrum, norm)
                left = Moments(kernel, window, (), power, True, wants_integral)
                series = _Series(self._H, factor, t, sides, (g, b), left, spectrum, self._most_rows)
                if series.add(may_reject=attempt < _WINDOWS):
                    break
        return series.integral


def _doubted(x: Vectors, met: Spectrum, known: Spectrum, steepness: float) -> Vectors:
    """A small eigenvalue that only another run has met may hide in this one's residual."""
    ratio = met.least / known.least / _OUTSIDE
    return x.with_errors(x.errors * np.power(ratio, steepness)) if 1 < ratio < math.inf else x


def _window(spectrum: Spectrum, norm: float) -> Window:
    high = max(spectrum.largest, norm) or 1.0
    low = _TRIM * spectrum.least if spectrum.least < math.inf else high / _FIRST_RATIO
    return Window(min(low, high / _TRIM / _LEAST_RATIO), high / _TRIM)


class _Series:
    """The sum of the two sides' moments, some degrees at a time until its tail is small."""

    def __init__(
        self,
        H: OuterProducts,
        factor: complex,
        t: complex,
        sides: tuple[Side, Side],
        starts: tuple[Vectors, Vectors],
        left: Moments,
        spectrum: Spectrum,
        most_rows: int,
    ) -> None:
        self._H = H
        self._runs = H.runs
        self._t = t
        self._sides = sides
        self._starts = starts
        self._left = left
        self._most_rows = most_rows
        kernel = left.kernel
        self._right = replace(
            left, power=kernel.degree - left.power, is_weighted=False, has_integral=False
        )
        self._factor = factor * np.float64(left.window.high) ** -kernel.fall
        self.integral: Vectors | None = None
        self._spectrum = spectrum

    def add(self, may_reject: bool) -> bool:
        """False, with nothing added, if another window would serve better."""
        H = self._H
        kernel = self._left.kernel
        window = self._left.window
        # The moments fall like those of a pole at that distance, and their products twice as fast.
        fall = math.asinh(2 * _DISTANCE / window.length) * (1 if kernel.stieltjes else 2)
        done = 0
        allowed = 0.0
        wanted = -math.log(self._runs.aim) / fall + kernel.degree + _TAIL
        first = None
        while done < _MOST_MOMENTS:
            count = min(max(math.ceil(wanted), 2 * _TAIL + 1), self._most_rows)
            left = self._moments(0, self._left, range(done, done + count))
            met = self._runs.met
            if may_reject and not done and self._misses(_OUTSIDE**2):
                return False
            right = self._moments(1, self._right, range(done, done + count))
            left = _doubted(left, met, self._spectrum, self._left.steepness)
            right = _doubted(right, self._runs.met, self._spectrum, self._right.steepness)
            allowed += H.allowed(*H.bounds(weights := np.ones(count), left, right))
            (left_tail, left_fall) = _tail(left.norms)
            (right_tail, right_fall) = _tail(right.norms)
            share = min(H.share(v[-_TAIL:]) for v in (left, right))
            error = share * float(left_tail @ right_tail) * self._unseen(done + count)
            if error > allowed and may_reject and not done and self._misses(_OUTSIDE):
                return False
            H.add(self._factor, weights, left, right, error * (error <= allowed))
            if error <= allowed:
                return True
            size = (left.norms * right.norms)[-count // 2 :].mean()
            del left, right
            fall = -math.log(left_fall * right_fall) / _TAIL
            done = done + count
            wanted = math.log(error / allowed) / fall + 2 * _TAIL
            first = first or (done, size)
            pace = np.log(first[1] / size) / max(done - first[0], 1)
            if done >= _STEADY and np.log(error / allowed) > 2 * pace * (_MOST_MOMENTS - done):
                break
        raise Failure(Status.QUADRATURE, _UNRESOLVED)

    def _moments(self, side: int, moments: Moments, degrees: range) -> Vectors:
        runs = self._runs
        has_integral = moments.has_integral and not degrees.start
        own = tuple(sorted({0, *degrees}))
        f = replace(moments, degrees=own, has_integral=has_integral)
        x = runs.run(
            self._sides[side], f, [self._t] * (len(own) + has_integral), self._starts[side]
        )
        self._spectrum.note(runs.met.least, runs.met.largest)
        if has_integral:
            scale = moments.window.high ** (moments.kernel.rise - 1)
            self.integral = runs.times(scale, x[-1:])
            x = x[:-1]
        x.array[1:, :, :] -= x.array[:1, :, :]
        errors = np.concatenate((x.errors[:1], x.errors[1:] + x.errors[:1]))
        return runs.measured(x.array).with_errors(errors)[len(own) - len(degrees) :]

    def _misses(self, factor: float) -> bool:
        window = self._left.window
        spectrum = self._spectrum
        return window.low > factor * spectrum.least or factor * window.high < spectrum.largest

    def _unseen(self, degree: int) -> float:
        """An eigenvalue this many times beyond what is resolved shows that much too weakly."""
        (low, high) = self._left.window.reach(degree)
        spectrum = self._spectrum
        return max(low / spectrum.least, spectrum.largest / high, 1.0)


def _tail(norms: Host) -> tuple[Host, float]:
    """The norm of all moments from the last few on, for each column; and the slowest fall."""
    before, last = (np.hypot.reduce(part) for part in np.split(norms[-2 * _TAIL :], 2))
    falls = np.clip(np.nan_to_num(last / before), 1e-3, _SLOWEST_FALL)
    return last / np.sqrt(1 - falls**2), float(falls.max())
