"""Ritz values on or near the branch cut (-inf, 0], where A itself may have no eigenvalue."""

from dataclasses import dataclass

import numpy as np

from ... import _small
from ..._failure import Cause, Failure
from ..._krylov.projection import Projection
from ..._krylov.rank_one import move_ritz_values
from ..._operators.enclosure import Enclosure
from ..._types import Host

# Within this angle from the cut, a Ritz value is moved if it can be.
_NEAR = 0.05
# Within this one, no rule under the node limit resolves its pole.
_TOO_NEAR = 2e-3
# A value within this many roundings of |A| cannot be told from zero.
ZERO_ROUNDINGS = 8
# Rounding moves an ill-conditioned zero further: by eps to the minus this times more.
_DOUBT = 0.125
# Only from eps to the minus this beyond that on is a value on the cut plainly no zero.
_PLAINLY = 0.25
# A Ritz value near the cut is spurious if its residual is this share of it.
_SPURIOUS_NEAR = 0.1
# On the cut, where it cannot stay, this share suffices.
_SPURIOUS_ON = 1e-4
# It is taken for an eigenvalue if the residual is below this share.
_ACCURATE = 0.3
# It is moved at least this share of its residual from zero.
_LEAST_MOVE = 1e-2
# In at most this many rounds, since rounding may leave one behind.
_ROUNDS = 3


def distances_from_cut(z: Host, radii: Host) -> Host:
    """Those of the discs around z; 0 where one touches it."""
    return np.maximum(np.where(z.real > 0, np.abs(z), np.abs(z.imag)) - radii, 0.0)


@dataclass(frozen=True)
class Cut:
    """The cut of f in the variable z = direction * (eigenvalue) + shift."""

    direction: complex
    #: The failure for an eigenvalue on it.
    cause: Cause
    shift: float = 0.0
    #: f has a pole at zero and no cut.
    only_zero: bool = False

    def variable(self, values: Host) -> Host:
        return self.direction * values + self.shift

    def values(self, z: Host) -> Host:
        """The inverse of `variable`."""
        return (z - self.shift) / self.direction

    def poles(self, z: Host) -> Host:
        """What the nodes' shifts are added to."""
        return z

    def _ritz_pairs(self, projection: Projection) -> tuple[Host, Host]:
        """The Ritz values and their residuals, in the variable z."""
        values, _, residuals = projection.ritz_pairs
        return self.variable(values), residuals

    def clearance(self, enclosure: Enclosure | None, projection: Projection) -> float:
        """A lower bound on the real part of every eigenvalue, or 0 if rounding swamps it."""
        least = self.least_real_part(enclosure)
        return least if least > self.doubt_radius(projection) else 0.0

    def least_real_part(self, enclosure: Enclosure | None) -> float:
        if enclosure is None:
            return -np.inf
        sides = (1, -1) if self.only_zero else (1,)
        return max(enclosure.least_real_part(side * self.direction) for side in sides) + self.shift

    def zero_radius(self, projection: Projection) -> float:
        """Below this, a value cannot be told from zero."""
        size = abs(self.direction) * projection.norm + abs(self.shift)
        return ZERO_ROUNDINGS * projection.eps * size

    def _touches(self, z: Host, projection: Projection, angle: float = _TOO_NEAR) -> Host:
        zero = np.abs(z) <= self.zero_radius(projection)
        return zero if self.only_zero else zero | (np.abs(z.imag) <= -angle * z.real)

    def doubt_radius(self, projection: Projection) -> float:
        """Below this, a value is likely to be a zero that rounding has moved."""
        return float(self.zero_radius(projection) * projection.eps**-_DOUBT)

    def checked(self, z: Host, projection: Projection, allows_zero: bool) -> Host:
        """The Ritz values, if f is defined at them. Those of a null space are set just above 0."""
        radius = self.zero_radius(projection)
        if _small.least(z.real) > radius:
            return z
        # If A maps A b itself to zero, that is a Jordan block and no null space.
        if allows_zero and radius:
            z = np.where(np.abs(z) <= radius, 2 * radius, z)
        if self._touches(z, projection).any():
            raise Failure(self.cause)
        return z

    def cleared(self, projection: Projection) -> Projection:
        """Reflect the Ritz values near the cut whose residuals show them to be spurious.

        Moving one by a distance d costs a factor d / (its residual) in the next residual.
        """
        for _ in range(_ROUNDS):
            z = self.variable(projection.schur[2])
            is_far = _small.least(z.real) > self.doubt_radius(projection)  # as in most cycles
            if is_far or projection.invariant:
                break
            if not (self.only_zero or self._touches(z, projection, _NEAR).any()):
                break
            z, residuals = self._ritz_pairs(projection)
            size = np.maximum(np.abs(z), self.zero_radius(projection))
            least = np.where(self._touches(z, projection), _SPURIOUS_ON, _SPURIOUS_NEAR)
            movable = self._touches(z, projection, _NEAR) & (residuals > least * size)
            if self.only_zero:  # within an indefinite spectrum, one may come near it by chance
                movable |= 2 * size < _LEAST_MOVE * residuals
            if not movable.any():
                break
            targets = (np.maximum(2 * size, _LEAST_MOVE * residuals) + 1j * z.imag)[movable]
            projection = move_ritz_values(projection, movable, self.values(targets))
        return projection

    def is_hit(
        self, projection: Projection, smallest: float | None, residual: float, start_error: float
    ) -> bool:
        """Whether there are signs of an eigenvalue on the cut.

        `smallest` is the least modulus of a Ritz value so far, or None if zero is no trouble.
        `residual` is how much of the run's first vector this cycle starts from, and `start_error`
        how much of that vector may be rounding error.
        """
        if projection.invariant and self._is_defective_at_zero(projection, residual, start_error):
            return True
        z = self.variable(projection.schur[2])
        tiny = self.doubt_radius(projection)
        if smallest is not None and (smallest < tiny or self._has_null_vector(projection, z, tiny)):
            return True
        if _small.least(z.real) > 0 or not self._touches(z, projection).any():
            return False
        z, residuals = self._ritz_pairs(projection)
        accurate = (residuals < _ACCURATE * abs(z)) & (abs(z) > tiny / projection.eps**_PLAINLY)
        return bool((self._touches(z, projection) & accurate).any())

    def _has_null_vector(self, projection: Projection, z: Host, radius: float) -> bool:
        """An odd cycle on a bipartite graph also has a zero Ritz value, with a large residual."""
        if not _small.least(np.abs(z)) < radius:
            return False
        z, residuals = self._ritz_pairs(projection)
        return bool(((np.abs(z) < radius) & (residuals <= _SPURIOUS_NEAR * projection.norm)).any())

    def _is_defective_at_zero(
        self, projection: Projection, residual: float, start_error: float
    ) -> bool:
        """Whether the start vector is outside the range of a singular H.

        Rounding scatters the eigenvalues of a Jordan block widely, but not its singular values.
        """
        matrix = self.direction * projection.matrix + self.shift * np.identity(projection.dimension)
        left, values, _ = np.linalg.svd(matrix)
        outside = left[:, values <= self.zero_radius(projection)].conj().T @ projection.start
        return bool(residual * np.linalg.norm(outside) > max(projection.eps**_PLAINLY, start_error))
