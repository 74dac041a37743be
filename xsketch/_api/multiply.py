"""`funm_multiply`: check the arguments, build the `Problem`, and raise or return."""

import copy
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Self, TypeVar

import numpy as np

from .._algorithms.faber.series import SeriesPlans
from .._backends import choice
from .._backends.generic import NeedsWiderType
from .._backends.mpi import MpiCommunicator
from .._backends.operator import Budget
from .._backends.space import Communicator
from .._driver.attempt import Prepare
from .._driver.loop import solve_columns
from .._functions.catalog import Phi, Power, Stieltjes
from .._krylov.stopping import Tolerance
from .._operators.matrix import Matrix
from .._problem.methods import Auto, Method
from .._problem.problem import Problem, Spectrum
from .._problem.progress import Progress, load_bar
from .._result import ConvergenceError, ConvergenceWarning, Cycle, Iterate, Result, Status
from .._types import Array, Host
from .options import Options

# The defaults: about half the digits, and far more products than a solvable problem takes.
_DOUBLE_RTOL, _SINGLE_RTOL, _MATVECS_PER_COLUMN = 1e-8, 1e-4, 100_000
# A faster form of A may take this share of the memory, unless the method states its own storage.
COPY_SHARE = 0.15
#: A `Result` or a `Gradient`.
Outcome = TypeVar("Outcome", bound=Any)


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
        the error estimate and allow more remedies.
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
    return solver.solve(b)


def default_rtol(dtype: np.dtype[Any]) -> float:
    return _SINGLE_RTOL if dtype.char in "fF" else _DOUBLE_RTOL


def default_budget(columns: int) -> int:
    return _MATVECS_PER_COLUMN * columns


def delivered(result: Outcome, on_failure: str, depth: int = 1) -> Outcome:
    """Raise or warn if it has failed. The user's code is `depth` calls above the caller."""
    if result.status not in (Status.CONVERGED, Status.STOPPED):
        if on_failure == "raise":
            raise ConvergenceError(result)
        if on_failure == "warn":
            warnings.warn(result.message, ConvergenceWarning, stacklevel=2 + depth)
    return result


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
        self.plans = SeriesPlans(is_reused)
        self._met: Spectrum | None = None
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

    def for_gradient(self, options: Options, met: Spectrum, **changes: Any) -> Self:
        """For another f or t. It shares A's format and factors."""
        other = copy.copy(self)
        other.options = replace(options, **changes)
        other.plans = SeriesPlans(False)
        other._met = met
        return other

    def solve(self, b: Any) -> Result:
        options = self.options
        self.plans.short_step = None

        def check() -> tuple[int, Any, dict[str, Any]]:
            nonlocal b
            b, dtype = self.matrix.check_vectors(b)
            return b.shape[0], dtype, {"the columns of b": tuple(b.shape[1:])}

        lengths, dtypes, shared = zip(*self._comm.allgather(check), strict=True)
        check_agreement(shared)
        dtype = np.result_type(*dtypes, np.complex64 if options.t.dtype.kind == "c" else bool)
        limit = options.max_matvecs
        columns = b.shape[1] if b.ndim == 2 else 1
        budget = Budget(default_budget(columns) if limit is None else limit)
        prepare = partial(self.matrix.prepare, b, list(lengths), budget)
        history: list[Cycle] = []
        with choice.working_on(b):
            while True:
                try:
                    result = self._solve_in(dtype, b, columns, prepare, history)
                    break
                except NeedsWiderType as wider:
                    dtype = wider.promoted(dtype)
                except MemoryError as error:
                    self._comm.release_others(error)
                    raise
        return delivered(result, options.on_failure, 2)

    def _solve_in(
        self, dtype: np.dtype[Any], b: Array, columns: int, prepare: Prepare, history: list[Cycle]
    ) -> Result:
        options = self.options
        (A, structure) = prepare(dtype)
        if isinstance(options.method, Auto) and not options.method.max_vectors:
            A.spare_bytes = COPY_SHARE * A.capacity * dtype.itemsize * A.space.longest
        rtol = default_rtol(dtype) if options.rtol is None else options.rtol
        tolerance = Tolerance(rtol, options.atol)
        has_axes = (options.t.ndim == 1, b.ndim == 2)
        progress = Progress(A, (options.t.size, columns), has_axes, history, options.callback)
        problem = Problem(
            options.f,
            options.family,
            options.t.ravel(),
            tolerance,
            options.method,
            options.rng,
            progress,
            A,
            structure,
            self.matrix,
            met=self._met,
        )
        if not (options.progress and self._comm.rank == 0):
            return solve_columns(problem, b, prepare, self.plans)
        with progress.open_bar(tolerance.rtol):
            return solve_columns(problem, b, prepare, self.plans)


def check_agreement(settings: Sequence[dict[str, Any]]) -> None:
    for rank, own in enumerate(settings[1:], 1):
        for name, value in own.items():
            if value != settings[0][name]:
                raise ValueError(
                    f"All ranks must agree on {name}, but rank 0 has {settings[0][name]!r} "
                    f"and rank {rank} has {value!r}."
                )
