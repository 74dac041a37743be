"""The gradient in A of the powers, sign, log and Stieltjes functions, as an integral over shifts.

If f's divided difference f[z, w] is a sum of products l(z) r(w), then H is t times the sum of
l(t A^T) conj(g) (r(t A) b)^T. `_functions/resolvent/moments.py` has the factors of an integral.
"""

import math
from dataclasses import replace

import numpy as np

from .._failure import Cause, Failure
from .._functions.derivatives import OuterProduct, ShiftIntegral
from .._functions.resolvent.moments import Moments, Window
from .._problem.approximation import RitzRange
from .._types import Host
from .probe import Probe
from .runs import Side, Vectors
from .sums import OuterProducts

# Before any run, the spectrum is taken to span this ratio.
_FIRST_RATIO = 1e3
# A window spans at least this one; a narrower one would save no moment.
_LEAST_RATIO = 8.0
# A pole this far outside a window is still further from it than one inside.
_TRIM = 2.5
# A window is chosen at most so many times, since each costs two runs.
_WINDOWS = 4
# It is chosen anew if the spectrum is this far outside.
_OUTSIDE = 10.0
# The poles are taken to be this far from the axis in log s: pi for a positive spectrum, and half of
# that for an imaginary one.
_DISTANCE = 2.2
# The tail is told by this many moments against as many before, since they alternate.
_TAIL = 2
# It is taken to fall at least by this, or its sum would be infinite.
_SLOWEST_FALL = 0.995
# More would be needed only for an eigenvalue all but on the cut.
_MOST_MOMENTS = 1000
# From this many on, their pace tells whether those can suffice.
_STEADY = 150


class ShiftIntegrals:
    """Those of one pass, which remembers what its runs have shown of the spectrum."""

    def __init__(self, H: OuterProducts, probe: Probe, most_rows: int) -> None:
        self.H = H
        self._runs = H.runs
        self.probe = probe
        self._most_rows = most_rows
        self._ranges: dict[tuple[complex, bool], RitzRange] = {}

    def add(self, term: ShiftIntegral, g: Vectors, b: Vectors) -> Vectors | None:
        """Returns f(t A^T) conj(g), if the runs have given it."""
        runs = self._runs
        kernel = term.kernel
        sides = (runs.left, runs.right)
        if term.left:
            g = runs.run(runs.left, term.left, [term.t], g)
        if term.has_products:
            g = runs.image(runs.left, g)
            b = runs.image(runs.right, b)
        if term.is_squared:
            sides = (runs.squared(runs.left), runs.squared(runs.right))
        key = (term.t, term.is_squared)
        norm = abs(term.t) * self.probe.norm ** sides[0].cost + abs(kernel.start)
        for power in range(1, kernel.degree):  # each way to share the powers between the sides
            for attempt in range(1, _WINDOWS + 1):
                known = self._ranges.get(key, RitzRange())
                left = Moments(
                    kernel, _window(known, norm), (), power, True, bool(term.value_weight)
                )
                series = _Series(
                    self.H, term.weight, term.t, sides, (g, b), left, known, self._most_rows
                )
                is_added = series.add(may_reject=attempt < _WINDOWS)
                self._ranges[key] = series.spectrum
                if is_added:
                    break
        return series.integral and runs.times(term.value_weight, series.integral)


def add_outer_product(
    H: OuterProducts, term: OuterProduct, t: complex, g: Vectors, b: Vectors
) -> None:
    runs = H.runs
    left = runs.run(runs.left, term.left, [t], g) if term.left else g
    left_range = runs.ritz_range
    right = runs.run(runs.right, term.right, [t], b) if term.right else b
    left = _doubted(left, left_range, runs.ritz_range, term.steepness[0])
    right = _doubted(right, runs.ritz_range, left_range, term.steepness[1])
    H.add(term.weight, np.ones(1), left, right)


def _doubted(x: Vectors, met: RitzRange, known: RitzRange, steepness: float) -> Vectors:
    """A small eigenvalue that only another run has met may hide in this one's residual."""
    ratio = met.least / known.least / _OUTSIDE
    return x.with_errors(x.errors * np.power(ratio, steepness)) if 1 < ratio < math.inf else x


def _window(spectrum: RitzRange, norm: float) -> Window:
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
        spectrum: RitzRange,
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
        self.spectrum = spectrum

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
            met = self._runs.ritz_range
            if may_reject and not done and self._misses(_OUTSIDE**2):
                return False
            right = self._moments(1, self._right, range(done, done + count))
            left = _doubted(left, met, self.spectrum, self._left.steepness)
            right = _doubted(right, self._runs.ritz_range, self.spectrum, self._right.steepness)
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
        raise Failure(Cause.INTEGRAL_OVER_SHIFTS)

    def _moments(self, side: int, moments: Moments, degrees: range) -> Vectors:
        runs = self._runs
        has_integral = moments.has_integral and not degrees.start
        own = tuple(sorted({0, *degrees}))
        f = replace(moments, degrees=own, has_integral=has_integral)
        x = runs.run(
            self._sides[side], f, [self._t] * (len(own) + has_integral), self._starts[side]
        )
        self.spectrum = self.spectrum.joined(*runs.ritz_range)
        if has_integral:
            scale = moments.window.high ** (moments.kernel.rise - 1)
            self.integral = runs.times(scale, x[-1:])
            x = x[:-1]
        x.array[1:, :, :] -= x.array[:1, :, :]
        errors = np.concatenate((x.errors[:1], x.errors[1:] + x.errors[:1]))
        return runs.measured(x.array).with_errors(errors)[len(own) - len(degrees) :]

    def _misses(self, factor: float) -> bool:
        window = self._left.window
        spectrum = self.spectrum
        return window.low > factor * spectrum.least or factor * window.high < spectrum.largest

    def _unseen(self, degree: int) -> float:
        """An eigenvalue this many times beyond what is resolved shows that much too weakly."""
        (low, high) = self._left.window.reach(degree)
        spectrum = self.spectrum
        return max(low / spectrum.least, spectrum.largest / high, 1.0)


def _tail(norms: Host) -> tuple[Host, float]:
    """The norm of all moments from the last few on, for each column; and the slowest fall."""
    before, last = (np.hypot.reduce(part) for part in np.split(norms[-2 * _TAIL :], 2))
    falls = np.clip(np.nan_to_num(last / before), 1e-3, _SLOWEST_FALL)
    return last / np.sqrt(1 - falls**2), float(falls.max())
