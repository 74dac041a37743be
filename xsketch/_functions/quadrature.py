"""A nested rule for integrals over s in (0, inf) whose features lie in a known window of log s."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._types import Host

MAX_NODES = 1 << 16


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
        return self.low + 0.5 <= math.log(smallest) and math.log(largest) <= self.high

    def around(self, smallest: float, largest: float) -> "Rule":
        """This rule with its window widened, with room for the spectrum to spread further."""
        low, high = math.log(smallest) - 2.5, math.log(largest) + 1.0
        return replace(self, low=min(self.low, low), high=max(self.high, high))

    @cached_property
    def _points(self) -> Host:
        # Where exp(-rate exp(distance)) is below double precision.
        below, above = (max(math.log(38 / rate), 2.0) for rate in self.tails)
        span = 4 * math.ceil((self.high - self.low + below + above) / 4)
        return self.low - below + np.arange(span * 2**self.level + 1) / 2**self.level

    @cached_property
    def log_nodes(self) -> Host:
        x = self._points
        return x + np.exp(x - self.high) - np.exp(self.low - x)

    @cached_property
    def nodes(self) -> Host:
        """s, held within the range beyond which a scaled resolvent no longer changes."""
        return np.exp(np.clip(self.log_nodes, self.low - 45, self.high + 45))

    @cached_property
    def weights(self) -> Host:
        """The weights for an integral over log s."""
        x = self._points
        return (1 + np.exp(x - self.high) + np.exp(self.low - x)) / 2**self.level
