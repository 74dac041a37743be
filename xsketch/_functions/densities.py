"""Functions of the form f(z) = integral of g(s) / (z + s) ** (order + 1) ds."""

import abc
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._types import Host


class Density(abc.ABC):
    """g for the outputs f(scale * z), one for each scale."""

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
    def weights(self, log_s: Host, log_unit: Host) -> Host:
        """s g(s) / unit ** (order + 1), one row for each output."""

    def first_update(
        self, matrix: Host, start: Host, solutions: Host, weights: Host, s: Host
    ) -> tuple[Host, Host, Host | float]:
        """(solutions, weights, constant) for the first cycle, where the residual does not decay."""
        return solutions, weights, 0.0


class PowerDensity(Density):
    """factor * z ** -a for a > 0, from z ** -a = integral of s ** (q - a) / (z + s) ** (q + 1) / B.

    Here q = floor(a) and B is the beta function B(q + 1 - a, a).
    """

    def __init__(self, a: float, factors: Host) -> None:
        self._a = a
        self._factors = factors[:, None]
        self.is_pole = a == math.floor(a)
        self.order = math.ceil(a) - 1
        self.tails = (self.order + 1 - a, a) if not self.is_pole else self.tails

    def weights(self, log_s: Host, log_unit: Host) -> Host:
        logarithm = -self._a * log_unit
        if not self.is_pole:  # grouped so that neither tail cancels
            rise = self.order + 1 - self._a
            log_beta = math.lgamma(rise) + math.lgamma(self._a) - math.lgamma(self.order + 1)
            logarithm += rise * (log_s - log_unit) - log_beta
        return self._factors * np.exp(logarithm)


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


class UserDensity(Density):
    """With s = start + scale u: f(scale z) = integral of g(s) / (z + start / scale + u) du."""

    # Nothing is known of the tails, so they are followed as far as floating point reaches.
    tails = (0.1, 0.1)
    least_level = 2
    is_unknown = True

    def __init__(self, density: Callable[[Any], Any], start: float, scales: Host) -> None:
        self._density = density
        self._start = start
        self._scales = scales[:, None]
        # A density's own features are most likely near s = 1 or s = start.
        self.landmarks = (
            min(1, abs(start) or 1) / scales.max(),
            max(1, abs(start)) / scales.min(),
        )

    def weights(self, log_s: Host, log_unit: Host) -> Host:
        distance = self._scales * np.exp(np.clip(log_s, -600, 600))
        # Nearer to start than this, start + distance no longer tells the distance.
        nearest = max(abs(self._start) * 2.0**-30, 1e-290)
        s = self._start + np.clip(distance, nearest, 1e290)
        values = self._evaluate(s)
        if (distance < 2**10 * nearest).any():
            values = self._towards_start(values, s - self._start, distance, nearest)
        # Far out, a formula may overflow although its value is negligible.
        values = np.where(np.isfinite(values) | (np.abs(np.log(distance)) < 100), values, 0)
        if not np.isfinite(values).all():
            raise ValueError(f"density({s[~np.isfinite(values)][0]:g}) is not finite.")
        return values * np.exp(np.minimum(log_s - log_unit, 0))

    def _towards_start(self, values: Host, seen: Host, distance: Host, nearest: float) -> Host:
        """Continue the density as a power of the distance, where s cannot resolve that."""
        probes = self._start + nearest * np.array([1.0, 2.0])
        near, far = np.abs(self._evaluate(probes))
        spacing = (probes[1] - self._start) / (probes[0] - self._start)
        exponent = np.log(far / near) / np.log(spacing)
        corrected: Host = values * (distance / seen) ** (exponent if np.isfinite(exponent) else 0)
        return np.where(distance < 2**30 * nearest, corrected, values)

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
