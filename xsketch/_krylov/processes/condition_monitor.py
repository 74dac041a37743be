"""The condition monitor of the paper's Algorithm 4: cond(S B), updated as columns arrive."""

import numpy as np

from ... import _small
from ..._types import Host

# Enough for the norm to within a few per cent; near the limit the SVD decides.
_POWER_STEPS = 4


class ConditionMonitor:
    """Keeps P = Q R and R^-1. A block of k new columns costs O(s m k)."""

    def __init__(self, sketch_size: int) -> None:
        self._orthonormal: Host = np.zeros((sketch_size, 0))
        self.factor: Host = np.zeros((0, 0))
        self._inverse: Host = np.zeros((0, 0))

    def append(self, columns: Host, limit: float) -> float:
        """Add columns to P and return its 2-norm condition number: exactly, if near the limit."""
        if not np.isfinite(columns).all():
            return np.inf
        known = self._orthonormal
        above = known.conj().T @ columns
        block, corner = np.linalg.qr(columns - known @ above)
        # A second round restores orthogonality where the first one cancelled.
        again = known.conj().T @ block
        block, second = np.linalg.qr(block - known @ again)
        above = above + again @ corner
        corner = second @ corner
        below = np.zeros(above.shape[::-1])
        inverse = _small.triangular_inverse(corner)
        self._orthonormal = np.hstack([known, block])
        self.factor = np.block([[self.factor, above], [below, corner]])
        self._inverse = np.block(
            [[self._inverse, -self._inverse @ above @ inverse], [below, inverse]]
        )
        condition = _spectral_norm(self.factor) * _spectral_norm(self._inverse)
        if limit / 2 < condition <= limit:  # power steps approach it from below
            return float(np.linalg.cond(self.factor))
        return condition if np.isfinite(condition) else np.inf


def _spectral_norm(matrix: Host) -> float:
    """A few power steps from the largest column."""
    x = matrix[:, np.argmax(np.abs(matrix).max(axis=0))]
    for _ in range(_POWER_STEPS):
        x = matrix @ ((x / np.linalg.norm(x)).conj() @ matrix).conj()
    return float(np.sqrt(np.linalg.norm(x)))
