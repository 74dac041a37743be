"""What a call may spend, and whom it tells. Its budget of products is that of its `Operator`."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._backends.operator import Operator
from .._backends.space import Space
from .._operators.cost import MEMORY_SHARE, FactorCost
from .._operators.spectral_info import SpectralInfo
from .._types import Array, Host
from .methods import Auto, Method
from .progress import PartProgress, Progress

#: A, and what is known of it, in a given dtype.
Prepare = Callable[[np.dtype[Any]], tuple[Operator, SpectralInfo]]


@dataclass(frozen=True)
class Context:
    method: Method
    seed: int
    progress: Progress
    prepare: Prepare
    #: A run may copy its best outputs, in case later cycles are worse. That doubles their memory.
    keeps_best: bool = True
    #: For a caller with an algorithm of its own: the cost of a column at which it wants no result.
    ceiling: float = math.inf
    #: The ways back from the outputs of a transformed problem to the user's, the innermost first.
    inverse_transforms: tuple[Callable[[Array], Array], ...] = ()
    #: Some outputs wait for later runs.
    is_partial: bool = False
    #: A run on A's own products may go over to single precision; see `_krylov/relaxation.py`.
    may_relax: bool = False
    #: Called before a basis grows. It raises `OVERTAKEN` if another algorithm would now cost less.
    check_rivals: Callable[[], None] = lambda: None
    #: Which outputs of a list an earlier attempt has met. An algorithm may leave those out.
    is_met: Host | None = None
    #: A and b are real, although f or t makes x complex.
    has_real_input: bool = False
    #: The columns that each class of algorithm has served, if like problems share that record.
    served: Counter[type] | None = None
    #: False if the user has given none, whatever a part of the problem aims at.
    has_tolerance: bool = True

    @property
    def is_automatic(self) -> bool:
        return isinstance(self.method, Auto)

    @property
    def is_stopped(self) -> bool:
        return self.progress.is_stopped

    @property
    def max_vectors(self) -> float:
        """The limit that the user has set."""
        return getattr(self.method, "max_vectors", None) or math.inf

    def room(self, A: Operator) -> float:
        """The vectors that an algorithm may hold."""
        return min(self.max_vectors, MEMORY_SHARE * A.capacity)

    def factor_room(self, space: Space) -> float:
        """The bytes that all factors together may take."""
        vectors = self.max_vectors / 2 if self.is_automatic else math.inf
        return min(FactorCost.room(space), vectors * space.size * space.backend.dtype.itemsize)

    def silenced(self) -> "Context":
        """For a run on a helper problem, which the user does not see."""
        progress = Progress(self.progress.A, (0, 0), (), [], None)
        return Context(self.method, self.seed, progress, self.prepare)

    def for_part(self, shape: tuple[int, int], embed: Callable[[Array], Array]) -> "Context":
        """For so many outputs and columns. See `PartProgress`."""
        whole = self.progress
        x_shape = (shape[0], whole.A.space.length, shape[1])
        part = PartProgress(whole.A, shape, x_shape, whole.history, None, whole=whole, embed=embed)
        return replace(self, progress=part, check_rivals=lambda: None, is_met=None, served=None)

    def wanted(self, count: int) -> Host:
        """The numbers of those among so many outputs that are not yet met."""
        return np.arange(count) if self.is_met is None else np.flatnonzero(~self.is_met)

    def within(self, inverse_transform: Callable[[Array], Array]) -> "Context":
        return replace(self, inverse_transforms=(inverse_transform, *self.inverse_transforms))

    def restored(self, outputs: Array) -> Array:
        """Those of the user's problem, one for each t."""
        outputs = outputs[: self.progress.shape[0], :]
        for inverse_transform in self.inverse_transforms:
            outputs = inverse_transform(outputs)
        return outputs

    def report(self, outputs: Array, dimension: int, error: float) -> None:
        """After each cycle. The callback may then have set `is_stopped`."""
        self.report_lazily(lambda: outputs, dimension, error)

    def report_lazily(self, outputs: Callable[[], Array], dimension: int, error: float) -> None:
        """The outputs are formed only for a callback."""
        self.progress.record(lambda: self.restored(outputs()), dimension, error, self.is_partial)
