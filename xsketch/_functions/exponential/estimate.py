"""The error estimate of a time step: Duhamel's integral, under the growth of exp(s A).

docs/estimates.md derives the formulas.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ... import _small
from ..._krylov.probe import RitzValues
from ..._operators.enclosure import Enclosure
from ..._types import Host
from .ode import TimeStep
from .panels import Panels
from .propagator import Tables

#: The logarithm of a growth, as a function of s.
Growth = Callable[[Host], Host]
# A true bound is worth this many more factors of e in the error: a step or two.
_FAIR_COST = 3.0
# Rounding b's entries gives its fastest modes at least this share, in units of eps.
_LEAST_SHARE = 0.01
# A share that could survive a faster growth would underflow.
_FASTEST = 700.0
# exp of this is still finite.
_LARGEST_EXPONENT = 705.0


@dataclass(frozen=True)
class UnseenGrowth:
    """How fast exp(s z A) may grow for s in [0, 1], along eigenvectors that no Ritz value shows."""

    #: None if A is known only by its products.
    enclosure: Enclosure | None
    #: See `Problem.is_local`.
    is_local: bool
    #: That of A.
    order: int

    def bound(self, directions: Host) -> Growth:
        """What the entries prove."""
        enclosure = self.enclosure
        if enclosure is None:
            return lambda s: np.where(s > 0, np.inf, 0.0)
        return lambda s: reduce(np.maximum, [enclosure.log_growth(z, s) for z in directions])

    def presumed(self, directions: Host, allowed: float, eps: float) -> tuple[Growth, bool]:
        """The growth to reckon with, and whether it is a bound.

        If the error would be below `allowed` even at the rate log(allowed / s), then b's share of
        any faster mode is below s. Only a local b has less than rounding gives it.
        """
        rate = math.log(max(allowed, 5e-324)) - math.log(_LEAST_SHARE * eps)
        bound = self.bound(directions)
        if bound(np.ones(1))[0] <= rate + _FAIR_COST:
            return bound, True
        return self._at_rate(directions, rate), False

    def probed(
        self, directions: Host, probe: RitzValues, abscissa: float, can_go_on: bool
    ) -> Growth:
        """At the rate of the probe's Ritz values plainly right of `abscissa`.

        A run that can go on also reckons with any mode that the probe was too short to find.
        """
        rates = (directions[:, None] * probe.values).real
        speed = abs(directions[0])
        is_beyond = rates - speed * probe.overshoots > abscissa + 1
        rate = np.max((rates + speed * probe.residuals)[is_beyond], initial=abscissa)
        if can_go_on:
            rate = max(rate, *(probe.cleared_rate(z, self.order) for z in directions.tolist()))
        return self._at_rate(directions, float(rate))

    def _at_rate(self, directions: Host, rate: float) -> Growth:
        bound = self.bound(directions)
        return lambda s: np.minimum(min(rate, _FASTEST) * s, bound(s))


def duhamel_errors(
    step: TimeStep,
    panels: Panels,
    table: Tables,
    seen: tuple[Host, Host],
    rate: float,
    on_residual: Growth | None,
    on_rounding: Growth | None,
) -> tuple[Host, Host]:
    """The Krylov and the rounding error of each output at its time t.

    krylov   = integral of |exp((t - r) A)| |psi(r)| dr over (0, t), by Gauss's rule on each panel
    rounding = sum of |exp((t - r) A)| noise(r) over the edges r of the panels

    log |exp(s A)| is taken as the largest of rate s, the unseen growth if given, and `seen`:
    log |exp(s H)| at s = 0 and at powers of two.
    """
    times = step.times[:, None]
    mix = np.abs(step.mix).sum(axis=1)
    has_hump = _small.largest(seen[1] - max(rate, 0.0) * seen[0]) > 1

    def integral(begins: Host, points: Host, masses: Host, unseen: Host | float) -> Host:
        lag = times - points
        forward = np.maximum(np.maximum(np.interp(lag, *seen), rate * lag), unseen)
        # The cell that holds an output's time ends after it, where a growing y is larger.
        logs = np.where(lag < 0, max(rate, 0.0) * lag, np.minimum(forward, _LARGEST_EXPONENT))
        # A decay or a hump may be over within the cell next to an output, so take its mean there.
        is_next = lag <= (width := points - begins)
        logs = np.where(is_next & (logs < 0), -np.log1p(np.abs(logs)), logs)
        if has_hump:
            areas = (seen[0] / 2 * np.exp(np.minimum(seen[1], _LARGEST_EXPONENT))).cumsum()
            mean = np.interp(width, seen[0], areas) / (width + 1e-300)
            logs = np.maximum(logs, np.where(is_next, np.log(mean), -np.inf))
        return (mix * ((np.exp(logs) * (begins < times)) @ masses)).sum(axis=1)

    shape = (len(panels.levels), -1, len(table.nodes), len(step.orders))
    values = np.abs(table.values @ panels.coefficients.reshape(shape)).sum(axis=1)
    points = (panels.edges[:-1, None] + panels.widths[:, None] * table.nodes).ravel()
    masses = (values * (panels.widths[:, None] * table.weights)[:, :, None]).reshape(-1, shape[3])
    hidden = on_residual(times - points) if on_residual else -np.inf
    krylov = integral(np.concatenate(([0.0], points[:-1])), points, masses, hidden)
    begins = np.concatenate(([0.0], panels.edges[:-1]))
    edges = panels.edges
    hidden = -np.inf
    if on_rounding:
        # A dropped residual's growth may be sudden, so it starts a cell earlier, from the y there.
        noise = panels.backward_error.max(axis=1)
        rises = np.log(noise[1:] / noise[:-1], where=noise[:-1] > 0, out=np.zeros(len(edges) - 1))
        rises = np.append(0.0, np.clip(rises, 0.0, max(rate, 0.0) * panels.widths))
        hidden = np.maximum(on_rounding(times - edges), on_rounding(times - begins) - rises)
    return krylov, integral(begins, edges, panels.backward_error, hidden)
