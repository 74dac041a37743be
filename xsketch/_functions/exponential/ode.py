"""exp, cos, sin and the phi functions as one kind of problem, and what a time step adds to each."""

import math
from dataclasses import dataclass

import numpy as np

from ..._problem.approximation import Approximation
from ..._problem.problem import Problem
from ..._types import Host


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
class LinearODE:
    """t^order f(tA) b is a component of w(t) = exp(t G x A) (b, 0), integrated `order` times."""

    #: The number of vectors in w: 1 for G = 1, and 2 for the quarter turn of cos and sin.
    width: int = 1
    component: int = 0
    order: int = 0

    @property
    def is_wave(self) -> bool:
        return self.width == 2

    @property
    def generator(self) -> Host:
        return np.array([[0.0, -1.0], [1.0, 0.0]]) if self.is_wave else np.ones((1, 1))

    @property
    def turns(self) -> list[complex]:
        """The eigenvalues of G."""
        return [1j, -1j] if self.is_wave else [1.0]

    def initial(self, problem: Problem, has_state: bool) -> Approximation:
        """Outputs with f(0) b in the rows of t = 0, and further rows for w if it is needed."""
        x = problem.zeros(self.width * has_state)
        at_zero = 1 / math.factorial(self.order)
        for i in np.flatnonzero((problem.times == 0) & (self.component == 0)).tolist():
            x.outputs[i, :] = at_zero * problem.b
            x.norms[i] = at_zero * problem.b_norm
        return x

    def taylor_weights(self, times: Host, degree: int) -> Host:
        """The coefficients of z^n / n! in f(t z), in a row for each t."""
        n = np.arange(degree + 1)
        weights: Host = times[:, None] ** n
        for j in range(1, self.order + 1):
            weights = weights / (n + j)
        if self.width > 1:  # G^n e_1 turns by a quarter with each n
            weights = weights * np.array([1, 0, -1, 0])[(n - self.component) % 4]
        return weights

    def whole(self, times: Host) -> TimeStep:
        """The outputs at these positive times, in one step. G is still to be scaled by its sign."""
        fractions = times / times.max()
        mix = np.zeros((len(times), self.width, 1))
        mix[:, self.component, 0] = fractions**-self.order
        return TimeStep(self.generator * times.max(), 0, (self.order,), fractions, mix)

    def part(self, lengths: Host, outputs: Host, now: float, then: float) -> tuple[TimeStep, Host]:
        """The step from `now` to `then`; and the rows that it adds to, those of w(then) last.

        `lengths` holds each output's |t|, and `outputs` the outputs in this direction.
        To the k-fold integral up to t it adds the sum over j of (t - then)^(k - j) / (k - j)!
        times the j-fold integral of w over the step.
        """
        outputs = outputs[
            (lengths[outputs] > now) & ((lengths[outputs] <= then) | (self.order > 0))
        ]
        times = lengths[outputs]
        k = self.order
        count = len(outputs)
        length = then - now
        fractions = np.append(np.minimum((times - now) / length, 1.0), np.ones(self.width))
        mix = np.zeros((len(fractions), self.width, k + 1))
        mix[count:, :, 0] = np.identity(self.width)
        beyond = np.maximum(times - then, 0) / times
        for j in range(min(1, k), k + 1):
            weight = beyond ** (k - j) / math.factorial(k - j) * (length / times) ** j
            mix[:count, self.component, j] = weight
        step = TimeStep(self.generator * length, 0, tuple(range(k + 1)), fractions, mix)
        return step, np.append(outputs, len(lengths) + np.arange(self.width))
