"""What every f tells the algorithms and the gradients. Nothing else knows what kind it is of."""

import abc
import math
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

from .._backends.dense import Algebra
from .._krylov.schedule import RestartProfile
from .._krylov.shift_invert.solves import Solves
from .._problem.approximation import Approximation
from .._problem.context import Context
from .._problem.problem import Problem
from .._types import Array, Host
from .dense import MatrixValues, ScalarValues
from .derivatives import FrechetTerm, Multiple
from .exponential.ode import LinearODE

# The products of a Krylov run on which theory is silent: those of a mild problem.
_USUAL_PRODUCTS = 100.0


class SolveCount(NamedTuple):
    """The work of shift-and-invert."""

    #: Each has a factorisation and a run of its own.
    shifts: float
    solves_per_shift: float


class MatrixFunction(abc.ABC):
    profile: ClassVar[RestartProfile]
    #: The host's work for each Krylov step, beside that for an integral of the resolvent.
    dense_work: ClassVar[float] = 1.0

    @abc.abstractmethod
    def restarted(self, problem: Problem, context: Context) -> Approximation:
        """By restarted Krylov runs on A."""

    @abc.abstractmethod
    def shift_inverted(self, problem: Problem, context: Context, solves: Solves) -> Approximation:
        """By runs on (A - sigma M)^-1 M."""

    @property
    def ode(self) -> LinearODE | None:
        """The equation that f(tA) b solves, if there is one. Series and time steps work on it."""
        return None

    @property
    def is_polynomial(self) -> bool:
        return False

    @property
    def pole_order(self) -> int:
        """p if f is z^-p, so that p solves give it; or else 0."""
        return 0

    @property
    def is_defined_at_zero(self) -> bool:
        return True

    @property
    def needs_complex_shifts(self) -> bool:
        return False

    def expected_products(self, problem: Problem) -> float:
        """Those of `restarted`, for one column."""
        return _USUAL_PRODUCTS

    def usual_solves(self, problem: Problem) -> SolveCount | None:
        """Those of `shift_inverted`, for one column; None if solves would not help."""
        return None

    def expected_solves(self, problem: Problem) -> SolveCount | None:
        """No fewer, after a closer look at A."""
        return self.usual_solves(problem)

    # For the dense algorithms

    @property
    def has_scalar_values(self) -> bool:
        return False

    @property
    def takes_complex_points(self) -> bool:
        return True

    def scalar_products(self, order: int) -> float:
        """The work of `scalar_values` for each t, in products of matrices of this order."""
        return 0.0

    def scalar_values(self, z: Host, radii: Host) -> ScalarValues:
        """At points in a row for each t. It may raise a `Failure`."""
        raise NotImplementedError

    def matrix_products(self, radius: float) -> float:
        """The work of `matrix_values`, in products of matrices. Infinite if there are none."""
        return math.inf

    def matrix_values(self, algebra: Algebra, X: Array, radius: float) -> MatrixValues:
        """At a matrix, or a stack of like ones, with this `DenseMatrix.radius`. It may fail."""
        raise NotImplementedError

    def varied(self, seed: int) -> "MatrixFunction":
        """The same function, whose own rounding errors differ for each seed. It is itself for 0."""
        return self

    # Derivatives

    @property
    def is_differentiable(self) -> bool:
        """Whether the formulas below are known."""
        return True

    @property
    def is_differentiable_at_zero(self) -> bool:
        return self.is_defined_at_zero

    @property
    def is_multiplicative(self) -> bool:
        """Whether f(z + w) = f(z) f(w)."""
        return False

    def time_derivatives(self, t: complex) -> Iterator[list[Multiple]]:
        """Sums that each give d/dt f(tA), the cheapest first."""
        raise NotImplementedError

    def frechet_terms(self, t: complex) -> list[FrechetTerm]:
        """They add up to the derivative of g^T f(tA) b in A."""
        raise NotImplementedError

    def frechet_terms_for_solves(self, t: complex) -> list[FrechetTerm]:
        """Others, if those would not suit an A that needs solves."""
        return []
