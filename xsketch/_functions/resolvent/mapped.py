"""The resolvent's error function on G = (z + p)^-1, for one band of the integral over s.

    (z + s)^-1 = (1 + (s - p) G)^-1 G,

so the run starts from G b, and its nodes are 1 / (s - p). The band a < s < b becomes 0 < u < inf
by s = (a + u) / (1 + u / b); its cut is then the negative axis of (z + a) / (1 + z / b).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._krylov.error_function import ROUNDING_SHARE
from ..._krylov.probe import RitzValues
from ..._krylov.projection import Projection
from ..._problem.tolerance import Tolerance
from ..._types import Host
from .cut import ZERO_ROUNDINGS, Cut
from .error_function import Norms, ResolventErrorFunction
from .quadrature import Density, Nodes, Rule


class Band(NamedTuple):
    """In the variable z of the cut, whose scale makes |G| about 1."""

    a: float
    b: float
    p: complex
    #: No eigenvalue is of less modulus than `low`, and none of more than `high`.
    low: float
    high: float
    #: Rounding can move a zero this far.
    null_radius: float
    #: What samples show of |G|, if that is above 1. A is then far from normal.
    gain: float
    #: If the band has taken over the integral's lower end: below this, only a zero may lie.
    gap: float


@dataclass(frozen=True, kw_only=True)
class BandCut(Cut):
    """`direction` times a Ritz value is one of G."""

    band: Band
    #: A Ritz value of G below this stands for an infinite z, whatever its sign.
    floor: float

    def variable(self, values: Host) -> Host:
        G = self.direction * values
        (a, _, p, *_) = self.band
        G = np.where(np.abs(G) < self.floor, self.floor, G)
        return (1 + (a - p) * G) / self._denominator(G)

    def values(self, z: Host) -> Host:
        return self.poles(z) / self.direction

    def poles(self, z: Host) -> Host:
        a, b, p, *_ = self.band
        return (1 - z / b) / (z * (1 - p / b) + p - a)

    def _denominator(self, G: Host) -> Host:
        return G + (1 - self.band.p * G) / self.band.b

    def _ritz_pairs(self, projection: Projection) -> tuple[Host, Host]:
        values, _, residuals = projection.ritz_pairs
        slopes = (1 - self.band.a / self.band.b) / self._denominator(self.direction * values) ** 2
        return self.variable(values), residuals * np.abs(slopes)

    def zero_radius(self, projection: Projection) -> float:
        a, _, p, *_ = self.band
        start_error = ZERO_ROUNDINGS * projection.eps * projection.norm * abs(p - a) ** 2
        return max(start_error, self.band.null_radius * (not a))

    def doubt_radius(self, projection: Projection) -> float:
        return 2 * self.zero_radius(projection)  # which is a measured one

    def _is_defective_at_zero(
        self, projection: Projection, residual: float, start_error: float
    ) -> bool:
        return False  # its rounding errors show that


class BandDensity(Density):
    def __init__(self, whole: Density, band: Band, factor: complex) -> None:
        self._whole = whole
        self._band = band
        self._factor = factor
        self.order = whole.order
        self.is_pole = whole.is_pole
        self.least_level = whole.least_level
        self.is_unknown = whole.is_unknown
        a, b, *_ = band
        self.tails = (1.0 if a else whole.tails[0], 1.0 if b < math.inf else whole.tails[1])
        marks = (min(max(mark, a), b) for mark in (a, b, *whole.landmarks))
        self.landmarks = tuple(mark for mark in marks if 0 < mark < math.inf)

    def weights(self, log_s: Host, log_scale: Host) -> Host:
        return self._factor * self._whole.weights(log_s, log_scale)

    def at(self, rule: Rule) -> tuple[Host, Host, Host]:
        a, b, p, *_ = self._band
        s = np.zeros(1)
        log_s = np.full(1, -np.inf)
        weights = np.ones(1)
        if not self.is_pole:
            above_a = np.logaddexp(np.log(a), rule.log_nodes)
            above_b = np.logaddexp(0, rule.log_nodes - math.log(b))
            s = (a + rule.nodes) / (1 + rule.nodes / b)
            log_s = above_a - above_b
            weights = rule.weights * (1 - a / b) * np.exp(rule.log_nodes - above_a - above_b)
        shifts = 1 / np.where(s == p, 2.0**-60, s - p)
        return shifts, shifts * (s + 1), weights * self.weights(log_s, np.logaddexp(log_s, 0))


class BandResolvent(ResolventErrorFunction):
    """`start_error` is the relative error of the start vector, which should lack any null space."""

    def __init__(self, density: BandDensity, cut: BandCut, start_error: float) -> None:
        super().__init__(density, cut, None, False)
        self._band = cut.band
        self._first_error = start_error
        self._in_gap: Host | float = 0.0

    def _absorb(self, projection: Projection, tolerance: Tolerance, cycle_length: int) -> None:
        super()._absorb(projection, tolerance, cycle_length)
        # In the gap, the integral is not f.
        self._in_gap = self._in_gap + self._update_below(projection, self._band.gap)
        self.errors = self.errors.replaced(
            rounding=self.errors.rounding + self._in_gap / ROUNDING_SHARE
        )

    def _weigh(self, probe: RitzValues | None) -> None:
        self._weigh_breakdown(probe, 0.0)  # the placement of the bands has seen to a null space

    def _is_hit(self, projection: Projection) -> bool:
        return self._cut.is_hit(projection, self._smallest, 0.0, 0.0)

    def _note_spectrum(self, z: Host, kept: Host, projection: Projection) -> tuple[float, ...]:
        lowest, _, largest = super()._note_spectrum(z, kept, projection)
        return min(lowest, self._band.low + self._band.a), largest

    def _normal_norm(self, nodes: Nodes, least: float) -> Host:
        """(s + 1) (z + p) / (z + s) is largest at an end of the spectrum."""
        (shifts, scale, _) = nodes.thin
        (a, _, p, low, high, *_) = self._band
        s = np.abs(scale / shifts - 1)
        low = min(low, least) if not a else low
        return (s + 1) * np.maximum(*((z + abs(p)) / (z + s) for z in (low, high)))

    def _hidden_norm(self, nodes: Nodes, eps: float) -> Host:
        return self._band.gain * self._normal_norm(nodes, self._smallest)

    def _reach(self, nodes: Nodes, power: int) -> Host:
        return np.ones(1)

    def _start_error(self) -> Host | float:
        return self._first_error if self._is_first else 0.0

    def _may_only_advance(self, known: Norms) -> bool:
        return False  # a solve costs far more than an estimate
