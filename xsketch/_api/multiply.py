"""`funm_multiply`: check the arguments, build the `Problem`, and raise or return."""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal, Self, TypeVar

import numpy as np

from .._algorithms.restarted import RestartedKrylov
from .._backends import choice
from .._backends.generic import NeedsWiderType
from .._backends.mpi import MpiCommunicator
from .._backends.operator import Budget, Operator
from .._backends.space import Communicator
from .._driver import loop as driver
from .._driver import reach, short_path
from .._driver.outcome import Outcome
from .._driver.transforms import with_mass
from .._functions.catalog import Phi, Power, Stieltjes
from .._operators.matrix import Matrix
from .._operators.spectral_info import SpectralInfo
from .._problem.context import Context, Prepare
from .._problem.methods import Auto, Method
from .._problem.problem import Problem
from .._problem.progress import Progress, load_bar
from .._problem.tolerance import Tolerance
from .._result import ConvergenceError, ConvergenceWarning, Cycle, Iterate, Result, Status
from .._types import Array, Host
from . import messages
from .options import Options

# About half the digits.
_DOUBLE_RTOL = 1e-8
# The same in single precision.
_SINGLE_RTOL = 1e-4
# Far more than a solvable problem takes.
_MATVECS_PER_COLUMN = 100_000
#: A `Result` or a `Gradient`.
Record = TypeVar("Record", bound=Any)


def funm_multiply(
    f: str | Power | Phi | Stieltjes | Callable[[Host], Any],
    A: Any,
    b: Array,
    *,
    t: complex | Sequence[complex] | Host = 1.0,
    M: Any = None,
    method: Method | None = None,
    rtol: float | None = None,
    atol: float = 0.0,
    max_matvecs: int | None = None,
    rng: Any = 0,
    callback: Callable[[Iterate], Any] | None = None,
    progress: bool = False,
    on_failure: Literal["raise", "warn", "ignore"] = "raise",
    comm: Any = None,
) -> Result:
    """Compute f(tA) b by restarted Krylov methods, to a tolerance.

    Parameters
    ----------
    f : str, Power, Phi, Stieltjes or callable
        One of "invsqrt", "sqrt", "sign", "log", "exp", "cos" and "sin"; a function object; or a
        callable that maps a small dense NumPy matrix to its matrix function.
    A : sparse matrix, array, LinearOperator or callable
        A square matrix of SciPy, CuPy, PyTorch or petsc4py, an operator of QuSpin or QuTiP,
        anything with ``@``, or a callable ``v -> A v``. Products suffice; stored entries sharpen
        the error estimate and allow more algorithms.
    b : array, shape (N,) or (N, k)
        It decides the array library and the device. Each column meets the tolerance by itself.
    t : complex or sequence of complex
        The scale of A. A sequence, in any order, shares the work and gives `x` a first axis.
    M : matrix like A, optional
        A nonsingular mass matrix. The result is then f(t M^-1 A) b, and the tolerance is still in
        the 2-norm. Unless SciPy can factorise M, it must be Hermitian positive definite, or the
        method a `ShiftInvert` with a `solver`.
    method : Auto, Arnoldi, SketchedArnoldi, AdaptiveArnoldi or ShiftInvert, optional
        The default is ``Auto()``.
    rtol, atol : float
        The aim is ``|x - f(tA) b| <= max(rtol |f(tA) b|, atol)`` in the 2-norm, so a far smaller
        entry may have no digit. `rtol` defaults to 1e-8 in double precision and 1e-4 in single.
        With both 0, whole cycles run until the callback or the budget stops them.
    max_matvecs : int, optional
        The budget of products with A and solves together, never exceeded. The default is 100,000
        for each column.
    rng : int or numpy.random.Generator
        The seed of the sketch: anything that `numpy.random.default_rng` takes.
    callback : callable, optional
        Called with an `Iterate` after each cycle. Returning true ends the run without an error.
    progress : bool
        Show a progress bar. It needs the extra ``progress``.
    on_failure : {"raise", "warn", "ignore"}
        What happens when the tolerance is not met.
    comm : mpi4py communicator, optional
        Then `b` and `x` are this rank's rows, and A maps local rows to local rows.

    Returns
    -------
    Result
        Its `x` has the promoted dtype of A and b, made complex by a complex t. Integers and
        booleans count as float64.

    Raises
    ------
    ConvergenceError
        If the tolerance is not met. Its ``result`` holds the best result so far and the cause.
    ValueError, TypeError
        If an argument is wrong, or a product with A is not finite.
    MemoryError
        If the basis, or the factors of `ShiftInvert`, cannot fit in the device's memory.

    Examples
    --------
    >>> import numpy as np, xsketch
    >>> A = xsketch.gallery.convection_diffusion(30)
    >>> b = np.ones(900)
    >>> root = xsketch.funm_multiply("sqrt", A, b).x
    >>> bool(np.allclose(xsketch.funm_multiply("sqrt", A, root).x, A @ b, atol=1e-5))
    True
    >>> xsketch.funm_multiply("exp", A, b, t=[-0.1, -0.2, -0.4]).x.shape
    (3, 900)
    """
    solver = Solver(
        f,
        A,
        False,
        M=M,
        comm=comm,
        t=t,
        method=method,
        rtol=rtol,
        atol=atol,
        rng=rng,
        max_matvecs=max_matvecs,
        callback=callback,
        progress=progress,
        on_failure=on_failure,
    )
    return solver.deliver(solver.solve(b))


def default_rtol(dtype: np.dtype[Any]) -> float:
    return _SINGLE_RTOL if dtype.char in "fF" else _DOUBLE_RTOL


def default_budget(columns: int) -> int:
    return _MATVECS_PER_COLUMN * columns


def delivered(result: Record, on_failure: str, depth: int = 1) -> Record:
    """Raise or warn if it has failed. The user's code is `depth` calls above the caller."""
    if result.status not in (Status.CONVERGED, Status.STOPPED):
        if on_failure == "raise":
            raise ConvergenceError(result)
        if on_failure == "warn":
            warnings.warn(result.message, ConvergenceWarning, stacklevel=2 + depth)
    return result


def result_of(outcome: Outcome, method: Method) -> Result:
    history = outcome.history
    message = messages.of_result(
        outcome.failure, outcome.assumption, method, outcome.error, outcome.products, outcome.solves
    )
    return Result(
        x=outcome.x,
        converged=outcome.failure is None,
        status=outcome.status,
        message=message,
        error_estimate=outcome.error,
        matvecs=outcome.products,
        cycles=len(history),
        max_dimension=max((cycle.dimension for cycle in history), default=0),
        history=history,
        solves=outcome.solves,
        algorithms=outcome.algorithms,
    )


class Solver:
    """f(tA) for any number of vectors. A's format is converted once."""

    def __init__(
        self,
        f: Any,
        A: Any,
        is_reused: bool,
        /,
        *,
        M: Any = None,
        comm: Any = None,
        **keywords: Any,
    ) -> None:
        self._keeps_best = True
        self._comm = Communicator() if comm is None else MpiCommunicator(comm)

        def check() -> tuple[dict[str, Any], int, bool]:
            options = self.options = Options.of(f, keywords)
            self.matrix = Matrix(A, self._comm, is_reused, M)
            if options.progress:
                load_bar()
            shared = options.shared() | {"having M": M is not None} if self._comm.size > 1 else {}
            return shared, options.rng, options.callback is None

        shared, seeds, are_silent = zip(*self._comm.allgather(check), strict=True)
        options = self.options
        check_agreement(shared)
        options.rng = seeds[0]
        if not all(are_silent) and options.callback is None:  # all ranks take part in asking
            options.callback = lambda _: False

    def for_gradient(self, options: Options, **changes: Any) -> Self:
        """For another f or t. It shares A's format and factors, and has no use for a rough x."""
        other = copy.copy(self)
        other.options = replace(options, **changes)
        other._keeps_best = False
        return other

    def deliver(self, outcome: Outcome) -> Result:
        return delivered(result_of(outcome, self.options.method), self.options.on_failure, 2)

    def solve(self, b: Any, ceiling: float = math.inf) -> Outcome:
        """See `Context.ceiling`."""
        options = self.options

        def check() -> tuple[int, Any, dict[str, Any]]:
            nonlocal b
            b, dtype = self.matrix.check_vectors(b)
            return b.shape[0], dtype, {"the columns of b": tuple(b.shape[1:])}

        lengths, dtypes, shared = zip(*self._comm.allgather(check), strict=True)
        check_agreement(shared)
        dtype = np.result_type(*dtypes, np.complex64 if options.t.dtype.kind == "c" else bool)
        found = self._by_short_path(b, dtype) or self._within_reach(b, dtype, ceiling)
        return found or self._by_driver(b, dtype, list(lengths), ceiling)

    def _by_driver(
        self, b: Array, dtype: np.dtype[Any], lengths: list[int], ceiling: float
    ) -> Outcome:
        limit = self.options.max_matvecs
        budget = Budget(default_budget(math.prod(b.shape[1:])) if limit is None else limit)
        prepare = self._preparer(b, lengths, budget)
        history: list[Cycle] = []
        with choice.working_on(b):
            while True:
                try:
                    return self._solve_in(dtype, b, prepare, history, ceiling)
                except NeedsWiderType as wider:
                    dtype = wider.promoted(dtype)
                except MemoryError as error:
                    self._comm.release_others(error)
                    raise

    def _by_short_path(self, b: Array, dtype: np.dtype[Any]) -> Outcome | None:
        options = self.options
        matrix = self.matrix
        if (
            matrix.has_mass
            or matrix.is_reused
            or not (matrix.is_on_host and options.is_plain(len(b)))
        ):
            return None
        space = self.matrix.space_for(b, [b.shape[0]], dtype)
        if not short_path.may_apply(options.f, space):
            return None
        A = self.matrix.stored_by(space.backend)
        with choice.working_on(b):
            tolerance = self._tolerance(dtype)
            return short_path.solve(options.f, A, space, b, options.t, tolerance, options.rng)

    def _within_reach(self, b: Array, dtype: np.dtype[Any], ceiling: float) -> Outcome | None:
        """That of the smaller problem on the rows that b can reach, if they are few."""
        options = self.options
        matrix = self.matrix
        is_sparse = matrix.is_on_host and not choice.is_dense(matrix.value)
        may_copy = options.method == Auto() and not (matrix.has_mass or matrix.is_reused)
        if not (is_sparse and may_copy and reach.is_local(b)):
            return None
        space = matrix.space_for(b, [len(b)], dtype)
        A = matrix.stored_by(space.backend)
        rows = reach.few_rows(options.f, A, space, b, options.t)
        if rows is None:
            return None
        space.check_room(options.t.size * b.size // len(b), "Pass fewer columns or values of t.")

        def whole(part: Host) -> Host:
            x = np.zeros((*options.t.shape, *b.shape), part.dtype)
            x[(slice(None),) * options.t.ndim + (rows,)] = part
            return x

        smaller = copy.copy(self)
        smaller.matrix = Matrix(A[rows][:, rows], self._comm)
        smaller.options = copy.copy(options)
        if callback := options.callback:
            smaller.options.callback = lambda seen: callback(replace(seen, x=whole(seen.x)))
        outcome = smaller._by_short_path(b[rows], dtype)
        outcome = outcome or smaller._by_driver(b[rows], dtype, [len(rows)], ceiling)
        return replace(outcome, x=whole(outcome.x))

    def _tolerance(self, dtype: np.dtype[Any]) -> Tolerance:
        options = self.options
        return Tolerance(
            default_rtol(dtype) if options.rtol is None else options.rtol, options.atol
        )

    def _preparer(self, b: Array, lengths: list[int], budget: Budget) -> Prepare:
        method = self.options.method
        prepared: dict[np.dtype[Any], tuple[Operator, SpectralInfo]] = {}

        def prepare(dtype: np.dtype[Any]) -> tuple[Operator, SpectralInfo]:
            if dtype not in prepared:
                A, structure = self.matrix.prepare(b, lengths, budget, dtype)
                if isinstance(method, Auto) and not method.max_vectors:
                    A.allow_copy()
                spectrum = SpectralInfo(self.matrix, A, structure)
                prepared[dtype] = with_mass(A, spectrum), spectrum
            return prepared[dtype]

        return prepare

    def _solve_in(
        self, dtype: np.dtype[Any], b: Array, prepare: Prepare, history: list[Cycle], ceiling: float
    ) -> Outcome:
        problem, context = self._posed(dtype, b, prepare, history, ceiling)
        block = b if b.ndim == 2 else b[:, None]
        if not (self.options.progress and self._comm.rank == 0):
            return driver.solve(problem, context, block)
        with context.progress.open_bar(problem.tolerance.rtol):
            return driver.solve(problem, context, block)

    def _posed(
        self, dtype: np.dtype[Any], b: Array, prepare: Prepare, history: list[Cycle], ceiling: float
    ) -> tuple[Problem, Context]:
        options = self.options
        A, spectrum = prepare(dtype)
        tolerance = self._tolerance(dtype)
        problem = Problem(options.f, A, spectrum, options.t.ravel(), tolerance, None, np.zeros(0))
        shape = (options.t.size, math.prod(b.shape[1:]))
        has_axes = (options.t.ndim == 1, b.ndim == 2)
        progress = Progress(A, shape, has_axes, history, options.callback)
        context = Context(options.method, options.rng, progress, prepare, self._keeps_best, ceiling)
        return problem, context

    def krylov_cost(self, b: Array, dtype: np.dtype[Any]) -> float:
        """That which is predicted for the checked b, by products and on one rank."""
        prepare = self._preparer(b, [b.shape[0]], Budget(math.inf))
        problem, context = self._posed(dtype, b, prepare, [], math.inf)
        problem = replace(problem, column_norms=np.ones(math.prod(b.shape[1:])))
        return problem.width * RestartedKrylov(problem, context).cost()


def check_agreement(settings: Sequence[dict[str, Any]]) -> None:
    for rank, own in enumerate(settings[1:], 1):
        for name, value in own.items():
            if value != settings[0][name]:
                raise ValueError(
                    f"All ranks must agree on {name}, but rank 0 has {settings[0][name]!r} "
                    f"and rank {rank} has {value!r}."
                )
