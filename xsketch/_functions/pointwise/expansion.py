"""The Faber series of a function on an ellipse, from its values. On an interval it is Chebyshev's.

See `exponential/faber.py`. F_k(psi(w)) = w^k + (q / w)^k with q = (a - b) / (a + b). So f is
analytic inside only if its Fourier coefficients satisfy c_-k = q^k c_k.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy  # which loads `fft` and `linalg` at their first use

from ..._problem.approximation import HOST_UNDERFLOW
from ..._problem.problem import Problem
from ..._types import Host
from ..exponential.faber import Ellipse
from .sampling import FINE, Values, landmarks, underflows, where_defined

# A function without narrow features is first sampled at so many points.
COARSE = 1 << 7
# The samples are doubled up to this many, which resolve half that degree.
_MOST_SAMPLES = 1 << 18
# Beside a cut the discs usually touch it, or else Krylov spaces adapt far better.
_MOST_BESIDE_CUT = 1 << 12
# Or until what they leave unresolved is this share of the tolerance; or better, the second.
_UNRESOLVED = 0.1
_AMPLY = 1e-4
# Coefficients that are only rounding add up to about twice those of the top half. They are dropped.
_NOISE = 4.0
# Of the ellipses around a rectangle, from flat to tall, one in so many is tried.
_ELLIPSE_STRIDE = 3
# A sum of cosines errs by this times `Series.roundings`, at most.
_SUM_ROUNDING = 1e-14
# Gershgorin's discs err by so many roundings of their extent.
_DISC_ROUNDINGS = 16
# The coefficients of all outputs are kept, up to this many.
_MAX_COEFFICIENTS = 1 << 23


class Series(NamedTuple):
    """That of one function; or with a first axis, those of several."""

    coefficients: Host
    #: The bound on the error after each degree, for a unit vector.
    tails: Host
    #: The rounding error for a unit vector, in roundings of a product.
    roundings: Any
    #: The root mean square of the values, as a guess at the result's size.
    size: Any

    def degrees(self, errors: Host) -> Host:
        """For each output, the least with this error; or else the highest there is."""
        enough = np.maximum(errors, self.tails[:, -1])
        return np.asarray((self.tails > enough[:, None]).sum(axis=1))


class Expansion(NamedTuple):
    ellipse: Ellipse
    series: Series
    #: For results of the guessed size.
    degree: int


def expand(
    values: Values, ellipse: Ellipse, count: int, rtol: float, most: int = _MOST_SAMPLES
) -> Series | None:
    """From at least so many samples. None unless f is finite, analytic and resolved."""
    series = None
    while count <= most:
        points = _nodes(ellipse, count)
        (found,) = where_defined(values, points)
        if not np.isfinite(found).all():
            return None
        coefficients, defect = _coefficients(found, ellipse)
        tails = 2 * np.append(np.abs(coefficients[:0:-1]).cumsum()[::-1], 0.0)
        # What lies beyond the samples' degree, and aliases, is taken for as much as the top half.
        aliasing = tails[count // 2]
        size = float(scipy.linalg.norm(found, check_finite=False)) / math.sqrt(len(found))
        # However slight it is on the ellipse, a pole inside may be all that an eigenvalue sees.
        if defect > aliasing / _UNRESOLVED + _SUM_ROUNDING * size:
            return None
        slope = np.fmax.reduce(np.abs(np.diff(found) / np.diff(points)), initial=0.0)
        extent = abs(ellipse.centre) + ellipse.a + ellipse.b
        roundings = tails[0] + abs(coefficients[0]) + slope * extent
        # So may a cut across the ellipse, whose defect is like aliasing but never falls.
        is_analytic = defect <= _SUM_ROUNDING * math.sqrt(count) * roundings
        if is_analytic and aliasing + defect <= _UNRESOLVED * rtol * size:
            degree = max(int((tails > _NOISE * aliasing).sum()), 1)
            tails = tails[: degree + 1] + 2 * aliasing + defect
            is_second = series is not None
            series = Series(coefficients[: degree + 1], tails, float(roundings), size)
            # A result may be far below that size. One more doubling usually squares the error.
            if is_second or aliasing + defect <= _AMPLY * rtol * size:
                break
        count *= 2
    return series


def _nodes(ellipse: Ellipse, count: int) -> Host:
    """They miss the ends, where f may be undefined. An interval is passed only once."""
    w = _on_circle(count)
    if not ellipse.b:
        return np.asarray(ellipse.centre + ellipse.a * w.real[:count])
    return np.asarray(ellipse.centre + ellipse.a * w.real + 1j * ellipse.b * w.imag)


@functools.lru_cache(maxsize=4)
def _on_circle(count: int) -> Host:
    """Twice so many points. They cost more than most functions' values there."""
    return np.exp((np.arange(2 * count) + 0.5) * (1j * math.pi / count))


def _coefficients(values: Host, ellipse: Ellipse) -> tuple[Host, float]:
    """The c_k, and how far they are from those of an analytic function."""
    if not ellipse.b:
        return scipy.fft.dct(values) / (2 * len(values)), 0.0
    count = len(values) // 2
    k = np.arange(count)
    phases = np.exp(k * (-0.5j * math.pi / count))
    transform = scipy.fft.fft(values) / len(values)
    coefficients = transform[:count] * phases
    ratio = (ellipse.a - ellipse.b) / (ellipse.a + ellipse.b)
    return coefficients, 2 * float(np.abs(transform[-k] / phases - ratio**k * coefficients).sum())


def expansion_of(problem: Problem) -> Expansion | None:
    """That of all outputs, on the ellipse around a stored A that takes the lowest degree."""

    def find() -> Expansion | None:
        ellipses = list(_ellipses(problem))
        fine = _fine_count(problem, ellipses[0])
        return problem.A.space.comm.on_root(_lowest, problem, ellipses, fine)

    key = (problem.f, problem.times.tobytes(), problem.rtol)
    spectrum = problem.spectrum
    return spectrum.shared(key, lambda: spectrum.remembered("expansion", key, find))


def longest_expansion(problem: Problem) -> Expansion | None:
    """That of the outputs with the longest t. It is found sooner, and mostly sets the degree."""
    lengths = np.abs(problem.times)
    (outputs,) = np.nonzero(lengths == lengths.max())
    if len(outputs) == len(lengths):
        return expansion_of(problem)
    key = ("longest", problem.f, problem.times.tobytes(), problem.rtol)
    return problem.spectrum.shared(key, lambda: expansion_of(problem.for_outputs(outputs)))


def _ellipses(problem: Problem) -> Iterator[Ellipse]:
    spectrum = problem.spectrum
    assert spectrum.structure is not None
    if turn := spectrum.symmetry(problem.A).turn:
        low, high = spectrum.real_range(turn)
        axes = np.array([(high - low) / 2, 0.0])
        yield Ellipse((low + high) / 2 / turn, *(axes if turn == 1 else axes[::-1]))
        return
    around = Ellipse.around(spectrum.structure.tightest)
    yield from (around[i] for i in range(len(around.a) - 1, -1, -_ELLIPSE_STRIDE))
    if len(around.a) > 1:  # a circle around the discs cuts the rectangle's corners
        yield around.with_circle(spectrum.structure.shifted_norms(around.centre)[2])[-1]


def _fine_count(problem: Problem, ellipse: Ellipse) -> int:
    """The samples of a rough f. Hubs make Gershgorin's interval far wider than the spectrum."""
    structure = problem.spectrum.structure
    assert structure is not None
    if (ellipse.a and ellipse.b) or not len(problem.f.rough_outputs(len(problem.times))):
        return FINE
    radius = float(ellipse.a + ellipse.b)
    image = structure.random_image(ellipse.centre)
    count = FINE
    while count <= _MOST_SAMPLES and image * (count / FINE) < radius:
        count *= 2
    return count


def _lowest(problem: Problem, ellipses: list[Ellipse], fine: int) -> Expansion | None:
    space = problem.A.space
    limit = space.safe_magnitude**2
    usable = (
        each
        for each in ellipses
        if max(space.eps**0.5 * abs(each.centre), 1 / limit) < each.capacity < limit
    )
    found = filter(None, (_on(problem, ellipse, fine) for ellipse in usable))
    return min(found, key=lambda expansion: expansion.degree, default=None)


def _landmarks(ellipse: Ellipse) -> Host:
    """The nodes may lie too far apart, or too far out, to meet what f does for a stiff matrix."""
    centre = ellipse.centre
    a = float(ellipse.a)
    b = float(ellipse.b)
    if not b:
        return landmarks(centre.real - a, centre.real + a, a)
    offsets = np.outer([1, 1j], landmarks(-a - b, a + b, a + b)).ravel() - centre
    is_inside = (np.hypot(b * offsets.real, a * offsets.imag) <= a * b) & (abs(offsets.imag) < b)
    return centre + np.append(offsets[is_inside], [a, 1j * b, -a, -1j * b])


def holds_at(points: Host, values: Values, ellipse: Ellipse, series: Series) -> bool:
    """Whether the series is within its error at these points of the ellipse or its inside."""
    a = float(ellipse.a)
    b = float(ellipse.b)
    count = len(series.coefficients)
    u = (points - ellipse.centre) / (a + b)
    if b or u.imag.any():
        root = np.sqrt(u * u - (a - b) / (a + b) + 0j)
        polynomials = sum(np.vander(w, count, increasing=True) for w in (u + root, u - root))
    else:
        polynomials = 2 * np.cos(np.outer(np.arccos(np.clip(u.real, -1, 1)), np.arange(count)))
    sums = polynomials @ series.coefficients - series.coefficients[0]
    apart = np.abs(sums - where_defined(values, points)[0])
    return not (apart > series.tails[-1] + _SUM_ROUNDING * series.roundings).any()


def _reaches_zero(ellipse: Ellipse, eps: float) -> bool:
    """Whether its rectangle does, but for rounding."""
    centre = ellipse.centre
    slack = _DISC_ROUNDINGS * eps * (ellipse.a + ellipse.b)
    return bool(abs(centre.real) <= ellipse.a + slack and abs(centre.imag) <= ellipse.b + slack)


def _on(problem: Problem, ellipse: Ellipse, fine: int) -> Expansion | None:
    if underflows(problem.times, abs(ellipse.centre) + float(ellipse.capacity)).any():
        return None
    each = []
    for i, values in enumerate(problem.f.each_output(problem.times)):
        f = problem.f.for_outputs(np.array([i]))
        has_cut = f.profile.has_cut and not f.may_be_rough
        if has_cut and f.has_pole_at_zero and _reaches_zero(ellipse, problem.A.space.eps):
            return None  # the sign is constant up to there
        most = _MOST_BESIDE_CUT if has_cut else _MOST_SAMPLES
        series = expand(values, ellipse, fine if f.may_be_rough else COARSE, problem.rtol, most)
        if series and not holds_at(_landmarks(ellipse), values, ellipse, series):
            return None
        if series is None or len(series.tails) * len(problem.times) > _MAX_COEFFICIENTS:
            return None
        may_underflow = problem.times[i] != 0 and not f.may_be_rough  # g's zeros are its own
        each.append(series._replace(tails=series.tails + HOST_UNDERFLOW * may_underflow))
    length = max(len(series.tails) for series in each)
    joined = Series(
        np.array([np.pad(one.coefficients, (0, length - len(one.tails))) for one in each]),
        np.array([np.pad(one.tails, (0, length - len(one.tails)), "edge") for one in each]),
        np.array([one.roundings for one in each]),
        np.array([one.size for one in each]),
    )
    return Expansion(ellipse, joined, int(joined.degrees(problem.rtol * joined.size).max()))
