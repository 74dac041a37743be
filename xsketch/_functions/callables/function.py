"""An f that the user gives as a callable on dense matrices."""

import abc
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ..._backends.dense import Algebra
from ..._failure import Cause, Failure
from ..._krylov.restart import restart
from ..._krylov.schedule import RestartProfile
from ..._krylov.shift_invert.solves import Solves
from ..._krylov.unreached import SpectrumAndReachProbe
from ..._problem.approximation import Approximation
from ..._problem.context import Context
from ..._problem.problem import Problem
from ..._types import Array, Host
from ..dense import MatrixValues, ScalarValues
from ..function import MatrixFunction
from . import scalars
from .error_function import CallableErrorFunction
from .on_matrices import ByCallable, OnMatrices
from .samples import rays_beyond
from .shift_invert import solve_callable
from .similarity import reflected
from .singular_points import Argument

# Nothing is known of f's work. This many products of matrices are between expm's and sqrtm's.
_USUAL_PRODUCTS = 60
# A shift by this share of the norm moves each eigenvalue further than rounding can take back.
_SHIFT = 2.0**-49


class ChainedFunction(MatrixFunction):
    """Nothing is known of it but its values at small matrices, so restarts chain their cycles."""

    profile = RestartProfile(has_cut=False, is_thick=True, is_chained=True)
    dense_work = 3.0

    @property
    def is_differentiable(self) -> bool:
        return False

    @abc.abstractmethod
    def on_small_matrices(self, problem: Problem, scales: Host) -> OnMatrices:
        """It needs no long vector."""

    def restarted(self, problem: Problem, context: Context) -> Approximation:
        A = problem.A.fresh()
        structure = problem.spectrum.structure
        discs = structure and structure.discs
        is_local = problem.is_local

        def make_function() -> CallableErrorFunction:
            clip = discs.scaled(1 / A.scale).clipped if discs else np.asarray
            rays = partial(rays_beyond, order=A.space.size, clip=clip)
            f = self.on_small_matrices(problem, problem.times * A.scale)
            return CallableErrorFunction(f, rays, Argument(clip), is_local=is_local)

        probe = SpectrumAndReachProbe(problem, context.seed, A)
        return restart(problem, context, A, make_function, problem.zeros(), probe)

    def shift_inverted(self, problem: Problem, context: Context, solves: Solves) -> Approximation:
        return solve_callable(problem, context, solves)


@dataclass(frozen=True)
class CallableFunction(ChainedFunction):
    #: Ranks compare their functions by the repr, and cannot compare callables.
    on_matrices: Callable[[Host], Any] = field(repr=False)

    def on_small_matrices(self, problem: Problem, scales: Host) -> OnMatrices:
        return ByCallable(self.on_matrices, scales)

    @property
    def has_scalar_values(self) -> bool:
        return True

    @property
    def takes_complex_points(self) -> bool:
        return False  # it may take the real part of what it expects to be real

    def scalar_products(self, order: int) -> float:
        return _USUAL_PRODUCTS * scalars.work(order)

    def scalar_values(self, z: Host, radii: Host) -> ScalarValues:
        return scalars.values_of(self._checked, z, radii)

    def matrix_products(self, radius: float) -> float:
        return _USUAL_PRODUCTS

    def matrix_values(self, algebra: Algebra, X: Array, radius: float) -> MatrixValues:
        value = self._checked(algebra.backend.download(X)[0])
        return MatrixValues(algebra.backend.widened(np.iscomplexobj(value)).upload(value), 1.0)

    def _checked(self, X: Host) -> Host:
        try:
            value = np.asarray(self.on_matrices(X))
        except Exception:  # b may not excite what f refuses; if it does, a Krylov run says so
            raise Failure(Cause.MISSED) from None
        if value.shape != X.shape or value.dtype.char not in "dD":
            raise Failure(Cause.MISSED)
        return value if value.imag.any() else value.real

    def varied(self, seed: int) -> MatrixFunction:
        return CallableFunction(partial(_varied, self.on_matrices, seed)) if seed else self


def _varied(f: Callable[[Host], Any], seed: int, X: Host) -> Host:
    """A random change alone may leave a computed eigenvalue as it was, and f sharp there."""
    shift = (-1) ** seed * _SHIFT * np.linalg.norm(X, 1)
    return reflected(f, seed, X + shift * np.identity(len(X)))
