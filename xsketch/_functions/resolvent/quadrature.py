"""Integrals of a density over s in (0, inf), and a nested rule for them."""

import abc
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._types import Host

# The window reaches this far in log s below what it must hold, so that the spectrum can spread
# before the nodes change.
_ROOM_BELOW = 2.5
# And this far above, where Ritz values settle sooner.
_ROOM_ABOVE = 1.0
# It changes when less than this is left below.
_LEAST_ROOM = 0.5
# exp(-this) is below double precision.
_DIGITS = 38
# Beyond this distance from the window, in log s, a scaled resolvent no longer changes.
_FAR = 45
# Error bounds need one digit, which every so many nodes give.
_THINNING = 4


class Density(abc.ABC):
    """g in f(t z) = integral of g(s) / (z + s) ** (order + 1) ds, for each of some t."""

    order = 0
    #: See `Rule.tails`.
    tails = (1.0, 1.0)
    #: f has a pole at zero and no branch cut: the integral is the single shift s = 0.
    is_pole = False
    #: The coarsest rule to trust.
    least_level = 0
    #: It may not be smooth, and its integral beyond the rule may be as large as the last terms.
    is_unknown = False
    #: Values of s that the window of the rule must hold, whatever the spectrum.
    landmarks: tuple[float, ...] = ()

    @abc.abstractmethod
    def weights(self, log_s: Host, log_scale: Host) -> Host:
        """s g(s) / scale ** (order + 1), one row for each output."""

    def at(self, rule: "Rule") -> tuple[Host, Host, Host]:
        """The `shifts`, `scale` and `weights` of `Nodes`."""
        floor = rule.low + (_ROOM_BELOW - _LEAST_ROOM)
        if self.is_pole:
            shifts = np.zeros(1)
            log_shifts = np.full(1, -np.inf)
            weights = np.ones(1)
        else:
            shifts = rule.nodes
            log_shifts = rule.log_nodes
            weights = rule.weights
        weights = weights * self.weights(log_shifts, np.logaddexp(log_shifts, floor))
        return shifts, shifts + math.exp(floor), weights

    def first_update(
        self, matrix: Host, start: Host, solutions: Host, weights: Host, s: Host
    ) -> tuple[Host, Host, Host | float]:
        """(solutions, weights, constant) for the first cycle, where the residual does not decay."""
        return solutions, weights, 0.0


@dataclass(frozen=True)
class Rule:
    """The trapezoid rule in x, where log s = x + exp(x - high) - exp(low - x).

    Inside the window this is the trapezoid rule in log s, which converges geometrically whatever
    the scale of A. Outside, the nodes spread doubly exponentially, so slow tails cost little.
    """

    low: float
    high: float
    #: The integrand in log s decays at least like s ** tails[0] and s ** -tails[1].
    tails: tuple[float, float]
    #: The step is 2 ** -level.
    level: int

    def covers(self, smallest: float, largest: float) -> bool:
        return self.low + _LEAST_ROOM <= math.log(smallest) and math.log(largest) <= self.high

    def around(self, smallest: float, largest: float) -> "Rule":
        """This rule with its window widened."""
        low = math.log(smallest) - _ROOM_BELOW
        high = math.log(largest) + _ROOM_ABOVE
        return replace(self, low=min(self.low, low), high=max(self.high, high))

    @cached_property
    def _points(self) -> Host:
        # Where exp(-rate exp(distance)) is below double precision.
        below, above = (max(math.log(_DIGITS / rate), 2.0) for rate in self.tails)
        span = 4 * math.ceil((self.high - self.low + below + above) / 4)
        return self.low - below + np.arange(span * 2**self.level + 1) / 2**self.level

    @cached_property
    def log_nodes(self) -> Host:
        x = self._points
        return x + np.exp(x - self.high) - np.exp(self.low - x)

    @cached_property
    def nodes(self) -> Host:
        return np.exp(np.clip(self.log_nodes, self.low - _FAR, self.high + _FAR))

    @cached_property
    def weights(self) -> Host:
        """The weights for an integral over log s."""
        x = self._points
        return (1 + np.exp(x - self.high) + np.exp(self.low - x)) / 2**self.level


class Nodes:
    """A rule applied to a density: its shifts, and its weights and those of two coarser ones."""

    def __init__(self, rule: Rule, density: Density) -> None:
        self.rule = rule
        self._density = density
        #: `scale` is the size of A + s. Each power of the resolvent is multiplied by it, to stay
        #: near 1. The weights have one row for each output.
        self.shifts, self.scale, self.weights = density.at(rule)
        self.thinning = 1 if density.is_pole else min(_THINNING, 2**rule.level)

    def nested(self, weights: Host) -> Host:
        """Columns that integrate by all nodes, by every second one, and by every fourth."""
        rules = np.zeros((3, *weights.shape), weights.dtype)
        for i, every in enumerate((1, 1, 1) if self._density.is_pole else (1, 2, 4)):
            rules[i, :, ::every] = every * weights[:, ::every]
        return rules.reshape(-1, weights.shape[1]).T

    def with_differences(self, weights: Host) -> Host:
        """Columns for the integral, and for what each of two halvings of the rule changes."""
        whole, half, quarter = np.split(self.nested(weights), 3, axis=1)
        return np.concatenate((whole, whole - half, half - quarter), axis=1, dtype=complex)

    @cached_property
    def weights_and_differences(self) -> Host:
        return self.with_differences(self.weights)

    @cached_property
    def thin(self) -> tuple[Host, Host, Host]:
        """(shifts, unit, |weights|) for error bounds."""
        n = self.thinning
        return self.shifts[::n].copy(), self.scale[::n].copy(), n * np.abs(self.weights[:, ::n])
