"""The places of a matrix's stored entries, where its gradient is wanted."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from .._types import Array


@dataclass(frozen=True)
class Pattern:
    """That of a dense matrix."""

    order: int

    #: Whether the norm of its values is that of the matrix on it.
    bounds_norm = True

    @cached_property
    def longest(self) -> float:
        """The most entries in any row or column."""
        return math.inf

    @property
    def size(self) -> int:
        return self.order**2

    def may_connect(self, b: Array, g: Array, steps: int) -> bool:
        """False if so many steps show that no path leads from an entry of b to one of g."""
        return True

    def matrix(self, xp: Any, values: Array) -> Any:
        return xp.reshape(values, (self.order, self.order))


@dataclass(frozen=True)
class SparsePattern(Pattern):
    #: Of each entry. No place occurs twice.
    rows: Array
    columns: Array
    count: Callable[[Array], Array]
    #: Makes the matrix with these values.
    build: Callable[[Array], Any]

    @cached_property
    def longest(self) -> float:
        counts = (self.count(indices) for indices in (self.rows, self.columns) if self.size)
        return max((int(each.max()) for each in counts), default=0)

    @property
    def size(self) -> int:
        return int(self.rows.shape[0])

    def may_connect(self, b: Array, g: Array, steps: int) -> bool:
        reached = b != 0
        targets = g != 0
        for _ in range(steps):
            if int((reached & targets).sum()):
                break
            before = int(reached.sum())
            reached[self.rows[reached[self.columns]]] = True
            if int(reached.sum()) == before:
                return False
        return True

    def matrix(self, xp: Any, values: Array) -> Any:
        return self.build(values)
