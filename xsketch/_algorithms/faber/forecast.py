"""Whether a fixed polynomial can meet the tolerance, and which takes the fewest products."""

import math
from typing import NamedTuple

import numpy as np

from ..._backends.memory import host_capacity
from ..._functions.exponential.faber import Ellipse, degrees_for, exponents_of
from ..._operators.cost import MEMORY_SHARE
from ..._operators.enclosure import Enclosure
from ..._problem.problem import Problem
from ..._types import Host
from ..repetition import MARGINS

# The host's work for a time step, in terms of the series.
_STEP_TERMS = 3
# From this |tA| on it pays to find the circle around the discs, which may cut the corners.
_LONG = 20
# The numbers of time steps to choose from.
_STEPS = np.unique(np.round(1.5 ** np.arange(26)))
# A result is expected to fall at most this far below b, as a logarithm, if the entries allow that.
_DECAY = -7.0
# In one of several steps, the state is expected to fall at most this far.
_STEP_DECAY = -2.0
# Rounding errors are usually this share of their bound, and add up in squares.
_USUAL_SHARE = 0.1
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
    #: The growth of its rounding errors is measured by a second run, rather than bounded.
    is_measured: bool


class _Candidates(NamedTuple):
    """Each array has a row for each ellipse, and a column for each number of steps."""

    log_errors: Host
    degrees: Host
    is_sound: Host
    is_measured: bool


def least_degree(problem: Problem) -> float:
    """A little below that for a decay across the discs, which is the easiest direction."""
    structure = problem.spectrum.structure
    assert structure is not None
    ellipse = Ellipse.within(structure.discs.log_norms[0])
    half_width = max(ellipse.a.item(), ellipse.b.item())
    return math.sqrt(half_width * abs(problem.longest_time) * problem.tolerance.digits)


def forecast(problem: Problem) -> Forecast | None:
    space = problem.A.space
    structure = problem.spectrum.structure
    length = abs(problem.longest_time)
    assert structure is not None
    if not 0 < structure.discs.extent * length < 1 / space.eps:
        return None
    enclosure = problem.spectrum.enclosure(length, problem.width)
    ellipses = Ellipse.around(enclosure)
    if len(ellipses.a) > 1 and enclosure.extent * length > _LONG:
        ellipses = ellipses.with_circle(structure.shifted_norms(ellipses.centre)[2])
    return space.comm.on_root(_cheapest, problem, enclosure, ellipses, structure.backward_error)


def _cheapest(
    problem: Problem, enclosure: Enclosure, ellipses: Ellipse, backward_error: float
) -> Forecast | None:
    """Among all ellipses, one in each row of the arrays, and all numbers of steps."""
    space = problem.A.space
    ode = problem.f.ode
    rtol = problem.rtol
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
    step_rounding = np.log(backward_error * (2 + extent / steps))
    rounding = step_rounding + gains - hoped

    least_log_error = math.log(space.eps / 2)
    allowed = math.log(_SHARE * max(rtol, space.eps))
    full_precision = 0.0
    if rtol < space.eps:
        full_precision = _FULL_PRECISION * backward_error * (2 + extent)
        log_errors = np.full(peaks.shape, least_log_error)
        degrees = degrees_for(reaches, steps, log_errors)
        is_sound = (rounding < math.log(full_precision)) & (peaks - most / steps < _MILD_HUMP)
    else:
        log_errors = np.maximum(allowed + feared - gains, least_log_error)
        degrees = degrees_for(reaches, steps, log_errors)
        # A long series must also survive a decay to one mode's share of b.
        decay = min(hoped - feared, math.log(space.size) / 2)
        is_sound = rounding + np.where(degrees * steps < CHEAP_TRY, 0.0, decay) < allowed
    candidates = [_Candidates(log_errors, degrees, is_sound, False)]

    # Where the entries allow too much growth, only rounding errors need a measurement. Truncation
    # commutes with A, so each step's is relative to the state before the last.
    if len(steps) > 1 and later > 0 and rtol >= space.eps:
        gains = peaks + np.log(steps) - np.maximum(min(least, 0.0) / steps, _STEP_DECAY)
        log_errors = np.maximum(allowed - gains, least_log_error)
        spread = np.maximum(math.log(MARGINS[0] * _USUAL_SHARE) - np.log(steps) / 2, 0.0)
        is_sound = (step_rounding + gains + spread < allowed) & (steps > 1)
        degrees = degrees_for(reaches, steps, log_errors)
        candidates.append(_Candidates(log_errors, degrees, is_sound, True))

    room = min(_MAX_COEFFICIENTS, MEMORY_SHARE * host_capacity() / _COEFFICIENT_BYTES)
    is_in_range = np.abs(peaks) < 2 * math.log(space.safe_magnitude)
    best = None
    for log_errors, degrees, is_sound, is_measured in candidates:
        is_sound = is_sound & is_in_range & (degrees * len(problem.times) < room)
        products = np.where(is_sound, (1 + is_measured) * (degrees + _STEP_TERMS) * steps, np.inf)
        i, j = divmod(int(products.argmin()), len(steps))
        if products[i, j] < (best.products if best else math.inf):
            best = Forecast(
                enclosure,
                ellipses[i],
                int(steps[j]),
                float(log_errors[i, j]),
                backward_error,
                full_precision,
                float(products[i, j]),
                is_measured,
            )
    return best
