"""What the host knows of a Lanczos run, and what a function makes of it."""

import abc
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..._failure import Failure
from ..._problem.tolerance import Tolerance
from ..._types import Host

# The recurrence is exact for products that err by so many roundings of |A|.
_ROUNDINGS = 4


@dataclass(frozen=True)
class Tridiagonal:
    """A V = V T + beta v e_m^T, up to rounding. V need not have stayed orthogonal.

    The next vector is v = p(A) b for the orthonormal polynomial p. So b's share in an eigenvector
    is at most 1 / |p| at its eigenvalue.
    """

    alphas: Host
    #: The entries below the diagonal, and then beta.
    betas: Host
    #: |A|, as far as products have shown it.
    norm: float
    eps: float
    #: For a form: left^H V for a unit vector left; or that left is b, which gives a Gauss rule.
    overlaps: Host | None = None
    is_quadratic: bool = False
    #: The products take NumPy's threads, against which those of SciPy's LAPACK would spin.
    is_of_dense: bool = False
    #: See `Problem.is_local`.
    is_local: bool = False

    @property
    def order(self) -> int:
        return len(self.alphas)

    @property
    def backward_error(self) -> float:
        return _ROUNDINGS * self.eps * self.norm

    @cached_property
    def ritz_pairs(self) -> tuple[Host, Host]:
        """By divide and conquer, which the clusters of a long run do not upset."""
        if self.is_of_dense:
            values, vectors = np.linalg.eigh(np.diag(self.alphas) + np.diag(self.betas[:-1], -1))
            return values, vectors
        bands = np.array([self.alphas, self.betas][: min(self.order, 2)])
        values, vectors = scipy.linalg.eig_banded(bands, lower=True, check_finite=False)
        return values, vectors

    @cached_property
    def ritz_values(self) -> Host:
        if "ritz_pairs" in vars(self):
            return self.ritz_pairs[0]
        return np.asarray(scipy.linalg.eigvalsh_tridiagonal(self.alphas, self.betas[:-1]))

    @property
    def is_form(self) -> bool:
        return self.is_quadratic or self.overlaps is not None

    @cached_property
    def leading(self) -> "Tridiagonal":
        """That of one step before."""
        return replace(self, alphas=self.alphas[:-1], betas=self.betas[:-1], overlaps=None)

    def shares(self, points: Host) -> Host:
        """1 / |p| at these points."""
        distances = np.abs(points[:, None] - self.ritz_values)
        return np.exp(np.log(self.betas / distances).sum(axis=1))

    def least_residual(self, point: float) -> float:
        """That of MINRES, which is the sharpest bound on b's share at this eigenvalue."""
        theta, S = self.ritz_pairs
        last_column = self.betas[-1] * S[-1] / (theta - point)
        return float(self.shares(np.array([point]))[0] / np.hypot.reduce(last_column, initial=1.0))

    def effect_at_pole(
        self, shares: Host | float, peaks: Host, norms: Host, clearance: Host | float
    ) -> Host:
        """That of b's possible shares in eigenvectors where f has these peaks, on these outputs.

        A b that fills every row has a share below the tolerance only by design. Unless the spectrum
        keeps clear of the pole, the run then rules out no less. So a Gauss rule sees all that a
        vector would. A local b has any share, by its distance from the eigenvector.
        """
        effects = shares ** (1 + self.is_quadratic) * peaks
        counts_whole = (clearance > self.backward_error) | self.is_local
        return np.where(counts_whole, effects, np.fmin(effects, shares * norms))


class Assessment(NamedTuple):
    """Of a Lanczos approximation for a unit vector. Each array has an entry for each output."""

    krylov: Host
    rounding: Host
    norms: Host
    #: The Krylov error if A has eigenvalues far out, in which b's share is below rounding.
    hidden: Host
    #: For the outputs that no further step can mend, by their numbers.
    failures: dict[int, Failure]
    #: The norms of the vectors. For a form, `norms` are the moduli of these values.
    vector_norms: Host
    values: Host | None


class LanczosRule(abc.ABC):
    """f at the matrices T of one run. Each output's argument is a multiple of T."""

    #: The longest run whose T it can afford.
    most_steps: float = np.inf

    @abc.abstractmethod
    def assess(self, T: Tridiagonal, probe: Tridiagonal | None, aim: Tolerance) -> Assessment:
        """`probe` is from a random vector. Errors that meet `aim` are looked at more closely."""

    @abc.abstractmethod
    def coordinates(self, T: Tridiagonal, count: int) -> Host:
        """The first so many entries of f(T) e_1, in a row for each output."""

    def hardest_point(self) -> complex:
        """Where the latest assessment has found the largest error."""
        return 0.0
