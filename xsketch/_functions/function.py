"""What every f tells the algorithms and the gradients. Nothing else knows what kind it is of."""

import abc
import math
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np

from .._backends.dense import Algebra
from .._backends.space import Space
from .._krylov.lanczos.tridiagonal import LanczosRule
from .._krylov.schedule import RestartProfile
from .._krylov.shift_invert.solves import Solves
from .._operators import cost
from .._problem.approximation import Approximation
from .._problem.context import Context
from .._problem.problem import Problem
from .._types import Array, Host
from .dense import MatrixValues, ScalarValues
from .derivatives import FrechetTerm, Multiple
from .exponential.ode import LinearODE
from .pointwise import sampling
from .pointwise.expansion import longest_expansion
from .pointwise.lanczos import Pointwise, RitzRule
from .pointwise.sampling import FINE, Values
from .poles import singularities_of

# The products of a Krylov run on which theory is silent: those of a mild problem.
_USUAL_PRODUCTS = 100.0
# A row's products with random signs reach about half of the spectral radius, or more.
RADIUS_OVER_IMAGE = 2.0
# All the checks of a Lanczos run take so many values of f for each step.
_SAMPLES_PER_STEP = 30


class SolveCount(NamedTuple):
    """The work of shift-and-invert."""

    #: Each has a factorisation and a run of its own.
    shifts: float
    solves_per_shift: float
    #: Its probes and convergence checks cost the host as much as so many Krylov runs.
    starts_per_shift: float = 2.5


class Poles(NamedTuple):
    """f(t z) = (divisor (z - place))^-order, for each output."""

    places: Host
    divisors: Host


class MatrixFunction(abc.ABC):
    profile: ClassVar[RestartProfile]
    #: The host's work for each Krylov step, beside that for an integral of the resolvent.
    dense_work: ClassVar[float] = 1.0
    #: Its work on a chain of cycles, in products of matrices.
    chain_products: ClassVar[float] = 60.0
    #: Functions of one kind can share a restarted run.
    run_kind: ClassVar[str | None] = None
    #: Its outputs have functions of their own, and each stands or falls by itself.
    is_list: ClassVar[bool] = False
    #: It has `restarted`.
    restarts_as_one: ClassVar[bool] = True
    #: It is best computed from its `values`.
    is_pointwise: ClassVar[bool] = False
    #: It may have narrow features anywhere, which only fine sampling finds.
    may_be_rough: ClassVar[bool] = False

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
        """p if f is one pole of that order, so that p solves give it; or else 0."""
        return 0

    def poles(self, times: Host) -> Poles:
        """If it has a `pole_order`. No t is zero."""
        return Poles(np.zeros(len(times)), times)

    @property
    def is_defined_at_zero(self) -> bool:
        return True

    @property
    def has_pole_at_zero(self) -> bool:
        """Or a logarithm's singularity, or a jump."""
        return not self.is_defined_at_zero

    @property
    def is_complex(self) -> bool:
        """Whether it is known to make real vectors complex."""
        return False

    @property
    def has_complex_values(self) -> bool:
        """Whether it seems to, by a look that may call the user's code."""
        return self.is_complex

    @property
    def homogeneity(self) -> float:
        """alpha if f is z^alpha; or else 0."""
        return 0.0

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

    def damped(self, s: float) -> "MatrixFunction":
        """exp(-s) f, if f has an `ode`."""
        raise NotImplementedError

    # Lists

    def for_outputs(self, outputs: Host) -> "MatrixFunction":
        """That of the outputs with these numbers."""
        return self

    def members(self) -> list[Host]:
        """The outputs of each part, if it has parts that can be computed one after another."""
        return []

    # From values at points

    @property
    def has_values(self) -> bool:
        """Whether `values` is cheap, and takes any point."""
        return self.has_scalar_values and self.takes_complex_points

    def values(self, z: Host) -> Host:
        """At points in a row for each output. NaN where f is undefined."""
        found = self.scalar_values(z, np.zeros(z.shape))
        return np.where(np.isfinite(found.slopes) | np.isinf(found.values), found.values, np.nan)

    def each_output(self, factors: Host) -> Iterator[Values]:
        """As a function of an eigenvalue, which has this factor in each."""
        for i in range(len(factors)):
            yield self.for_outputs(np.array([i]))._of_eigenvalues(factors[i : i + 1])

    def _of_eigenvalues(self, factors: Host) -> Values:
        return lambda points: self.values(factors[:, None] * points)

    def rough_outputs(self, count: int) -> Host:
        """The numbers of those among so many outputs that `may_be_rough`."""
        return np.arange(count * self.may_be_rough)

    def on_complex_points(self) -> "MatrixFunction":
        """For a matrix that is not Hermitian, even if its eigenvalues are real."""
        return self

    @property
    def suits_lanczos(self) -> bool:
        return self.is_pointwise

    def lanczos_rule(self, problem: Problem, turn: complex) -> LanczosRule:
        """For a run on the Hermitian turn A."""
        factors = problem.times / turn
        values = self._of_eigenvalues(factors)
        rough = self.rough_outputs(len(factors))

        def features(start: float, end: float, count: int) -> Host:
            def find() -> Host:
                own = self.for_outputs(rough).each_output(factors[rough])
                return sampling.features(own, start, end, count)[0].ravel()

            return problem.spectrum.shared((self, factors.tobytes(), start, end, count), find)

        def singularities(start: float, end: float) -> Host:
            def find() -> Host:
                own = self.for_outputs(rough).each_output(factors[rough])
                where = ((start + end) / 2, (end - start) / 2, [1], sampling.POLE_POINTS)
                return np.concatenate([np.append(*singularities_of(g, *where)) for g in own])

            return problem.spectrum.shared((self, factors.tobytes(), start, end), find)

        def has_pole() -> Host:
            return np.array([f.has_pole_at_zero for f in each])

        each = [self.for_outputs(np.array([i])) for i in range(len(factors))]
        has_cut = [f.profile.has_cut and not (f.may_be_rough or f.is_polynomial) for f in each]
        f = Pointwise(
            values,
            factors,
            features if len(rough) else None,
            singularities,
            np.array(has_cut),
            has_pole,
        )
        return RitzRule(f, problem.spectrum.real_range(turn))

    def lanczos_steps(self, problem: Problem, turn: complex) -> float:
        """The degree of a series, less as far as hubs or dense rows have widened the discs."""
        structure = problem.spectrum.structure
        found = longest_expansion(problem) if structure else None
        if not (structure and found):
            return _USUAL_PRODUCTS + math.sqrt(problem.A.space.size)
        radius = RADIUS_OVER_IMAGE * structure.random_image(found.ellipse.centre)
        return found.degree * min(radius / float(2 * found.ellipse.capacity), 1.0)

    def lanczos_work(self, space: Space, outputs: int, steps: float) -> float:
        """The host's cost in a run of so many steps."""
        samples = FINE * len(self.rough_outputs(outputs)) + _SAMPLES_PER_STEP * steps * outputs
        return cost.tridiagonal_checks(space, steps) + cost.scalar_samples(space, samples)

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
