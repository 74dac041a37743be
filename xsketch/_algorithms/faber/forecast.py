"""Whether a fixed polynomial can meet the tolerance, and which takes the fewest products."""

import math
from typing import NamedTuple

import numpy as np

from ..._backends.memory import host_capacity
from ..._functions.exponential.faber import Ellipse, degrees_for, exponents_of
from ..._operators.cost import MEMORY_SHARE
from ..._operators.enclosure import Enclosure
from ..._problem.problem import Problem

# The host's work for a time step, in terms of the series.
_STEP_TERMS = 3
# The numbers of time steps to choose from.
_STEPS = np.unique(np.round(1.5 ** np.arange(26)))
# A result is expected to fall at most this far below b, as a logarithm, if the entries allow that.
_DECAY = -7.0
#: So many products are not much lost if the result then decays too far for the rounding errors.
CHEAP_TRY = 100
# The truncation and the rounding errors may each take this share of the tolerance, in the forecast.
_SHARE = 0.45
# Full precision is at most this many times the rounding of a series without hump or decay.
_FULL_PRECISION = 300.0
# The ellipse may spend a factor e to this power of that.
_MILD_HUMP = 2.5
# The coefficients of all outputs are kept, up to this many.
_MAX_COEFFICIENTS = 1 << 22
# Finding one takes up to four complex samples, in about six temporaries.
_COEFFICIENT_BYTES = 4 * 16 * 6


class Forecast(NamedTuple):
    enclosure: Enclosure
    ellipse: Ellipse
    steps: int
    #: The logarithm of each step's truncation error, beside the largest |f| on the ellipse.
    log_error: float
    #: The rounding error of one term, for a unit vector.
    backward_error: float
    #: See `Diagnostics.full_precision`.
    full_precision: float
    products: float


def forecast(problem: Problem) -> Forecast | None:
    space = problem.A.space
    structure = problem.spectrum.structure
    length = abs(problem.longest_time)
    assert structure is not None
    if not 0 < structure.discs.extent * length < 1 / space.eps:
        return None
    enclosure = problem.spectrum.enclosure(length, problem.width)
    return space.comm.on_root(_cheapest, problem, enclosure, structure.backward_error)


def _cheapest(problem: Problem, enclosure: Enclosure, backward_error: float) -> Forecast | None:
    """Among all ellipses, one in each row of the arrays, and all numbers of steps."""
    space = problem.A.space
    ode = problem.f.ode
    rtol = problem.rtol
    ellipses = Ellipse.around(enclosure)
    capacity = min(ellipses.capacity.tolist())
    centre = abs(ellipses.centre)
    is_resolved = max(space.eps**0.5 * centre, space.safe_magnitude**-2) < capacity
    if not (is_resolved and capacity + centre < space.safe_magnitude**2):
        return None
    exponents = exponents_of(ode, problem.times)
    extent = abs(problem.longest_time) * (centre + 2 * capacity)
    can_step = not ode.order and len(exponents) == 1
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

    log_errors = np.full(peaks.shape, math.log(space.eps / 2))
    if rtol < space.eps:
        full_precision = _FULL_PRECISION * backward_error * (2 + extent)
        degrees = degrees_for(reaches, steps, log_errors)
        is_sound = (rounding < math.log(full_precision)) & (peaks - most / steps < _MILD_HUMP)
    else:
        full_precision = 0.0
        allowed = math.log(_SHARE * rtol)
        log_errors = np.maximum(allowed + feared - gains, log_errors)
        degrees = degrees_for(reaches, steps, log_errors)
        # A long series must also survive a decay to one mode's share of b.
        decay = min(hoped - feared, math.log(space.size) / 2)
        is_sound = rounding + np.where(degrees * steps < CHEAP_TRY, 0.0, decay) < allowed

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
        full_precision,
        float(products[i, j]),
    )
