"""A piecewise polynomial function of time on [0, 1], and the rounding errors made along it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from ..._types import Host
from .ode import TimeStep
from .propagator import Propagator, Tables

# The first panel spans 2 to this power times 1 / |H|, which its polynomial resolves.
_FIRST_SPAN = 3
# Over a panel, t^k rises by at most e to this power.
_RISE = 3
# That holds from t = k / this on.
_PEAK_REACH = 1000
# The rounding of a fitted power, for each degree.
_FIT_ROUNDING = 2.0**-51


@dataclass(frozen=True)
class Panels:
    #: Panel i has width 2 ** -levels[i].
    levels: Host
    #: Legendre coefficients, shaped (panels, components * p, columns).
    coefficients: Host
    #: The size of the errors injected so far around each edge, shaped (edges, columns).
    backward_error: Host

    @classmethod
    def first(cls, step: TimeStep, table: Tables, base: int, dtype: DTypeLike) -> "Panels":
        """Panels graded towards 0, holding the first psi. `base` is `Propagator.base`."""
        finest = max(base - _FIRST_SPAN, 0)
        if max(step.orders):  # an early output is divided by a power of its time
            finest = max(finest, -math.frexp(step.times.min())[1] + 1)
        octaves = np.append(finest, np.arange(finest, 0, -1))
        k = max(*step.orders, 1)
        # Coefficients round with a panel's largest value, and t^k rises steeply. So the octaves in
        # which t^k exp((1 - t) z) may peak, at t = k / z, are cut into pieces.
        cuts = max(math.ceil(math.log2(k / _RISE)), 0) * (k * 2.0**octaves < _PEAK_REACH)
        levels = np.repeat(octaves + cuts, 2**cuts)
        shape = (len(levels), len(step.generator), len(table.nodes), len(step.orders))
        coefficients = np.zeros(shape, dtype)
        widths = 2.0 ** -levels[:, None]
        t = widths * table.nodes + (widths.cumsum(axis=0) - widths)
        backward_error = np.zeros((len(levels) + 1, len(step.orders)))
        for column, j in enumerate(step.orders):
            if j:
                psi = t ** (j - 1) / math.factorial(j - 1)
                coefficients[:, 0, :j, column] = (psi * table.weights) @ table.values[:, :j]
                backward_error[:-1, column] = _FIT_ROUNDING * (j - 1) * widths[:, 0] * psi[:, -1]
        return cls(levels, coefficients.reshape(len(levels), -1, len(step.orders)), backward_error)

    @cached_property
    def widths(self) -> Host:
        return 2.0**-self.levels

    @cached_property
    def reaches(self) -> Host:
        """The time that belongs to each edge: half of the panels beside it."""
        widths = np.concatenate(([0.0], self.widths, [0.0]))
        return np.add(widths[:-1], widths[1:]) / 2

    @cached_property
    def edges(self) -> Host:
        return np.concatenate(([0.0], self.widths.cumsum()))

    def split(self, which: Host, halves: Host) -> "Panels":
        """Halve some panels; `halves` maps coefficients to those on the left and the right."""
        copies = 1 + which
        left = (np.cumsum(copies) - copies)[which]
        coefficients = np.repeat(self.coefficients, copies, axis=0)
        coefficients[left] = halves[0] @ self.coefficients[which]
        coefficients[left + 1] = halves[1] @ self.coefficients[which]
        backward_error = np.insert(self.backward_error, np.flatnonzero(which) + 1, 0, axis=0)
        return Panels(np.repeat(self.levels + which, copies), coefficients, backward_error)

    def propagate(self, propagator: Propagator, initial: Host) -> tuple[Host, Host]:
        """With this function as the input: y at the edges, and the output's coefficients."""
        n = propagator.order
        (count, p, columns) = self.coefficients.shape
        # Row i holds y at edge i and the input on panel i; row i of `results`, what they give.
        states = np.empty((count + 1, n + p, columns), initial.dtype)
        results = np.empty((count, n + p, columns), initial.dtype)
        states[0, :n] = initial.reshape(n, -1)
        states[:-1, n:] = self.coefficients
        for i, level in enumerate(self.levels.tolist()):
            states[i + 1, :n] = propagator.map(level).dot(states[i], results[i])[:n]
        return states[:, :n], results[:, n:]

    def states_at(self, times: Host, propagator: Propagator, states: Host) -> Host:
        """y at any times, from y at the edges."""
        edge = self.edges.searchsorted(times, "right") - 1
        solutions = states[edge]
        interior = times > self.edges[edge]
        if np.count_nonzero(interior):
            i = edge[interior]
            left = np.concatenate((states[i], self.coefficients[i]), axis=1)
            positions = (times[interior] - self.edges[i]) / self.widths[i]
            solutions[interior] = propagator.inside(left, self.levels[i], positions)
        return solutions
