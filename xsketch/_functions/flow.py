"""exp, cos, sin and the phi functions as one kind of problem, and what a time step adds to each."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Host


@dataclass(frozen=True)
class TimeStep:
    """Outputs made of u_j(t) = t^j phi_j(t G x A) (e x w) for t in (0, 1], x being Kronecker's."""

    #: G: 1 x 1, or a multiple of a 2 x 2 rotation.
    generator: Host
    #: The number of the unit vector e.
    component: int
    #: The orders j in use.
    orders: tuple[int, ...]
    #: The t of each output.
    times: Host
    #: The weights of each output, shaped (outputs, components, orders).
    mix: Host

    def gains(self, rate: float) -> Host:
        """The most by which each output magnifies an error in w, if errors grow at this rate."""
        growth = np.exp(rate * self.times)
        by_order = [
            np.maximum(growth, 1) * self.times**j / math.factorial(j) if j else growth
            for j in self.orders
        ]
        return (np.abs(self.mix).sum(axis=1) * np.transpose(by_order)).sum(axis=1)


@dataclass(frozen=True)
class Flow:
    """t^order f(tA) b is a component of w(t) = exp(t G x A) (b, 0), integrated `order` times."""

    generator: Host
    component: int
    order: int

    @classmethod
    def of(cls, f: Any) -> "Flow":
        if f in ("cos", "sin"):
            return cls(np.array([[0.0, -1.0], [1.0, 0.0]]), int(f == "sin"), 0)
        return cls(np.ones((1, 1)), 0, f.k)

    @property
    def width(self) -> int:
        """The number of vectors in w."""
        return len(self.generator)

    @property
    def at_zero(self) -> float:
        return (self.component == 0) / math.factorial(self.order)

    def whole(self, times: Host) -> TimeStep:
        """The outputs at these positive times, in one step. G is still to be scaled by its sign."""
        fractions = times / times.max()
        mix = np.zeros((len(times), self.width, 1))
        mix[:, self.component, 0] = fractions**-self.order
        return TimeStep(self.generator * times.max(), 0, (self.order,), fractions, mix)

    def is_changed(self, times: Host, now: float, then: float) -> Host:
        """Which outputs the step from `now` to `then` adds to."""
        return (times > now) & ((times <= then) | (self.order > 0))

    def part(self, times: Host, now: float, then: float) -> TimeStep:
        """What that step adds to the outputs at these times; and, as last outputs, w(then).

        To the k-fold integral up to t it adds the sum over j of (t - then)^(k - j) / (k - j)!
        times the j-fold integral of w over the step.
        """
        k, count, length = self.order, len(times), then - now
        fractions = np.append(np.minimum((times - now) / length, 1.0), np.ones(self.width))
        mix = np.zeros((len(fractions), self.width, k + 1))
        mix[count:, :, 0] = np.identity(self.width)
        beyond = np.maximum(times - then, 0) / times
        for j in range(min(1, k), k + 1):
            weight = beyond ** (k - j) / math.factorial(k - j) * (length / times) ** j
            mix[:count, self.component, j] = weight
        return TimeStep(self.generator * length, 0, tuple(range(k + 1)), fractions, mix)
