"""The mass matrix M: products with it, a check that it is nonsingular, and M^-1."""

import contextlib
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from .._backends import choice
from .._backends.cpu.factors import Singular
from .._backends.space import Space
from .._types import Array
from .cost import FactorCost, sparse_krylov_step
from .fingerprint import sampled_row_sizes

# Scaled by its diagonal, a mass matrix has a condition number below 10 or so on any mesh (Wathen,
# 1987). Conjugate gradients then reach rounding in about so many steps.
_USUAL_STEPS = 40
# They get ten times as many.
_MOST_STEPS = 400
# A random vector has no share below this in an eigenvector: a residual this small shows them all.
_ALL_SEEN = 1e-7
# Factors are made if they cost no more than this many solves by conjugate gradients.
_WORTH_FACTORS = 100
# M counts as singular if a solve keeps fewer digits than this.
_NO_DIGITS = 1e-3
# Solves with it are refined until their error is this many eps.
_EXACT_ENOUGH = 32
_SINGULAR = (
    "M is singular, up to rounding. Remove the unknowns that have no mass, such as those that "
    "Dirichlet conditions fix, from A, M and b."
)
_WITHOUT_FACTORS = (
    "Pass method=ShiftInvert(solver=solver), where solver(sigma) returns a callable "
    "v -> (A - sigma M)^-1 v; or pass the callable v -> M^-1 A v as A."
)


class Mass:
    """M as it is during one call, for the vectors of one space."""

    def __init__(self, space: Space, stored: Any) -> None:
        self._space = space
        self.stored = stored
        self._product = space.backend.product(stored)

    def times(self, v: Array) -> Array:
        with choice.speaking_of("M"):
            return self._space.image(self._product, v)

    @cached_property
    def sizes(self) -> Array:
        """The moduli of the diagonal; without entries, about the norms of the rows."""
        space = self._space
        xp = self._space.backend.xp
        if all(space.comm.allgather(lambda: choice.has_entries(self.stored))):
            return xp.abs(space.backend.entries(self.stored).diagonal())
        with choice.speaking_of("M"):
            return sampled_row_sizes(space, self.stored)

    @cached_property
    def least(self) -> float:
        """About the least eigenvalue of M / `sizes`, if M is positive definite; or else 0."""
        space = self._space
        if not (self._is_hermitian and space.largest_entries([-self.sizes])[0] < 0):
            return 0.0
        start = space.random_vector(0) * space.backend.xp.sqrt(self.sizes)
        return self._conjugate_gradients(start, max(_ALL_SEEN, space.eps))[1]

    def check(self) -> None:
        space = self._space
        if not math.isfinite(space.norm(self.times(space.random_vector(0)))):
            raise ValueError("A product with M holds NaN or Inf. Check the entries of M.")
        if self.least:
            return
        if self._is_on_host:
            with contextlib.suppress(MemoryError):  # the user's solver needs no factors of M
                _ = self.inverse
        elif self._is_hermitian:
            raise ValueError(f"{_SINGULAR} Unless SciPy can factorise it, it must be definite too.")

    @cached_property
    def inverse(self) -> Callable[[Array], Array]:
        if self._is_on_host and not (self.least and self._prefers_iteration()):
            try:
                return self._factorised()
            except MemoryError:
                if not self.least:
                    raise
        if not self.least:
            raise TypeError(
                "M^-1 needs a Hermitian positive definite M, or one that SciPy can factorise. "
                + _WITHOUT_FACTORS
            )
        return lambda v: self._conjugate_gradients(v, self._space.eps)[0]

    @property
    def _is_on_host(self) -> bool:
        return choice.is_stored_on_host(self.stored) and self._space.comm.size == 1

    @cached_property
    def _is_hermitian(self) -> bool:
        space = self._space
        xp = self._space.backend.xp
        scales = 1 / xp.sqrt(xp.where(self.sizes > 0, self.sizes, xp.ones_like(self.sizes)))
        u, v = (space.random_vector(seed) * scales for seed in (1, 2))
        gap = self._dot(u, self.times(v)) - self._dot(self.times(u), v)
        return abs(gap) <= space.eps**0.6 * math.sqrt(space.size)

    @cached_property
    def _cost(self) -> FactorCost:
        return FactorCost.of(self.stored, self._space)

    def _prefers_iteration(self) -> bool:
        space = self._space
        row_work = self.stored.size / space.size
        iteration = _USUAL_STEPS * sparse_krylov_step(space, row_work)
        is_too_large = self._cost.bytes > FactorCost.room(space)
        return is_too_large or self._cost.factorisation > _WORTH_FACTORS * iteration

    def _factorised(self) -> Callable[[Array], Array]:
        space = self._space
        matrix = choice.in_double(self.stored)
        try:
            factors = self._cost.factors(lambda: matrix, "M", _WITHOUT_FACTORS)
        except Singular:
            raise ValueError(_SINGULAR) from None
        x = np.random.default_rng(0).standard_normal(space.length)
        error = np.abs(factors.solve(matrix @ x) - x).max() / np.abs(x).max()
        if not error < _NO_DIGITS:
            raise ValueError(_SINGULAR)
        # The factors' error is the same in each solve, so no comparison of products would show it.
        rounds = math.ceil(math.log(_EXACT_ENOUGH * space.eps, max(error, space.eps))) - 1

        def solve(v: Array) -> Array:
            x = factors.solve(v)
            for _ in range(rounds):
                residual = v - matrix @ x.astype(np.result_type(x, np.longdouble))
                x = x + factors.solve(residual.astype(x.dtype))
            return x

        extended = space.in_parts(solve) if matrix.dtype.kind != "c" else solve
        return lambda v: space.backend.cast(extended(v))

    def _conjugate_gradients(self, rhs: Array, rtol: float) -> tuple[Array, float]:
        """M^-1 rhs; and the least Ritz value of the scaled M, or 0 if that is not definite."""
        size = self._space.norm(rhs)
        x = 0 * rhs
        if not 0 < size < math.inf:
            return rhs, 0.0
        residual = rhs / size
        direction = residual / self.sizes
        first = square = self._dot(residual, direction).real
        steps: list[float] = []
        ratios: list[float] = []
        while square > rtol**2 * first:
            image = self.times(direction)
            curvature = self._dot(direction, image).real
            if not (curvature > 0 and len(steps) < _MOST_STEPS):
                return x * math.nan, 0.0
            steps.append(square / curvature)
            x = x + steps[-1] * direction
            residual = residual - steps[-1] * image
            scaled = residual / self.sizes
            before = square
            square = self._dot(residual, scaled).real
            ratios.append(square / before)
            direction = scaled + ratios[-1] * direction
        # The Lanczos matrix is L D L^T, with D = 1 / steps and sqrt(ratios) below L's diagonal.
        lower = (np.identity(len(steps)) + np.diag(np.sqrt(ratios[:-1]), -1)) / np.sqrt(steps)
        return x * size, self._space.comm.on_root(lambda: scipy.linalg.svdvals(lower)[-1] ** 2)

    def _dot(self, u: Array, v: Array) -> complex:
        space = self._space
        return complex(space.backend.download(space.inner(u[None, :], v[None, :]))[0].item())
