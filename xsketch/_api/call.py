"""One call of the user's: one budget and one history, for any number of problems on its A."""

import copy
import math
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._backends import choice
from .._backends.generic import NeedsWiderType
from .._backends.operator import Budget, Operator
from .._driver import loop as driver
from .._driver.outcome import Outcome
from .._driver.transforms import with_mass
from .._operators.matrix import Matrix
from .._operators.spectral_info import SpectralInfo
from .._problem.context import Context
from .._problem.methods import Auto
from .._problem.problem import Form, Problem
from .._problem.progress import Progress
from .._problem.tolerance import Tolerance
from .._result import Cycle, Iterate
from .._types import Array, Host
from .options import Options


class Vectors(NamedTuple):
    """The user's b, checked on all ranks."""

    b: Array
    #: That of A and b together.
    dtype: np.dtype[Any]
    lengths: list[int]

    @property
    def block(self) -> Array:
        return self.b if self.b.ndim == 2 else self.b[:, None]


class Request(NamedTuple):
    """What is asked of the driver, beside b."""

    f: Any
    #: Shaped as the leading axes of x.
    times: Host
    callback: Callable[[Iterate], Any] | None
    #: By default that of the options.
    tolerance: Tolerance | None = None
    #: See `Context`.
    ceiling: float = math.inf
    keeps_best: bool = True
    form: Form | None = None
    served: Counter[type] | None = None


class Call:
    def __init__(self, matrix: Matrix, options: Options, vectors: Vectors, budget: Budget) -> None:
        self.matrix = matrix
        self.options = options
        self.vectors = vectors
        self.budget = budget
        self.history: list[Cycle] = []
        self._prepared: dict[np.dtype[Any], tuple[Operator, SpectralInfo]] = {}

    def with_options(self, options: Options) -> "Call":
        other = copy.copy(self)
        other.options = options
        return other

    def on(self, matrix: Matrix) -> "Call":
        """For another A, on the same account."""
        other = copy.copy(self)
        other.matrix = matrix
        other._prepared = {}
        return other

    def prepare(self, dtype: np.dtype[Any]) -> tuple[Operator, SpectralInfo]:
        if dtype not in self._prepared:
            b, _, lengths = self.vectors
            A, structure = self.matrix.prepare(b, lengths, self.budget, dtype)
            method = self.options.method
            if isinstance(method, Auto) and not method.max_vectors:
                A.allow_copy()
            spectrum = SpectralInfo(self.matrix, A, structure)
            self._prepared[dtype] = with_mass(A, spectrum), spectrum
        return self._prepared[dtype]

    def solve(self, request: Request, vectors: Vectors) -> Outcome:
        """In the narrowest type that holds x."""
        is_complex = request.times.dtype.kind == "c" or request.f.is_complex
        dtype = np.result_type(vectors.dtype, np.complex64 if is_complex else bool)
        return self.widening(lambda own: self._solve_in(own, request, vectors), dtype)

    def widening(self, task: Callable[[np.dtype[Any]], Any], dtype: np.dtype[Any]) -> Any:
        """The task starts again whenever a product or a value does not fit its type."""
        with choice.working_on(self.vectors.b):
            while True:
                try:
                    return task(dtype)
                except NeedsWiderType as wider:
                    dtype = wider.promoted(dtype)
                except MemoryError as error:
                    self.matrix.comm.release_others(error)
                    raise

    def _solve_in(self, dtype: np.dtype[Any], request: Request, vectors: Vectors) -> Outcome:
        problem, context = self.posed(dtype, request, vectors)
        if not (self.options.progress and self.matrix.comm.rank == 0):
            return driver.solve(problem, context, vectors.block)
        with context.progress.open_bar(problem.tolerance.rtol):
            return driver.solve(problem, context, vectors.block)

    def posed(
        self, dtype: np.dtype[Any], request: Request, vectors: Vectors
    ) -> tuple[Problem, Context]:
        options = self.options
        A, spectrum = self.prepare(dtype)
        tolerance = request.tolerance or options.tolerance(dtype)
        times = request.times
        problem = Problem(
            request.f, A, spectrum, times.ravel(), tolerance, None, np.zeros(0), request.form
        )
        shape = (times.size, math.prod(vectors.b.shape[1:]))
        is_form = request.form is not None
        x_shape = (*times.shape, *vectors.b.shape[is_form:])
        progress = Progress(A, shape, x_shape, self.history, request.callback, is_form)
        context = Context(
            options.method,
            options.rng,
            progress,
            self.prepare,
            request.keeps_best,
            request.ceiling,
            has_real_input=vectors.dtype.kind != "c" and spectrum.structure is not None,
            served=request.served,
            has_tolerance=not (options.rtol == 0 and options.atol == 0),
        )
        return problem, context
