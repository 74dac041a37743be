"""Restarts by quadrature, for functions that are integrals of the resolvent (A + s)^-1."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .. import _small
from .._projection import Projection
from .._result import Halt, Status
from .._types import Host
from .base import Aim, ErrorFunction, Errors
from .cut import Cut
from .densities import Density
from .quadrature import MAX_NODES, Rule
from .residual import ResidualFactor, residual_series


@dataclass(frozen=True)
class LeadingProduct:
    """The run starts from A b, and gives A^exponent b, or sign(A) b for exponent 0.

    A small eigenvalue then hides in the start vector by its own size. So one more output solves
    the system at s = 0, from which b can be rebuilt; what is left unexplained reveals it.
    """

    exponent: float
    #: |b| / |A b|.
    shrinkage: float
    #: The modulus of the constant factor of each output.
    sizes: Host


class Resolvent(ErrorFunction):
    """The error is the integral of g(s) rho(s) (A + s)^-1 v ds, for the next start vector v.

    A cycle solves (H + s) y(s) = rho(s) e at all nodes with one Schur form, and integrates g y.
    Higher powers of the resolvent are Taylor coefficients in s of the same equation. Each is
    scaled by its power of `unit` = s + (the window's lower end), which keeps it near 1.
    """

    def __init__(self, density: Density, cut: Cut, leading: LeadingProduct | None = None) -> None:
        self._density = density
        self._cut = cut
        self._leading = leading
        self._allows_zero = leading is not None and leading.exponent > 0
        self.needs_confirmation = leading is not None
        self._latest: ResidualFactor | None = None
        self._rule = Rule(math.inf, -math.inf, density.tails, 2)
        self._level = 2
        self._smallest = math.inf
        self._reciprocal_sum = 0.0
        self._rounding: Host | float = 0.0
        self._quadrature: Host | float = 0.0
        # Written by `adjust` for the cycle that follows; shared, since it only explains failures.
        self._hits = [False]

    def priority(self, ritz_values: Host) -> Host:
        return np.abs(self._cut.variable(ritz_values))

    def adjust(self, projection: Projection) -> Projection:
        self._hits[0] = not self._allows_zero and self._cut.is_hit(projection)
        if self._allows_zero and self._cut.is_hit(projection):
            z = self._cut.variable(projection.schur[2])
            self._hits[0] = bool(np.min(z.real) < -(projection.eps**0.5) * projection.norm)
        return self._cut.cleared(projection)

    def _absorb(self, projection: Projection, aim: Aim) -> None:
        cut = self._cut
        triangle, vectors = _small.complex_schur(*projection.schur[:2])
        triangle = cut.direction * triangle
        z = self._checked(np.diagonal(triangle) + cut.shift, projection)
        kept = cut.variable(projection.kept_values)
        self._cover(z, kept, projection)

        # The rule grows until it agrees with its every second node, and shrinks when that one
        # agrees with its own every second node.
        while True:
            every = 2 ** (self._rule.level - self._level)
            s, unit = self._nodes[::every], self._unit[::every]
            weights, series = self._weights[:, ::every], self._series[:, ::every]
            weights = weights if self._density.is_pole else every * weights
            solutions = _shifted_solves(triangle, z, vectors, projection.start, series, s, unit)
            fine, coarse, coarser, mass = self._integrals(projection, solutions[-1], weights, s)
            allowed = np.maximum(1e-4 * aim.allowed[: len(weights)], 2e-15 * mass)
            allowed = np.maximum(allowed, 1e-4 * aim.rtol * _small.norms(fine))
            difference = _small.norms(fine - coarse)
            if not np.any(difference > allowed) or 2 * len(s) > MAX_NODES:
                break
            self._level += 1
            if self._level > self._rule.level:
                self._use(replace(self._rule, level=self._level))
        if np.any(difference > np.maximum(1e4 * allowed, 1e3 * projection.eps * mass)):
            self.is_unresolved = True
        if self._level > self._density.least_level:
            self._level -= bool(np.all(_small.norms(coarse - coarser) < 0.03 * allowed))

        k = len(kept)
        gains = np.append(np.diagonal(projection.matrix, -1)[k:], projection.exit_gain)
        gains = -cut.direction * gains
        gains[0] *= projection.start[k]
        first = self._latest is None
        self._latest = ResidualFactor(z, kept, gains, self._latest)
        self._series = self._latest.times(self._series, self._nodes, self._unit)
        self.growth = float(np.max(np.abs(self._series[0])))
        self.suspicion = cut.explanation if self._hits[0] else ""
        if not self.growth < projection.eps**-0.6:
            raise Halt(Status.UNDEFINED if self.suspicion else Status.DIVERGED, self.suspicion)

        self.coordinates = fine
        self._quadrature = self._quadrature + difference
        if first:  # what lies beyond the ends of the rule
            ends = np.abs(weights[:, [0, -1]]) @ _small.norms(solutions[-1][:, [0, -1]])
            self._quadrature = self._quadrature + self._density.tail_reach * ends
        self._estimate(projection, z, solutions, series[0], np.abs(weights), every, first)
        if self._leading:
            witness = solutions[0][:, :1] * (cut.direction / unit[0])
            self.coordinates = np.hstack([fine, witness])
            self.errors = Errors(*(np.append(e, 0) for e in vars(self.errors).values()))
        if projection.is_real and not np.iscomplexobj(weights):
            self.coordinates = self.coordinates.real
        if self._level < self._rule.level - 3:
            self._use(replace(self._rule, level=self._rule.level - 1), self._series[:, ::2])

    def _checked(self, z: Host, projection: Projection) -> Host:
        """The Ritz values, if f is defined at them. Those of a null space are set just above 0."""
        radius = self._cut.zero_radius(projection)
        if self._allows_zero:
            null = (np.abs(z) <= radius) | ((np.abs(z) <= 1e3 * radius) & (z.real < 0))
            z = np.where(null, 2 * max(radius, 1e-300), z)
        if self._cut.touches(z, projection).any():
            raise Halt(Status.UNDEFINED, self._cut.explanation)
        return z

    def _cover(self, z: Host, kept: Host, projection: Projection) -> None:
        """Widen the window to the Ritz values, and to where rho starts to fall."""
        sizes = np.abs(z)
        self._smallest = min(self._smallest, float(sizes.min()))
        self._largest = max(float(sizes.max()), projection.norm * abs(self._cut.direction))
        self.sensitivity = self._largest / self._smallest
        self._reciprocal_sum += max((1 / sizes).sum() - (1 / np.abs(kept)).sum(), 0.0)
        marks = (self._smallest, 4 / self._reciprocal_sum, self._largest, *self._density.landmarks)
        if not self._rule.covers(min(marks), max(marks)):
            self._use(self._rule.around(min(marks), max(marks)))

    def _use(self, rule: Rule, series: Host | None = None) -> None:
        density, self._rule = self._density, rule
        floor = rule.low + 2
        if density.is_pole:
            self._nodes, log_nodes, weights = np.zeros(1), np.full(1, -np.inf), np.ones(1)
        else:
            self._nodes, log_nodes, weights = rule.nodes, rule.log_nodes, rule.weights
        self._unit = self._nodes + math.exp(floor)
        divisor = (density.order + 1) * np.logaddexp(log_nodes, floor)
        self._weights = weights * density.weights(log_nodes, divisor)
        if series is None:
            series = residual_series(self._latest, density.order, self._nodes, self._unit)
        self._series = series

    def _integrals(
        self, projection: Projection, solutions: Host, weights: Host, s: Host
    ) -> tuple[Host, Host, Host, Host]:
        """The update by all nodes, every second and every fourth; and the sum of its terms."""
        constant: Host | float = 0.0
        if self._latest is None:
            identity = np.eye(projection.dimension)
            matrix = self._cut.direction * projection.matrix + self._cut.shift * identity
            solutions, weights, constant = self._density.first_update(
                matrix, projection.start, solutions, weights, s
            )
        steps = (1, 1, 1) if self._density.is_pole else (1, 2, 4)
        fine, coarse, coarser = (
            solutions[:, ::n] @ (n * weights[:, ::n].T) + constant for n in steps
        )
        return fine, coarse, coarser, np.abs(weights) @ _small.norms(solutions)

    def _estimate(
        self,
        projection: Projection,
        z: Host,
        solutions: list[Host],
        rho: Host,
        weights: Host,
        every: int,
        first: bool,
    ) -> None:
        """Bound the integrals of the residual and of the rounding errors."""
        s, unit = self._nodes[::every], self._unit[::every]
        # |(A + s)^-1| is judged by the smallest Ritz value so far, by the distance to the present
        # ones, and, for a non-normal A, by the solution just found.
        normal = unit / (self._smallest + s)
        seen = np.where(np.abs(rho) > 1e-200, _small.norms(solutions[0]) / np.abs(rho), 0)
        nearest = unit / np.abs(z[:, None] + s).min(axis=0)
        resolvent = np.maximum(normal, np.maximum(seen, nearest))

        krylov = noise = np.zeros(len(s))
        if first and self._leading:
            root = projection.norm if self._allows_zero else projection.norm**0.5
            noise = noise + projection.eps * root * self._leading.shrinkage
        for coefficient, solution in zip(self._series[:, ::every], solutions, strict=True):
            krylov = (krylov + np.abs(coefficient)) * resolvent
            noise = (
                noise + abs(self._cut.direction) * projection.noise_of(solution) / unit
            ) * resolvent
        # Earlier rounding errors matter more once a smaller eigenvalue has come to light.
        reach = weights @ (normal ** len(solutions) * self._largest / (self._largest + s))
        reach = np.maximum(reach, 1e-300)
        self._rounding = np.hypot(self._rounding, weights @ noise / reach)
        krylov = weights @ krylov + (np.inf if self.suspicion else 0)
        self.errors = Errors(krylov, self._rounding * reach, np.asarray(self._quadrature))
        self._eps = projection.eps

    def confirm(self, unexplained: float) -> Errors:
        """`unexplained` is the norm of the part of b that the run has not met, over |A b|.

        A maps that part to the residual rho(0) v, so its eigenvalues are about their ratio.
        """
        assert self._leading is not None
        errors, residual = self.errors, abs(self._series[0, 0])
        exponent = self._leading.exponent
        seen, largest = np.array([self._smallest, self._largest]) ** (1 if exponent else 0.5)
        if residual >= 0.5 * seen * unexplained:
            return errors
        hidden = np.append(
            self._leading.sizes * residual**exponent * unexplained ** (1 - exponent), 0
        )
        if residual > self._eps ** (2 / 3 if exponent else 3 / 4) * largest * unexplained:
            return replace(errors, krylov=np.maximum(errors.krylov, hidden))
        if exponent:  # a null space, which a positive power maps to zero
            return errors
        if unexplained > self._eps**0.4 * self._leading.shrinkage:
            raise Halt(Status.UNDEFINED, self._cut.explanation)
        return replace(errors, rounding=np.maximum(errors.rounding, hidden))


def _shifted_solves(
    triangle: Host, diagonal: Host, vectors: Host, start: Host, series: Host, s: Host, unit: Host
) -> list[Host]:
    """The Taylor coefficients of y(s), by one back substitution for all nodes at once."""
    pivots = 1 / (diagonal[:, None] + s)
    source = (vectors.conj().T @ start)[:, None]
    solutions, y = [], np.zeros(1)
    for coefficient in series:
        y = (source * coefficient + y) * unit
        for i in range(len(diagonal) - 1, -1, -1):
            row = y[i]
            row -= triangle[i, i + 1 :] @ y[i + 1 :]
            row *= pivots[i]
        solutions.append(vectors @ y)
    return solutions
