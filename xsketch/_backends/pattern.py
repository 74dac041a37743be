"""The places of a matrix's stored entries, where its gradient is wanted."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

from .._types import Array, Host


class Sampler(Protocol):
    """What a pattern needs of a `Backend`."""

    xp: Any

    def upload(self, small: Host) -> Array: ...

    def flattened(self, block: Array) -> Array: ...

    def sampled(
        self, left: Array, weights: Host, right: Array, rows: Array, columns: Array
    ) -> Array: ...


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

    def sample(self, backend: Sampler, left: Array, weights: Host, right: Array) -> Array:
        """The entries of left.T @ diag(weights) @ right, as one vector."""
        return backend.flattened((left.T * backend.upload(weights)) @ right)

    def entries(self, backend: Sampler, matrix: Array) -> Array:
        """Those of a dense matrix, as one vector."""
        return backend.flattened(matrix)

    def may_connect(self, b: Array, g: Array, steps: int) -> bool:
        """False if so many steps show that no path leads from an entry of b to one of g."""
        return True

    def matrix(self, backend: Sampler, values: Array) -> Any:
        return backend.xp.reshape(values, (self.order, self.order))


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

    def sample(self, backend: Sampler, left: Array, weights: Host, right: Array) -> Array:
        return backend.sampled(left, weights, right, self.rows, self.columns)

    def entries(self, backend: Sampler, matrix: Array) -> Array:
        return matrix[self.rows, self.columns]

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

    def matrix(self, backend: Sampler, values: Array) -> Any:
        return self.build(values)
