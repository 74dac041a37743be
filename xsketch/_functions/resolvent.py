"""Restarts by quadrature, for functions that are integrals of the resolvent (A + s)^-1."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .. import _small
from .._enclosure import Enclosure
from .._projection import Projection
from .._result import Halt, Status
from .._types import Host
from .base import HOST_UNDERFLOW, Aim, ErrorFunction, Errors, Evidence
from .cut import Cut
from .densities import Density
from .nodes import Nodes
from .quadrature import MAX_NODES, Rule
from .residual import ResidualFactor, residual_series

# Rounding can move a zero eigenvalue by this many times the noise of H, if it is well conditioned.
_NOISE_MARGIN = 16.0
# And by this many times more, if H is as far from normal as it is large.
_OBLIQUE_MARGIN = 4.0
# H is a section of A, and shows only a part of how far from normal that is.
_COUPLING_MARGIN = 2.0
# A cycle of fewer dimensions shows nothing of that, so the last longer one's finding stands.
_TELLING_DIMENSION = 4
# An accurate Ritz value on the cut that goes away again shows a pseudospectrum that reaches it.
# Only Galerkin cycles then still see the size of the resolvent; the others miss about this factor.
_PSEUDOSPECTRUM_MARGIN = 20.0


@dataclass(frozen=True)
class LeadingProducts:
    """The run starts from A w, and gives A^exponent w, or sign(A) w for exponent 0.

    A small eigenvalue then hides in the start vector by its own size. So one more output solves
    the system at s = 0, from which w can be rebuilt; what is left unexplained reveals it.
    """

    exponent: float
    #: |A u| for each unit vector u that was multiplied, from b to w.
    norms: Sequence[float]
    #: The modulus of the constant factor of each output.
    sizes: Host


class Resolvent(ErrorFunction):
    """The error is the integral of g(s) rho(s) (A + s)^-1 v ds, for the next start vector v.

    A cycle solves (H + s) y(s) = rho(s) e at all nodes with one Schur form, and integrates g y.
    Higher powers of the resolvent are Taylor coefficients in s of the same equation.
    """

    def __init__(
        self,
        density: Density,
        cut: Cut,
        leading: LeadingProducts | None = None,
        enclosure: Enclosure | None = None,
        is_local: bool = False,
    ) -> None:
        self._enclosure, self._is_local, self._margin = enclosure, is_local, 1.0
        self._density = density
        self._cut = cut
        self._leading = leading
        self._allows_zero = leading is not None and leading.exponent > 0
        self.needs_confirmation = leading is not None
        self._latest: ResidualFactor | None = None
        #: The Taylor series of rho at the nodes of the finest rule.
        self._series: Host = np.zeros(0)
        # The rule in use. rho is held on a finer one, so that a return to that is cheap.
        self._rule = Rule(math.inf, -math.inf, density.tails, 2)
        self._rules: dict[Rule, Nodes] = {}
        self._smallest = math.inf
        self._reciprocal_sum = 0.0
        self._suspect_cycles, self._was_hit, self._amplification = 0, False, 0.0
        # The density is analytic, and no pole has come within a right angle of the cut.
        self._converges_geometrically = not density.is_unknown
        self._rounding: Host | float = 0.0
        self._quadrature: Host | float = 0.0
        #: What rounding may have added to the residual at s = 0.
        self._null_noise = 0.0
        #: A guess at the norm of a null space's projector, by which it magnifies that noise.
        self._obliqueness = 1.0

    def priority(self, ritz_values: Host) -> Host:
        return np.abs(self._cut.variable(ritz_values))

    def adjust(self, projection: Projection) -> Projection:
        return self._cut.cleared(projection)

    def _absorb(self, projection: Projection, aim: Aim) -> None:
        cut, first = self._cut, self._latest is None
        triangle, vectors = _small.complex_schur(*projection.schur[:2])
        triangle = cut.direction * triangle
        z, kept = triangle.diagonal() + cut.shift, cut.variable(projection.kept_values)
        smallest = None if self._allows_zero else self._smallest
        residual = 1.0 if first else abs(self._series[0, 0])
        noise, unmoved = 0.0, projection.unmoved or projection
        if self._leading and self._allows_zero:
            noise = _NOISE_MARGIN * projection.eps * projection.norm / self._leading.norms[-1]
        is_hit = cut.is_hit(unmoved, smallest, residual, noise)
        if is_hit and not unmoved.is_galerkin:
            self._margin = _PSEUDOSPECTRUM_MARGIN
        self.suspicion, self._was_hit = cut.explanation * is_hit, self._was_hit or is_hit
        self._suspect_cycles = self._suspect_cycles + 1 if self.suspicion else 0
        z = cut.checked(z, projection, self._allows_zero)
        self._cover(z, kept, projection)
        self._converges_geometrically &= bool(z.real.min() > 0)

        source = vectors.conj().T @ projection.start
        nodes, series, solutions, update = self._integrate(triangle, z, source, projection, aim)

        gains = -cut.direction * projection.gains
        gains[0] *= projection.start[len(kept)]
        self._latest = ResidualFactor(z, kept, gains, self._latest)
        self._series = self._latest.times(self._series, self._finest.shifts, self._finest.unit)
        self.growth = float(np.abs(self._series[0]).max())
        if self._suspect_cycles > 10 or not self.growth < projection.eps**-0.6:
            raise Halt(Status.UNDEFINED if self.suspicion else Status.DIVERGED, self.suspicion)

        thin = [vectors @ solution[:, :: nodes.thinning] for solution in solutions]
        self._estimate(projection, triangle, z, nodes, thin, series[0, :: nodes.thinning], first)
        self.coordinates = vectors @ update
        if self._leading:
            witness = thin[0][:, :1] * (cut.direction / nodes.unit[0])
            self.coordinates = np.concatenate((self.coordinates, witness), axis=1)
        if projection.is_real and nodes.weights.dtype.kind != "c":
            self.coordinates = self.coordinates.real

    def _cover(self, z: Host, kept: Host, projection: Projection) -> None:
        """Widen the window to the Ritz values, and to where rho starts to fall."""
        sizes = np.abs(z).tolist()
        self._smallest = min(self._smallest, *sizes)
        self._largest = max(projection.norm * abs(self._cut.direction), *sizes)
        self.sensitivity = self._largest / self._smallest
        self._null_limit = projection.eps ** (2 / 3) * self._largest
        radius = min(_NOISE_MARGIN * np.abs(projection.noise).max(), self._null_limit)
        self.has_met_null_space = self._allows_zero and min(sizes) < radius
        gained = sum(1 / size for size in sizes) - float((1 / np.abs(kept)).sum())
        self._reciprocal_sum += max(gained, 1 / self._largest)
        self._clearance = self._cut.clearance(self._enclosure, projection)
        lowest = min(self._clearance or math.inf, self._smallest)
        marks = (lowest, 4 / self._reciprocal_sum, self._largest, *self._density.landmarks)
        if not self._rule.covers(min(marks), max(marks)):
            self._rule, self._rules = self._rule.around(min(marks), max(marks)), {}
            self._hold_rho_on(self._rule)
        elif self._rule.level < self._finest.rule.level - 3:
            self._hold_rho_on(replace(self._rule, level=self._rule.level + 2))

    def _nodes(self, rule: Rule) -> Nodes:
        if rule not in self._rules:
            self._rules[rule] = Nodes(rule, self._density)
        return self._rules[rule]

    def _hold_rho_on(self, rule: Rule) -> None:
        nodes = self._finest = self._nodes(rule)
        self._series = residual_series(self._latest, self._density.order, nodes.shifts, nodes.unit)

    def _rho_on(self, rule: Rule, thinning: int = 1) -> Host:
        return self._series[:, :: thinning << (self._finest.rule.level - rule.level)]

    def _integrate(
        self, triangle: Host, z: Host, source: Host, projection: Projection, aim: Aim
    ) -> tuple[Nodes, Host, list[Host], Host]:
        """The nodes used, rho and y at them, and the update; y and the update in Schur vectors.

        The rule doubles until it agrees with its every second node. It is halved for the next
        cycle if that one agrees with its own every second node.
        """
        while True:
            nodes, series = self._nodes(self._rule), self._rho_on(self._rule)
            solutions = _shifted_solves(triangle, z, source, series, nodes.shifts, nodes.unit)
            terms, weights = solutions[-1], nodes.nested_weights
            constant: Host | float = 0.0
            if self._latest is None:
                matrix = np.triu(triangle, 1) + np.diag(z)
                terms, own, constant = self._density.first_update(
                    matrix, source, terms, nodes.weights, nodes.shifts
                )
                weights = nodes.nested(own)
            sums = (terms @ weights).reshape(len(z), 3, -1)
            update = sums[:, 0] + constant
            difference, coarse_difference = _small.norms(sums[:, :2] - sums[:, 1:])
            every, outputs = nodes.thinning, len(difference)
            mass = (
                every * _small.quick_norms(terms[:, ::every]) @ np.abs(weights[::every, :outputs])
            )
            allowed = np.maximum(aim.allowed[: len(mass)], aim.rtol * _small.norms(update))
            allowed = np.maximum(1e-4 * allowed, 4e-15 * mass)
            if self._converges_geometrically and self._rule.level >= 2:
                # Then doubling gains at least the factor that the last doubling did.
                difference = difference * np.fmin(difference / coarse_difference, 1)
            if not (difference > allowed).any():
                break
            if 2 * len(nodes.shifts) > MAX_NODES or self._density.is_pole:
                hopeless = np.maximum(1e4 * allowed, 1e3 * projection.eps * mass)
                self.is_unresolved |= bool((difference > hopeless).any())
                break
            self._rule = replace(self._rule, level=self._rule.level + 1)
            if self._rule.level > self._finest.rule.level:
                self._hold_rho_on(self._rule)

        if (
            self._rule.level > self._density.least_level
            and (coarse_difference < 0.03 * allowed).all()
        ):
            self._rule = replace(self._rule, level=self._rule.level - 1)
        self._quadrature = self._quadrature + difference
        if self._latest is None and self._density.is_unknown:
            ends = np.abs(nodes.weights[:, [0, -1]]) @ _small.norms(terms[:, [0, -1]])
            self._quadrature = self._quadrature + ends
        return nodes, series, solutions, update

    def _estimate(
        self,
        projection: Projection,
        triangle: Host,
        z: Host,
        nodes: Nodes,
        solutions: list[Host],
        rho: Host,
        first: bool,
    ) -> None:
        """Bound the integrals of the new residual and of the rounding errors."""
        s, unit, weights = nodes.thin
        # |(A + s)^-1| is judged by the smallest Ritz value so far, by the distance to the present
        # ones, and, for a non-normal A, by the solution just found and by (T + s)^-1 itself.
        normal = unit / (self._smallest + s)
        nearest = unit / np.abs(z[:, None] + s).min(axis=0)
        seen = _small.quick_norms(solutions[0]) / (np.abs(rho) + 1e-150)
        # Entries of modulus 1 in generic phases give the Frobenius norm of the strict triangle.
        generic = np.exp(1j * np.arange(len(z)) ** 2)
        (response,) = _shifted_solves(triangle, z, generic, np.ones((1, len(s))), s, unit)
        coupling = _small.quick_norms(response - generic[:, None] * unit / (z[:, None] + s))
        if len(z) >= _TELLING_DIMENSION:
            self._amplification = float(coupling[0] / normal[0])
        else:
            coupling = np.maximum(coupling, self._amplification * normal)
        resolvent = np.max([normal, seen, nearest, coupling], axis=0)
        # Near 0 the residual polynomial is exp(-z sum(1 / Ritz values)), so what is left of b has
        # eigenvalues of at most this size. Short cycles may never find a Ritz value there.
        fall = -math.log(max(abs(self._series[0, 0]), projection.eps))
        slowest = np.maximum(resolvent, unit / (max(fall, 2.0) / self._reciprocal_sum + s))
        slowest = np.maximum(slowest, _COUPLING_MARGIN * coupling)
        if self._clearance:
            # An eigenvalue that b barely excites may lie as low as the entries allow.
            slowest = np.maximum(slowest, unit / (self._clearance + s))

        krylov: Host | float = 0.0
        noise: Host | float = 0.0
        if first and self._leading:
            norm_of_a = projection.norm if self._allows_zero else projection.norm**0.5
            noise = projection.eps * max(norm_of_a / self._leading.norms[-1], 1.0)
        if self._allows_zero:
            made = _small.norms(projection.noise @ solutions[0][:, 0]) / unit[0]
            self._null_noise = math.hypot(self._null_noise, made, noise)
            departure = float(_small.norms(np.triu(triangle, 1).ravel())) / self._largest
            departure *= projection.is_galerkin
            self._obliqueness = max(self._obliqueness, 1 + _OBLIQUE_MARGIN * min(departure, 1.0))
        series, scale = self._rho_on(nodes.rule, nodes.thinning), abs(self._cut.direction) / unit
        for coefficient, solution in zip(np.abs(series), solutions, strict=True):
            krylov = (krylov + coefficient) * slowest
            noise = (noise + scale * _small.quick_norms(projection.noise @ solution)) * resolvent
        # Earlier rounding errors matter more once a smaller eigenvalue has come to light.
        reach = weights @ (normal ** len(solutions) / (1 + s / self._largest)) + 1e-300
        self._rounding = np.hypot(self._rounding, weights @ noise / reach)
        table = np.zeros((3, len(weights) + self.needs_confirmation))
        own = table[:, : len(weights)]
        krylov = weights @ krylov
        if self._is_local and not self._clearance:
            # It may have a tiny share in any eigenvector, and near 0 that is at most |rho(0)|.
            krylov = np.maximum(krylov, abs(self._series[0, 0]) * reach)
        # After signs of an eigenvalue on the cut, only a residual that has fallen speaks for x.
        is_doubtful = self._was_hit and abs(self._series[0, 0]) > math.exp(-2.0)
        own[0] = np.inf if self.suspicion or is_doubtful else self._margin * krylov
        own[1], own[2] = self._margin * self._rounding * reach + HOST_UNDERFLOW, self._quadrature
        if self._leading and len(self._leading.norms) > 1:
            # The rounding of the earlier products, as the largest eigenvalues magnify it.
            magnified = math.prod(projection.norm / norm for norm in self._leading.norms)
            power = self._largest ** (self._leading.exponent - 1)
            own[1] += projection.eps * magnified * power * self._leading.sizes
        self.errors, self._eps = Errors(table), projection.eps

    def _weigh(self, evidence: Evidence) -> None:
        """`unexplained` is the norm of the part of w that the run has not met, over |A w|.

        A maps that part to the residual rho(0) v, so its eigenvalues are about their ratio.
        """
        assert self._leading is not None
        errors, residual, unexplained = self.errors, abs(self._series[0, 0]), evidence.unexplained
        exponent = self._leading.exponent
        seen, largest = np.array([self._smallest, self._largest]) ** (1 if exponent else 0.5)
        hidden = np.append(
            self._leading.sizes * residual**exponent * unexplained ** (1 - exponent), 0
        )
        if residual >= 0.5 * seen * unexplained:
            # Nothing is hidden; but the sign's error is about the unexplained part in any case.
            self.errors = errors.replaced(np.maximum(errors.krylov, hidden * (not exponent)))
            return
        if exponent:  # below the noise, the residual of a null vector does not fall any further
            level = min(self._obliqueness * self._null_noise, self._null_limit * unexplained)
        else:
            level = self._eps**0.75 * largest * unexplained
        if residual > level:
            self.errors = errors.replaced(krylov=np.maximum(errors.krylov, hidden))
        elif exponent:  # a null space, which a positive power maps to zero
            self.null_radius = level / unexplained
            self.assumed = np.append(
                self._leading.sizes * self.null_radius**exponent * unexplained, 0
            )
        elif unexplained > self._eps**0.4 / self._leading.norms[-1]:
            raise Halt(Status.UNDEFINED, self._cut.explanation)
        else:
            self.errors = errors.replaced(rounding=np.maximum(errors.rounding, hidden))


def _shifted_solves(
    triangle: Host, diagonal: Host, source: Host, series: Host, shifts: Host, unit: Host
) -> list[Host]:
    """The Taylor coefficients of y(s), by one back substitution for all nodes at once."""
    pivots = 1 / (diagonal[:, None] + shifts)
    solutions: list[Host] = []
    for coefficient in series:
        y = source[:, None] * (coefficient * unit)
        if solutions:
            y += solutions[-1] * unit
        for i in range(len(diagonal) - 1, -1, -1):
            row = y[i]
            row -= triangle[i, i + 1 :].dot(y[i + 1 :])
            row *= pivots[i]
        solutions.append(y)
    return solutions
