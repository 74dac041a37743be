"""The principal logarithm."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._types import Host
from ..bundle import rays
from ..names import NAMES
from .cut import ON_CUT, Cut
from .integral import Part, ResolventIntegral
from .quadrature import Density


@dataclass(frozen=True)
class Logarithm(ResolventIntegral):
    def parts(self, times: Host, unit: float) -> Iterator[Part]:
        for direction, rows in rays(times * unit).items():
            yield LogDensity(np.abs(times[rows] * unit)), Cut(direction, ON_CUT), rows


class LogDensity(Density):
    """log(scale * z) = log(scale * c) + integral of 1 / (c + s) - 1 / (z + s), for any c > 0."""

    def __init__(self, scales: Host) -> None:
        self._log_scales = np.log(scales)

    def weights(self, log_s: Host, log_unit: Host) -> Host:
        return np.tile(-np.exp(log_s - log_unit), (len(self._log_scales), 1))

    def first_update(
        self, matrix: Host, start: Host, solutions: Host, weights: Host, s: Host
    ) -> tuple[Host, Host, Host | float]:
        # The integrand is (z - c) / ((c + s) (z + s)), which does not cancel at large s.
        c = float(np.exp(np.linalg.slogdet(matrix)[1] / len(matrix)))
        constant = np.outer(start, self._log_scales + math.log(c))
        return matrix @ solutions - c * solutions, -weights / (c + s), constant


NAMES["log"] = Logarithm()
