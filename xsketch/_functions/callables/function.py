"""An f that the user gives as a callable on dense matrices."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ..._backends.dense import Algebra
from ..._failure import Cause, Failure
from ..._krylov.probe import Probe
from ..._krylov.restart import restart
from ..._krylov.schedule import RestartProfile
from ..._krylov.shift_invert.solves import Solves
from ..._operators.dense_matrix import random_signs
from ..._problem.approximation import Approximation
from ..._problem.context import Context
from ..._problem.problem import Problem
from ..._types import Array, Host
from ..dense import MatrixValues
from ..function import MatrixFunction
from .error_function import CallableErrorFunction
from .samples import rays_beyond
from .shift_invert import solve_callable

# Nothing is known of f's work. This many products of matrices are between expm's and sqrtm's.
_USUAL_PRODUCTS = 60


@dataclass(frozen=True)
class CallableFunction(MatrixFunction):
    #: Ranks compare their functions by the repr, and cannot compare callables.
    on_matrices: Callable[[Host], Any] = field(repr=False)

    profile = RestartProfile(has_cut=False, is_thick=True, is_chained=True)
    dense_work = 3.0

    @property
    def is_differentiable(self) -> bool:
        return False

    def restarted(self, problem: Problem, context: Context) -> Approximation:
        A = problem.A.fresh()
        structure = problem.spectrum.structure
        discs = structure and structure.discs

        def make_function() -> CallableErrorFunction:
            clip = discs.scaled(1 / A.scale).clipped if discs else np.asarray
            rays = partial(rays_beyond, order=A.space.size, clip=clip)
            return CallableErrorFunction(self.on_matrices, problem.times * A.scale, rays)

        probe = Probe(problem, context.seed, A)
        return restart(problem, context, A, make_function, problem.zeros(), probe)

    def shift_inverted(self, problem: Problem, context: Context, solves: Solves) -> Approximation:
        return solve_callable(problem, context, solves)

    def matrix_products(self, radius: float) -> float:
        return _USUAL_PRODUCTS

    def matrix_values(self, algebra: Algebra, X: Array, radius: float) -> MatrixValues:
        try:
            value = np.asarray(self.on_matrices(algebra.backend.download(X)[0]))
        except Exception:  # b may not excite what f refuses; if it does, a Krylov run says so
            raise Failure(Cause.MISSED) from None
        if value.shape != tuple(X.shape) or value.dtype.kind not in "fc":
            raise Failure(Cause.MISSED)
        value = value if value.imag.any() else value.real
        return MatrixValues(algebra.backend.widened(np.iscomplexobj(value)).upload(value), 1.0)

    def varied(self, seed: int) -> MatrixFunction:
        return CallableFunction(partial(_reflected, self.on_matrices, seed)) if seed else self


def _reflected(f: Callable[[Host], Any], seed: int, X: Host) -> Host:
    """Q f(Q X Q) Q for a random reflection Q. That is f(X) only if f is a matrix function."""
    u = random_signs(len(X), seed)
    v = 2 * u / (u @ u)

    def reflect(Y: Host) -> Host:
        Y = Y - np.outer(u, v @ Y)
        return Y - np.outer(Y @ v, u)

    return reflect(np.asarray(f(reflect(X))))
