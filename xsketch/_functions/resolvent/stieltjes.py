"""A Stieltjes function (5.1), with a density that the user gives."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._failure import Cause
from ..._types import Host
from ..bundle import rays
from ..derivatives import FrechetTerm, Kernel, Multiple, ShiftIntegral
from .cut import Cut
from .integral import ResolventIntegral
from .integrands import Part
from .quadrature import Density

# start + distance tells the distance to 7 digits where that is this share of start.
_RESOLUTION = 2.0**-30
# Nearer, the density is continued as a power, if the rule comes within this factor of there.
_APPROACH = 2**10
# Beyond this |log s|, a formula may overflow although its value is negligible.
_FAR_OUT = 100


@dataclass(frozen=True)
class StieltjesFunction(ResolventIntegral):
    density: Callable[[Any], Any] = field(repr=False)
    start: float = field(default=0.0, repr=False)

    @property
    def is_defined_at_zero(self) -> bool:
        return self.start > 0

    def parts(self, times: Host, scale: float) -> Iterator[Part]:
        # f(0 A) is f(1 * (0 A)), which the direction 0 gives.
        stretches = np.where(times == 0, 1, np.abs(times * scale))
        for direction, outputs in (rays(times * scale) | {0: np.flatnonzero(times == 0)}).items():
            # The cut starts at -start / |t|, so then each t has its own shifts.
            for group in outputs[:, None] if self.start or not len(outputs) else [outputs]:
                cut = Cut(direction, Cause.BELOW_START, shift=self.start / stretches[group[0]])
                yield self._density(stretches[group]), cut, group

    def time_derivatives(self, t: complex) -> Iterator[list[Multiple]]:
        yield [Multiple(1.0, StieltjesSlope(self.density, self.start), has_product=True)]

    def frechet_terms(self, t: complex) -> list[FrechetTerm]:
        return [ShiftIntegral(-t, Kernel(1.0, stieltjes=self), t)]

    def _density(self, stretches: Host) -> Density:
        return UserDensity(self.density, self.start, stretches)


class UserDensity(Density):
    """With s = start + c u for a stretch c: f(c z) = integral of g(s) / (z + start / c + u) du."""

    # Nothing is known of the tails, so they are followed as far as floating point reaches.
    tails = (0.1, 0.1)
    least_level = 2
    is_unknown = True

    def __init__(self, density: Callable[[Any], Any], start: float, stretches: Host) -> None:
        self._density = density
        self._start = start
        self._stretches = stretches[:, None]
        # A density's own features are most likely near s = 1 or s = start.
        self.landmarks = (
            min(1, abs(start) or 1) / stretches.max(),
            max(1, abs(start)) / stretches.min(),
        )

    def weights(self, log_s: Host, log_scale: Host) -> Host:
        distance = self._stretches * np.exp(np.clip(log_s, -600, 600))
        nearest = max(abs(self._start) * _RESOLUTION, 1e-290)
        s = self._start + np.clip(distance, nearest, 1e290)
        values = self._evaluate(s)
        if (distance < _APPROACH * nearest).any():
            values = self._towards_start(values, s - self._start, distance, nearest)
        values = np.where(np.isfinite(values) | (np.abs(np.log(distance)) < _FAR_OUT), values, 0)
        if not np.isfinite(values).all():
            raise ValueError(f"density({s[~np.isfinite(values)][0]:g}) is not finite.")
        return values * np.exp(np.minimum(log_s - log_scale, 0))

    def _towards_start(self, values: Host, seen: Host, distance: Host, nearest: float) -> Host:
        """Continue the density as a power of the distance, where s cannot resolve that."""
        probes = self._start + nearest * np.array([1.0, 2.0])
        near, far = np.abs(self._evaluate(probes))
        spacing = (probes[1] - self._start) / (probes[0] - self._start)
        exponent = np.log(far / near) / np.log(spacing)
        corrected: Host = values * (distance / seen) ** (exponent if np.isfinite(exponent) else 0)
        return np.where(distance < nearest / _RESOLUTION, corrected, values)

    def _evaluate(self, s: Host) -> Host:
        try:
            values = np.broadcast_to(self._density(s.ravel()), s.size)
        except (TypeError, ValueError):  # written for one float at a time
            values = np.array([self._evaluate_one(float(point)) for point in s.ravel()])
        return values.reshape(s.shape)

    def _evaluate_one(self, s: float) -> Any:
        try:
            return self._density(s)
        except ArithmeticError:
            return math.nan


@dataclass(frozen=True)
class StieltjesSlope(StieltjesFunction):
    """The derivative of a Stieltjes function."""

    def _density(self, stretches: Host) -> Density:
        return _SlopeDensity(self.density, self.start, stretches)


class _SlopeDensity(UserDensity):
    order = 1

    def weights(self, log_s: Host, log_scale: Host) -> Host:
        return -super().weights(log_s, log_scale) * np.exp(-log_scale) / self._stretches
