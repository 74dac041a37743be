"""A piecewise polynomial function of time on [0, 1], and the rounding errors made along it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._types import Host


@dataclass(frozen=True)
class Panels:
    #: Panel i has width 2 ** -levels[i].
    levels: Host
    #: Legendre coefficients, shaped (panels, components * p, columns).
    coefficients: Host
    #: The size of the errors injected so far around each edge, shaped (edges, columns).
    noise: Host

    @cached_property
    def widths(self) -> Host:
        return 2.0**-self.levels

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
        noise = np.insert(self.noise, np.flatnonzero(which) + 1, 0, axis=0)
        return Panels(np.repeat(self.levels + which, copies), coefficients, noise)
