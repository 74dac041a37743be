"""Ritz values on or near the branch cut (-inf, 0], where A itself may have no eigenvalue."""

import numpy as np

from .._projection import Projection
from .._types import Host

# Angles from the cut: within the first a Ritz value is moved if it can be, and within the second
# no rule under the node limit resolves its pole.
_NEAR, _TOO_NEAR = 0.05, 2e-3


class Cut:
    """The cut of f in the variable z = direction * (eigenvalue) + shift."""

    def __init__(self, direction: complex, shift: float, only_zero: bool, explanation: str) -> None:
        self.direction = direction
        self.shift = shift
        self._only_zero = only_zero
        self.explanation = explanation

    def variable(self, values: Host) -> Host:
        return self.direction * values + self.shift

    def zero_radius(self, projection: Projection) -> float:
        """Below this, a value cannot be told from zero."""
        return 8 * projection.eps * (abs(self.direction) * projection.norm + abs(self.shift))

    def touches(self, z: Host, projection: Projection, angle: float = _TOO_NEAR) -> Host:
        zero = np.abs(z) <= self.zero_radius(projection)
        touching: Host = zero if self._only_zero else zero | (np.abs(z.imag) <= -angle * z.real)
        return touching

    def cleared(self, projection: Projection) -> Projection:
        """Reflect the Ritz values near the cut whose residuals show them to be spurious.

        Moving one by a distance d costs a factor d / (its residual) in the next residual.
        """
        for _ in range(3):
            near = self.touches(self.variable(projection.schur[2]), projection, _NEAR)
            if projection.invariant or not near.any():
                break
            values, _, residuals = projection.ritz_pairs
            z = self.variable(values)
            size = np.maximum(np.abs(z), self.zero_radius(projection))
            least = np.where(self.touches(z, projection), 1e-4, 0.1)
            movable = self.touches(z, projection, _NEAR) & (residuals > least * size)
            if not movable.any():
                break
            targets = (np.maximum(2 * size, 1e-2 * residuals) + 1j * z.imag)[movable]
            projection = projection.moved(movable, (targets - self.shift) / self.direction)
        return projection

    def is_hit(self, projection: Projection) -> bool:
        """Whether a Ritz value on the cut is accurate enough to point at an eigenvalue."""
        z = self.variable(projection.schur[2])
        tiny = 100 * self.zero_radius(projection)
        if not (self.touches(z, projection) | (np.abs(z) < tiny)).any():
            return False
        values, _, residuals = projection.ritz_pairs
        z = self.variable(values)
        on_cut = self.touches(z, projection) & (residuals < 0.3 * np.abs(z))
        return bool(np.any(on_cut | (np.abs(z) < tiny)))
