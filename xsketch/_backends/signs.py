"""The entries of the sparse sign sketch, as an integer hash of (seed, column).

A hash needs no generator state, so one seed gives the same sketch on every device and under any
split of the columns over ranks.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from .._types import Array

_MASK = 0xFFFFFFFF


@dataclass(frozen=True)
class SignPattern:
    """Columns `first` to `first + columns` of a sketch, `nonzeros` distinct rows in each."""

    rows: int
    columns: int
    seed: int
    nonzeros: int
    first: int = 0

    @property
    def magnitude(self) -> float:
        return float(self.nonzeros**-0.5)

    def codes(self, xp: Any, device: Any, block: int) -> Iterator[Array]:
        """Yield 2 * row + (1 if negative), shaped (columns, nonzeros), `block` columns a time."""
        for lo in range(0, max(self.columns, 1), block):
            hi = min(lo + block, self.columns)
            column = xp.arange(self.first + lo, self.first + hi, dtype=xp.int64, device=device)
            key = _mix(_mix((column & _MASK) ^ (self.seed & _MASK)) ^ (column >> 32))
            key = key ^ (self.seed >> 32)
            chosen: list[Array] = []
            codes = []
            # Floyd's sampling: draw from 0..top, and take top itself on a repeat.
            for top in range(self.rows - self.nonzeros, self.rows):
                bits = _mix((key + top * 0x9E3779B9) & _MASK)
                row = ((bits >> 1) * (top + 1)) >> 31
                repeat = row < 0
                for earlier in chosen:
                    repeat = repeat | (row == earlier)
                chosen.append(xp.where(repeat, xp.full_like(row, top), row))
                codes.append(2 * chosen[-1] + (bits & 1))
            yield xp.stack(codes, axis=1)


def draw_seed(generator: Any) -> int:
    return int(generator.integers(2**63))


def _mix(x: Array) -> Array:
    """A bijection of 32-bit integers. Multipliers below 2**31 keep the products within int64."""
    x = ((x ^ (x >> 16)) * 0x21F0AAAD) & _MASK
    x = ((x ^ (x >> 15)) * 0x735A2D97) & _MASK
    return x ^ (x >> 15)
