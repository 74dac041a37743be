"""Whether a fixed polynomial can meet the tolerance, and will cost less than restarts.

Costs are in multiplications of a sparse product, and never come from the clock: results repeat.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._backends.memory import host_capacity
from ..._functions.exponential.faber import Ellipse, degrees_for, exponents_of
from ..._krylov.auto_schedule import MEMORY_SHARE
from ..._operators.enclosure import Enclosure
from ..._problem.problem import Problem
from ..._types import Host

# Beside A's own entries, a step costs this much for each entry of a vector, and this on the host.
_SERIES_WORK, _SERIES_HOST = 3, 1.5e4
_KRYLOV_WORK, _KRYLOV_HOST = 12, 1.5e5
# The host's work for a Krylov run, however short; and for a series's time step, in its terms.
_KRYLOV_START, _STEP_TERMS = 5e6, 3
# Arnoldi adapts to b, and takes about this share of the degree that the spectrum asks for.
_ADAPTIVITY = 0.7
# A tighter enclosure costs some 25 products, and saves a third of them or more for a Hermitian A.
# For others it is tried up to this many entries for each column: the time of a few Krylov cycles.
_WORTH_TIGHTENING, _CHEAP_TIGHTENING = 25, 3e5
# The numbers of time steps to choose from.
_STEPS = np.unique(np.round(1.5 ** np.arange(26)))
# A result is expected to fall at most this far below b, as a logarithm, if the entries allow that.
_DECAY = -7.0
# So many products are not much lost if the result then decays too far for the rounding errors.
_CHEAP_TRY = 100
# The truncation and the rounding errors may each take this share of the tolerance, in the forecast.
_SHARE = 0.45
# A tolerance below eps asks for what the precision gives: at most this many times the rounding of
# a series without hump or decay. The ellipse may spend a factor e to the second of that.
_FULL_PRECISION, _MILD_HUMP = 300.0, 2.5
# The coefficients of all outputs are kept, up to this many.
_MAX_COEFFICIENTS = 1 << 22
# Finding one takes up to four complex samples, in about six temporaries.
_COEFFICIENT_BYTES = 4 * 16 * 6
# A row's products with random signs reach about half of the spectral radius, or more.
_RADIUS_OVER_IMAGE = 2.0


class Forecast(NamedTuple):
    enclosure: Enclosure
    ellipse: Ellipse
    steps: int
    #: The logarithm of each step's truncation error, beside the largest |f| on the ellipse.
    log_error: float
    #: The rounding error of one term, for a unit vector.
    backward_error: float
    #: A relative error that will do, although it is above the tolerance; or else 0.
    sufficient: float
    products: float


def forecast(problem: Problem, rtol: float, width: int) -> Forecast | None:
    """The cheapest series for `width` columns at once, unless restarts look better."""
    space = problem.A.space
    structure = problem.structure
    ode = problem.f
    assert structure is not None
    work = problem.A.row_work
    exponents = exponents_of(ode, problem.times)
    enclosure = structure.discs
    extent = max(map(abs, enclosure.log_norms[0].tolist())) * max(map(abs, exponents.tolist()))
    if not 0 < extent < 1 / space.eps:
        return None
    if (extent + 2) * width > _WORTH_TIGHTENING:
        is_cheap = space.longest * work < _CHEAP_TIGHTENING * width
        enclosure = structure.tightest if is_cheap else structure.enclosure
    can_step = ode.width == 1 and not ode.order and len(exponents) == 1
    backward_error = structure.backward_error
    best = space.comm.on_root(
        _cheapest, problem, enclosure, exponents, rtol, backward_error, can_step
    )
    if best is None:
        return None
    host = space.backend.host_weight
    cost = best.products * (space.longest * (work + _SERIES_WORK) + host * _SERIES_HOST / width)
    if cost <= host * _KRYLOV_START:
        return best
    degree = space.comm.on_root(_least_degree, enclosure, exponents, max(rtol, space.eps))
    restarts = _ADAPTIVITY * degree * (space.longest * (work + _KRYLOV_WORK) + host * _KRYLOV_HOST)
    if cost < host * _KRYLOV_START + restarts:  # hubs or dense rows widen the discs
        centre = best.ellipse.centre
        radius = float(max(best.ellipse.a, best.ellipse.b))
        restarts *= min(_RADIUS_OVER_IMAGE * structure.random_image(centre) / radius, 1.0)
    return best if cost < host * _KRYLOV_START + restarts else None


def _least_degree(enclosure: Enclosure, exponents: Host, rtol: float) -> float:
    """That for the ellipse within the enclosure's rectangle."""
    ellipses = Ellipse.around(enclosure)
    inscribed = Ellipse(ellipses.centre, ellipses.a.min(), ellipses.b.min())
    return float(degrees_for(inscribed.reaches(exponents), 1, math.log(rtol)).item())


def _cheapest(
    problem: Problem,
    enclosure: Enclosure,
    exponents: Host,
    rtol: float,
    backward_error: float,
    can_step: bool,
) -> Forecast | None:
    """Among all ellipses and numbers of steps."""
    space = problem.A.space
    ellipses = Ellipse.around(enclosure)
    capacity = min(ellipses.capacity.tolist())
    centre = abs(ellipses.centre)
    if not (max(space.eps**0.5 * centre, space.safe_magnitude**-2) < capacity):
        return None
    if not capacity + centre < space.safe_magnitude**2:
        return None
    speed = max(map(abs, exponents.tolist()))
    extent = speed * (centre + 2 * capacity)
    steps = _STEPS[: _STEPS.searchsorted(extent / 4 + 1, "right") if can_step else 1]

    # As logarithms: the growth that the entries allow, the least, and what to reckon with.
    most = max(min(enclosure.rates(z)) for z in exponents.tolist())
    least = min(enclosure.least_real_part(z) for z in exponents.tolist())
    hoped = max(least, min(most, 0.0))
    feared = max(least, hoped + _DECAY) if can_step else hoped + _DECAY
    # Each step's errors go with the peak of its series, and then grow as the entries allow.
    reaches = ellipses.reaches(exponents)
    peaks = reaches[0][:, None] / steps
    later = max(enclosure.log_growth(z, 1 - 1 / steps[-1]) for z in exponents.tolist())
    gains = peaks + np.where(steps > 1, later + np.log(steps), 0.0)
    rounding = np.log(backward_error * (2 + extent / steps)) + gains - hoped
    if rtol < space.eps:
        sufficient = _FULL_PRECISION * backward_error * (2 + extent)
        is_sound = (rounding < math.log(sufficient)) & (peaks - most / steps < _MILD_HUMP)
        log_errors = np.full(peaks.shape, math.log(space.eps / 2))
    else:
        sufficient = 0.0
        is_sound = rounding < math.log(_SHARE * rtol)
        log_errors = np.maximum(math.log(_SHARE * rtol) + feared - gains, math.log(space.eps / 2))
    degrees = degrees_for(reaches, steps, log_errors)
    if not sufficient:  # a long series must also survive a decay to one mode's share of b
        decay = min(hoped - feared, math.log(space.size) / 2)
        is_safe = rounding + decay < math.log(_SHARE * rtol)
        is_sound &= is_safe | (degrees * steps < _CHEAP_TRY)
    room = MEMORY_SHARE * host_capacity() / _COEFFICIENT_BYTES
    is_sound &= degrees * len(problem.times) < min(_MAX_COEFFICIENTS, room)
    is_sound &= np.abs(peaks) < 2 * math.log(space.safe_magnitude)
    if not is_sound.any():
        return None
    products = np.where(is_sound, (degrees + _STEP_TERMS) * steps, np.inf)
    i, j = divmod(int(products.argmin()), len(steps))
    return Forecast(
        enclosure,
        ellipses[i],
        int(steps[j]),
        float(log_errors[i, j]),
        backward_error,
        sufficient,
        float(products[i, j]),
    )
