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
        """Each matrix but the first is reflected. The values agree only for a matrix function."""
        (matrices,) = algebra.backend.download(X)
        try:
            values = np.array([self._reflected(matrix, i) for i, matrix in enumerate(matrices)])
        except Exception:  # b may not excite what f refuses; if it does, a Krylov run says so
            raise Failure(Cause.MISSED) from None
        if values.shape != matrices.shape or values.dtype.kind not in "fc":
            raise Failure(Cause.MISSED)
        values = values if values.imag.any() else values.real
        return MatrixValues(algebra.backend.widened(np.iscomplexobj(values)).upload(values), 1.0)

    def _reflected(self, X: Host, seed: int) -> Host:
        """Q f(Q X Q) Q for a random reflection Q; or for the seed 0, f(X)."""
        if not seed:
            return np.asarray(self.on_matrices(X))
        u = random_signs(len(X), seed)
        v = 2 * u / (u @ u)

        def reflect(Y: Host) -> Host:
            Y = Y - np.outer(u, v @ Y)
            return Y - np.outer(Y @ v, u)

        return reflect(np.asarray(self.on_matrices(reflect(X))))
