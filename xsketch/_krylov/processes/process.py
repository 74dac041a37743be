"""What all Krylov processes share: the rows of the basis and the Hessenberg matrix."""

import abc
from dataclasses import dataclass

import numpy as np

from ..._backends.coefficients import Column
from ..._backends.operator import Operator
from ..._backends.space import Space
from ..._types import Array, Host

#: (c, d, r) for each step of the Newton process: r b[j + 1] = (A - c) b[j] - d b[j - 1].
Recurrence = tuple[tuple[complex, complex, float], ...]


@dataclass(frozen=True)
class CyclePlan:
    """How to run one cycle."""

    process: type["Process"]
    #: New steps; for the truncated process, their upper bound.
    steps: int
    #: The residual is made orthogonal to A B rather than to B.
    harmonic: bool = False
    #: Rows that make the basis worse conditioned than this are dropped.
    usable_condition: float = np.inf
    #: The truncated process stops at the first check that finds the basis worse than this.
    max_condition: float = np.inf
    #: Kept vectors to make room for, so that a later cycle need not move the basis.
    keep: int = 0
    sketch_size: int = 0
    truncation: int = 0
    check_every: int = 5
    #: The truncated process's rank-1 update uses the sketch, not exact inner products.
    sketched_update: bool = False
    recurrence: Recurrence = ()
    #: If A and the basis are to be in single precision: their unit roundoff. Otherwise 0.
    relaxed_eps: float = 0.0


@dataclass(frozen=True)
class Measurement:
    """A B[:m] = B[:m + 1] H, with the inner products of the rows B in one of two forms."""

    hessenberg: Host
    #: The Gram matrix of B, or of B R^-1 if `factor` is there too.
    gram: Host | None = None
    #: R, upper triangular, from the QR factorisation of the sketch of B.
    factor: Host | None = None
    #: The process can go no further in this cycle.
    exhausted: bool = False

    def cut(self, m: int) -> "Measurement":
        """As it was after m steps."""
        gram, factor = (x if x is None else x[: m + 1, : m + 1] for x in (self.gram, self.factor))
        return Measurement(self.hessenberg[: m + 1, :m], gram, factor)


def gram_resolution(eps: float) -> float:
    """The worst condition number of a basis that its Gram matrix still describes.

    The Gram matrix squares it, and its least eigenvalue should keep three digits.
    """
    return float(0.03 / eps**0.5)


def sketch_resolution(eps: float) -> float:
    """The same for the QR factors of its sketch, which do not square it."""
    return 1e-3 / eps


class Basis:
    """The long vectors of a cycle, one in each row."""

    def __init__(self, space: Space, start: Array, norm: float, remedy: str = "") -> None:
        self._space = space
        self._remedy = remedy
        self.vectors = space.allocate(1, remedy)
        self.vectors[0, :] = start
        space.normalise(self.vectors, 0, norm)

    def convert(self, space: Space, live: int) -> None:
        """To the precision of another space, keeping the first `live` rows and the room."""
        count = self.vectors.shape[0]
        self._space = space
        self.vectors = space.backend.copy(self.vectors[:live, :])
        self.reserve(count, live)

    def reserve(self, count: int, live: int) -> None:
        """Make room for `count` rows, keeping the first `live`."""
        if count <= self.vectors.shape[0]:
            return
        saved = self.vectors[:live, :]
        if 2 * live <= self.vectors.shape[0]:  # a copy of a few lets the old rows go first
            saved = self.vectors = self._space.backend.copy(saved)
        self.vectors = self._space.allocate(count, self._remedy)
        self.vectors[:live, :] = saved


class Process(abc.ABC):
    """Extends a decomposition A B[:j] = B[:j + 1] H, step by step, without reading the device.

    A new process writes `extend`. Each step puts a product into the next row by `operator.step`,
    and ends with `_finish_step`, unless H is known in advance. The rows need be neither orthogonal
    nor normalised.
    """

    #: It finds its own length, up to `CyclePlan.steps`, and grows the basis as it goes.
    is_adaptive = False
    #: No limit on the condition number is lower, or it would cut cycles to a step or two.
    least_usable_condition = 30.0

    def __init__(self, operator: Operator, basis: Basis, seed: int) -> None:
        self.operator = operator
        self.space = operator.space
        self.backend = operator.space.backend
        self.xp = self.backend.xp
        self.basis = basis
        self.seed = seed
        self.dimension = 0

    def begin(self, plan: CyclePlan, leading: Host) -> None:
        """Start a cycle from k + 1 rows, with A B[:k] = B[:k + 1] leading."""
        self.plan = plan
        self.kept = self.dimension = leading.shape[1]
        self._hessenberg = leading
        # New columns of H wait on the device, each with the number of its first row.
        self._waiting: list[tuple[int, Array]] = []
        self.is_repaired = False

    @abc.abstractmethod
    def extend(self, dimension: int) -> None:
        """Take steps up to this dimension, after `basis.reserve` has made room for them."""

    def measure(self) -> Measurement:
        """Bring the small matrices to the host."""
        return self._measure_exactly() if self.is_repaired else self._measure()

    def repair(self, c: Host) -> None:
        """End the cycle at row j = len(c), which seemed to be c @ B[:j], and look at the rest.

        The remainder is formed on the long vector: a Gram matrix cannot resolve it, and a sketch
        may have missed it.
        """
        j = self.dimension = len(c)
        rows = self.basis.vectors
        hessenberg = self._hessenberg[: j + 1, :j].copy()
        self.backend.eliminate(rows, 0, j, *map(self.backend.upload, (c, np.ones(()))))
        norm = self.space.norm(rows[j, :])
        if norm > 0:
            self.space.normalise(rows, j, norm)
        hessenberg[:, -1] += hessenberg[j, -1] * np.append(c, 0)
        hessenberg[j, -1] *= norm
        self._hessenberg = hessenberg
        self.is_repaired = True

    def _measure(self) -> Measurement:
        return self._measure_exactly()

    def _measure_exactly(self) -> Measurement:
        hessenberg, gram = self._download(self.space.gram(self._rows(0)))
        return Measurement(hessenberg, gram)

    def _rows(self, first: int) -> Array:
        return self.basis.vectors[first : self.dimension + 1, :]

    def _download(self, *arrays: Array) -> list[Host]:
        """H and the given arrays, in one transfer."""
        parts = self.backend.download(*arrays, *(column for _, column in self._waiting))
        known = self._hessenberg
        hessenberg = np.zeros((self.dimension + 1, self.dimension), parts[0].dtype)
        hessenberg[: len(known), : len(known) - 1] = known
        for j, (first, _) in enumerate(self._waiting):
            column = parts[len(arrays) + j]
            hessenberg[first : first + len(column), len(known) - 1 + j] = column
        self._hessenberg = hessenberg
        self._waiting = []
        return [hessenberg, *parts[: len(arrays)]]

    def _finish_step(self, first: int, column: Column) -> None:
        """Subtract the column's weights @ B[first:] from the new row, and divide by its norm."""
        self.dimension += 1
        weights = column.entries[:-1]
        self.backend.eliminate(self.basis.vectors, first, self.dimension, weights, column.scale)
        self._waiting.append((first, column.entries))
