"""The checked problem, as the routes, the families and the restart loop receive it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._backends.operator import Operator
from .._krylov.schedule import Family
from .._krylov.stopping import Tolerance
from .._operators.matrix import Matrix
from .._operators.structure import Structure
from .._types import Array, Host
from .approximation import Approximation, Errors
from .methods import Method
from .progress import Progress


@dataclass
class Spectrum:
    """The least and the largest distance from the tip of f's cut of the eigenvalues met so far."""

    least: float = math.inf
    largest: float = 0.0

    def note(self, least: float, largest: float) -> None:
        self.least = min(self.least, least if least > 0 else math.inf)
        self.largest = max(self.largest, largest)


@dataclass(frozen=True)
class Problem:
    """f(t A) b for each t of `times`, and a nonzero b: one column, or a flattened block."""

    #: See `catalog.resolve`.
    f: Any
    family: Family
    times: Host
    tolerance: Tolerance
    method: Method
    seed: int
    progress: Progress
    #: Each use takes its own `A.fresh()`.
    A: Operator
    #: None if A is known only by its products.
    structure: Structure | None
    #: The user's, from which solves are made.
    matrix: Matrix
    b: Array = None
    b_norm: float = 0.0
    #: If A and b are balanced, or a block's columns normalised, the user's x is ours times these.
    scales: Array = None
    #: And this is added, if part of the result is known.
    offset: Array = None
    #: See `Route.careful`.
    is_orthonormal: bool = False
    #: Some outputs wait for later runs.
    is_partial: bool = False
    #: The user's x is the real part of ours, since only the shifts are complex.
    is_real_part: bool = False
    #: Only for a run of a gradient: where it notes the eigenvalues of t A, for the first t. Such a
    #: run saves no copy of its best outputs, which would double their memory for no use.
    met: Spectrum | None = None
    #: Asked before each cycle: whether solves would now cost less than going on.
    is_overtaken: Callable[[], bool] = bool

    @cached_property
    def is_local(self) -> bool:
        """Whether b has entries below rounding. If not, rounding excites each eigenvector."""
        space = self.A.space
        least = -space.largest_entries([-space.backend.xp.abs(self.b)])[0]
        return bool(least <= space.eps * self.b_norm)

    @cached_property
    def balancer(self) -> Structure | None:
        """The entries that tell how to balance A. The diagonal of M is near enough to M."""
        if self.matrix.has_mass and self.matrix.is_on_host:
            return self.matrix.pencil(self.A).lumped_structure
        return self.structure

    def zeros(self, extra: int = 0) -> Approximation:
        """Outputs to add to: a row for each t, and `extra` more."""
        count = len(self.times) + extra
        return Approximation(self.A.space.outputs(count), Errors.of(count), np.zeros(count))

    def outputs(self, rows: Array) -> Array:
        """The row of each t, in the user's units."""
        rows = rows[: len(self.times), :]
        rows = rows if self.scales is None else rows * self.scales
        rows = self.A.space.backend.xp.real(rows) if self.is_real_part else rows
        return rows if self.offset is None else rows + self.offset

    def report(self, rows: Array, dimension: int, error: float) -> None:
        """After each cycle. The callback may then have set `progress.is_stopped`."""
        self.progress.record(lambda: self.outputs(rows), dimension, error, self.is_partial)
