"""The paper's error function (3.3), restarted by quadrature; and its error estimate.

docs/estimates.md derives the formulas.
"""

import copy
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ... import _small
from ..._failure import Cause, Failure
from ..._krylov.error_function import ErrorFunction
from ..._krylov.probe import RitzValues
from ..._krylov.projection import Projection
from ..._krylov.unreached import Unreached
from ..._operators.enclosure import Enclosure
from ..._problem.approximation import HOST_UNDERFLOW, Errors
from ..._problem.tolerance import Tolerance
from ..._types import Host
from .adaptive import AdaptiveQuadrature
from .cut import Cut
from .quadrature import Density, Nodes
from .residual import shifted_solves

# Signs of an eigenvalue on the cut may be passing ones; after this many cycles they are not.
_SUSPECT_CYCLES = 10
# A residual that has grown by eps to the minus this leaves too few digits to recover.
_DIVERGENCE = 0.6
# rho falls by a factor e over s = 1 / sum(1 / |Ritz values|); the rule must resolve this many.
_FALLS = 4
# Before rho(0) has fallen by e to this power, its fall says nothing of what is left.
_LEAST_FALL = 2.0
# No update has checked a first cycle's estimate, and its least Ritz value may yet fall this much.
_FIRST_FALL = 8.0
# Or this much, if its residual is about its own size.
_FIRST_FALL_IF_ADRIFT = 300.0
# H is a section of A, and shows only a part of how far from normal that is.
_COUPLING_MARGIN = 2.0
# A cycle of fewer dimensions shows nothing of that, so the last longer one's finding stands;
# and a run of fewer steps makes no claim, unless it has several with exact inner products.
_TELLING_DIMENSION = 4
# An accurate Ritz value on the cut that goes away again shows a pseudospectrum that reaches it.
# Only Galerkin cycles then still see the size of the resolvent; the others miss about this factor.
_PSEUDOSPECTRUM_MARGIN = 20.0
# The resolvent's norms are estimated anew once the least Ritz value has fallen by this factor.
_NOTABLE_FALL = 1.25


class Schur(NamedTuple):
    """H = Z T Z^H in the variable of the cut, with the poles that are T's diagonal."""

    triangle: Host
    vectors: Host
    poles: Host
    #: Those of the kept vectors, in the cycle before.
    kept: Host


class Cycle(NamedTuple):
    """What the estimate needs of one."""

    projection: Projection
    schur: Schur
    nodes: Nodes
    #: The Taylor coefficients of y(s) at the thinned nodes, and the rho(s) that they are for.
    solutions: list[Host]
    rho: Host
    #: The rounding errors of the cycles before it; see `_add_rounding`.
    earlier_rounding: Host | float


class Norms(NamedTuple):
    """What the latest certified cycle has found of the resolvent, at its thinned nodes."""

    nodes: Nodes
    #: The least modulus of a Ritz value until then.
    smallest: float
    on_rounding: Host
    #: The factors that take |D y| to the units of that.
    to_z: Host
    #: See `_reach`.
    reach: Host
    #: The weights that turn |rho| into `least_error`.
    least_weights: Host


class _Breakdown(NamedTuple):
    """One that has dropped a residual."""

    projection: Projection
    nodes: Nodes
    #: The resolvent's norms that the rounding errors reckon with, and each node's part of those.
    norms: Host
    parts: Host


class Findings(NamedTuple):
    #: If there are signs that f is undefined on the spectrum.
    suspicion: Cause | None
    #: The largest eigenvalue that may have been taken for zero.
    null_radius: float
    #: The moduli of all Ritz values lie between these, in the variable of the cut.
    least: float
    largest: float


class ResolventErrorFunction(ErrorFunction):
    """The error is the integral of g(s) rho(s) (A + s)^-1 v ds, for the next start vector v.

    A cycle solves (H + s) y(s) = rho(s) e at all nodes with one Schur form, and integrates g y.
    Higher powers of the resolvent are Taylor coefficients in s of the same equation.
    """

    may_relax = True
    #: f maps a null space to zero.
    _allows_zero = False

    def __init__(
        self, density: Density, cut: Cut, enclosure: Enclosure | None, is_local: bool
    ) -> None:
        self._cut = cut
        self._enclosure = enclosure
        self._is_local = is_local
        self._margin = 1.0
        self._quadrature = AdaptiveQuadrature(density)
        #: The least modulus of a Ritz value so far; and the sum of their reciprocals.
        self._smallest = math.inf
        self._reciprocal_sum = 0.0
        #: Where the least Ritz value may be heading.
        self._floor = math.inf
        #: Of the latest cycle: the least modulus, |A|, and `Cut.clearance`.
        self._least_now = self._largest = self._clearance = 0.0
        self._suspect_cycles = 0
        self._was_hit = False
        self._null_radius = 0.0
        #: The factor by which non-normality raises |A^-1| above 1 / (the least Ritz value).
        self._amplification = 0.0
        #: The least |rho(0)| of the claims that have left rows unreached.
        self._least_residual = math.inf
        self._steps = 0
        self._rounding: Host | float = 0.0
        self._known_norms: Norms | None = None
        self._breakdown: _Breakdown | None = None

    def priority(self, ritz_values: Host) -> Host:
        return np.abs(self._cut.variable(ritz_values))

    def adjust(self, projection: Projection) -> Projection:
        return self._cut.cleared(projection)

    def findings(self) -> tuple[Findings]:
        suspicion = self._cut.cause if self._suspect_cycles else None
        return (Findings(suspicion, self._null_radius, self._smallest, self._largest),)

    def _absorb(self, projection: Projection, tolerance: Tolerance, cycle_length: int) -> None:
        self._quadrature = copy.copy(self._quadrature)
        is_hit = self._watch_cut(projection.unmoved or projection)
        schur = self._factorise(projection)
        self._cycle = self._apply_and_restart(projection, schur, tolerance)
        self.growth = _small.peak(self._quadrature.rho[0])
        if self._suspect_cycles > _SUSPECT_CYCLES or not self.growth < projection.eps**-_DIVERGENCE:
            raise Failure(self._cut.cause if is_hit else Cause.DIVERGED)
        self.failure = Failure(Cause.QUADRATURE) if self._quadrature.is_unresolved else None
        if self._known_norms and self._may_only_advance(self._known_norms):
            self._add_rounding(self._known_norms)
            self.is_certified = False
        else:
            self._certify()

    def _apply_and_restart(
        self, projection: Projection, schur: Schur, tolerance: Tolerance
    ) -> Cycle:
        """The paper's (3.3), with rho(s) the product of gamma_m / phi_m(-s) over the cycles."""
        quadrature = self._quadrature
        triangle, vectors, poles, kept = schur

        # err(H) e_1 = integral of g(s) rho(s) (H + s)^-1 e_1 ds
        e_1 = projection.start.dot(vectors.conj())
        update, nodes, y, *_ = quadrature.integrate(triangle, poles, e_1, tolerance, projection.eps)
        self.coordinates = vectors.dot(update)
        if projection.is_real and nodes.weights.dtype.kind != "c":
            self.coordinates = self.coordinates.real
        thin = [vectors.dot(each[:, :: nodes.thinning]) for each in y]
        rho = quadrature.rho_on(nodes.rule, nodes.thinning)[0]

        # rho(s) = rho(s) prod(-h[j + 1, j]) / prod(theta_j + s)
        subdiagonals = -self._cut.direction * projection.subdiagonals
        subdiagonals[0] *= projection.start[len(kept)]
        quadrature.restart(poles, kept, subdiagonals)
        return Cycle(projection, schur, nodes, thin, rho, self._rounding)

    def _watch_cut(self, projection: Projection) -> bool:
        """Whether this cycle shows signs of an eigenvalue on it."""
        is_hit = self._is_hit(projection)
        if is_hit and not projection.is_galerkin:
            self._margin = _PSEUDOSPECTRUM_MARGIN
        self._suspect_cycles = self._suspect_cycles + 1 if is_hit else 0
        self._was_hit |= is_hit
        return is_hit

    def _factorise(self, projection: Projection) -> Schur:
        """Find the Ritz values, and let the quadrature cover them."""
        cut = self._cut
        triangle, vectors = _small.complex_schur(*projection.schur[:2])
        z = cut.checked(cut.variable(triangle.diagonal()), projection, self._allows_zero)
        kept = cut.variable(projection.kept_values)
        marks = self._note_spectrum(z, kept, projection)
        self._quadrature.cover(*marks, is_clear=_small.least(z.real) > 0)
        self._floor = self._smallest
        if self._quadrature.latest is None:
            least = np.abs(z).argmin()
            is_adrift = 2 * abs(projection.subdiagonal * vectors[-1, least]) > abs(z[least])
            self._floor /= _FIRST_FALL_IF_ADRIFT if is_adrift else _FIRST_FALL
        return Schur(cut.direction * triangle, vectors, cut.poles(z), cut.poles(kept))

    def _may_only_advance(self, known: Norms) -> bool:
        """Whether nothing is amiss, and the resolvent's norms are likely to be as they were."""
        projection = self._cycle.projection
        if known.nodes is not self._cycle.nodes or self.failure or self._was_hit:
            return False
        is_ordinary = projection.is_galerkin and not projection.invariant
        return is_ordinary and _NOTABLE_FALL * self._smallest > known.smallest

    def _certify(self) -> None:
        projection, schur, nodes, solutions, rho, _ = self._cycle
        normal = self._normal_norm(nodes, self._smallest)
        seen = _small.quick_norms(solutions[0]) / (np.abs(rho) + 1e-150)
        # A residual that rises again on unreached rows has been magnified on its way.
        seen = seen * max(abs(rho[0]) / (self._least_residual + 1e-150), 1.0)
        on_rounding, on_residual = self._resolvent_norms(
            schur.triangle, schur.poles, nodes, normal, seen, projection.eps
        )
        reach = self._reach(nodes, len(solutions))
        least_weights = nodes.thin[2] * normal ** len(solutions)
        to_z = abs(self._cut.direction) / np.abs(nodes.thin[1])
        self._known_norms = Norms(nodes, self._smallest, on_rounding, to_z, reach, least_weights)
        self._estimate(self._known_norms, on_residual)
        self.is_certified = True

    def _weigh(self, probe: Any) -> None:
        """f has no value on a null space, so one that a probe finds is assumed to be unexcited."""
        self._weigh_unreached(probe)
        self._null_radius = self._weigh_breakdown(probe, 0.0)
        if self._null_radius:
            self.errors = self.errors.replaced(assumed=np.inf)

    def _weigh_unreached(self, probe: RitzValues | Unreached | None) -> None:
        if not isinstance(probe, Unreached):
            return
        self._least_residual = min(self._least_residual, abs(self._quadrature.rho[0, 0]))
        projection, _, nodes, *_ = self._cycle
        radius = self._cut.zero_radius(projection)
        may_cross = not (probe.turn or self._cut.least_real_part(probe.discs) > -radius)
        hidden = self._krylov_error(nodes, self._unreached_norm(nodes, radius, may_cross))
        krylov = self.errors.krylov.copy()
        krylov[: len(hidden)] = np.maximum(krylov[: len(hidden)], hidden)
        self.errors = self.errors.replaced(krylov=krylov)

    def _unreached_norm(self, nodes: Nodes, radius: float, may_cross: bool) -> Host:
        """scale |(A + s)^-1|, if A + s is singular but for rounding wherever it can be.

        If the discs or the numerical range do not cross the cut, that is only at the branch point.
        """
        s, scale, _ = nodes.thin
        is_near = (s < self._largest) & may_cross
        return np.where(is_near, scale / radius, self._normal_norm(nodes, radius))

    def _weigh_breakdown(self, probe: RitzValues | Unreached | None, damping: float) -> float:
        """A dropped residual meets the whole resolvent, of which a probe shows more than H does.

        The start vector has been multiplied by this power of the run's operator, which damps small
        eigenvalues. Returns the radius of a null space, which is left out; or 0.
        """
        if not (isinstance(probe, RitzValues) and self._breakdown):
            return 0.0
        cut = self._cut
        projection, nodes, known, parts = self._breakdown
        norm = max(projection.norm, _small.peak(probe.values))
        radius = cut.doubt_radius(replace(projection, norm=norm))
        # Only moduli count, since a Ritz value on the cut may be spurious.
        moduli = np.abs(cut.variable(probe.triangle.diagonal()))
        poles = cut.poles(np.where(moduli > radius, moduli, self._largest))
        norms = np.maximum(*_norms_of_triangle(cut.direction * probe.triangle, poles, nodes))
        s = np.abs(nodes.thin[0])
        gains = (s / (s + self._smallest)) ** damping * (norms / known) ** len(self._quadrature.rho)
        rounding = self.errors.rounding.copy()
        rounding[: len(parts)] *= np.fmax(parts.dot(np.maximum(gains, 1)) / parts.sum(axis=1), 1)
        self.errors = self.errors.replaced(rounding=rounding)
        return radius * bool((moduli <= radius).any())

    def _is_hit(self, projection: Projection) -> bool:
        return self._cut.is_hit(projection, self._smallest, abs(self._quadrature.rho[0, 0]), 0.0)

    def _update_below(self, projection: Projection, radius: float) -> Host:
        """The norm of each update's part that only the Ritz values below `radius` can give."""
        if not _small.least(np.abs(self._cut.variable(projection.schur[2]))) < radius:
            return np.zeros(self.coordinates.shape[1])
        triangle, vectors = _small.complex_schur(*projection.schur[:2])
        is_above = np.abs(self._cut.variable(triangle.diagonal())) >= radius
        beyond = _small.reorder_schur(triangle, vectors, is_above)[1][:, is_above.sum() :]
        return np.linalg.norm(beyond.conj().T @ self.coordinates, axis=0)

    def _note_spectrum(self, z: Host, kept: Host, projection: Projection) -> tuple[float, ...]:
        """Take in the Ritz values, and return the values of s at which the integrand changes."""
        sizes = np.abs(z).tolist()
        self._steps = self._steps + len(z) - len(kept)
        self._least_now = min(sizes)
        self._smallest = min(self._smallest, *sizes)
        self._largest = max(projection.norm * abs(self._cut.direction), *sizes)
        self.sensitivity = self._largest / self._smallest
        gained = sum(1 / size for size in sizes) - sum((1 / np.abs(kept)).tolist())
        self._reciprocal_sum += max(gained, 1 / self._largest)
        self._clearance = self._cut.clearance(self._enclosure, projection)
        lowest = min(self._clearance or math.inf, self._smallest)
        return lowest, _FALLS / self._reciprocal_sum, self._largest

    def _resolvent_norms(
        self, triangle: Host, z: Host, nodes: Nodes, normal: Host, seen: Host, eps: float
    ) -> tuple[Host, Host]:
        """Two guesses at scale |(A + s)^-1|: on rounding errors, and on the residual.

        The first is the largest of `normal` = 1 / (least Ritz value so far + s), 1 / distance(-s,
        Ritz values), `seen` = |y| / |rho|, and the part of |(T + s)^-1| that non-normality adds.
        """
        nearest, coupling = _norms_of_triangle(triangle, z, nodes)
        if len(z) >= _TELLING_DIMENSION:
            self._amplification = float(coupling[0] / normal[0])
        else:
            coupling = np.maximum(coupling, self._amplification * normal)
        on_rounding = np.maximum(np.maximum(normal, seen), np.maximum(nearest, coupling))
        beyond = np.maximum(self._hidden_norm(nodes, eps), _COUPLING_MARGIN * coupling)
        return on_rounding, np.maximum(on_rounding, beyond)

    def _normal_norm(self, nodes: Nodes, least: float) -> Host:
        """scale |(A + s)^-1| for a Hermitian A with this least eigenvalue."""
        s, scale, _ = nodes.thin
        return scale / (least + s)

    def _reach(self, nodes: Nodes, power: int) -> Host:
        """The integral for the rounding errors, if A were Hermitian and had this spectrum."""
        s, _, weights = nodes.thin
        normal = self._normal_norm(nodes, self._smallest) ** power / (1 + s / self._largest)
        return weights.dot(normal) + 1e-300

    def _hidden_norm(self, nodes: Nodes, eps: float) -> Host:
        """That norm on what is left of b, beyond what the Ritz values show."""
        # Near 0 the residual polynomial is exp(-z sum(1 / Ritz values)), so what is left of b has
        # eigenvalues of at most -log|rho(0)| / that sum. Short cycles may never find them.
        fall = max(-math.log(max(abs(self._quadrature.rho[0, 0]), eps)), _LEAST_FALL)
        # And an eigenvalue that b barely excites may lie as low as the entries allow.
        floor = self._floor if fall > _LEAST_FALL else math.inf  # before that nothing is claimed
        return self._normal_norm(nodes, min(fall / self._reciprocal_sum, self._clearance or floor))

    @property
    def _is_first(self) -> bool:
        """Whether the latest cycle is."""
        return self._quadrature.latest is None or self._quadrature.latest.earlier is None

    def _start_error(self) -> Host | float:
        """The rounding error of the latest cycle's start vector, beyond what D holds."""
        return 0.0

    def _add_rounding(self, norms: Norms) -> Host:
        """Add the integral of |g(s)| |D y(s)| |(A + s)^-1| ds, in squares; return its terms.

        For a higher power of the resolvent, the loop is Horner's rule in |(A + s)^-1|.
        """
        cycle = self._cycle
        terms: Any = self._start_error()
        for y in cycle.solutions:
            made = _small.quick_norms(cycle.projection.backward_error.dot(y))
            terms = (terms + norms.to_z * made) * norms.on_rounding
        own = cycle.nodes.thin[2].dot(terms)
        # Earlier rounding errors matter more once a smaller eigenvalue has come to light. So they
        # are held relative to the same integral for a normal A with this spectrum.
        self._rounding = np.hypot(cycle.earlier_rounding, own / norms.reach)
        rho = np.abs(self._quadrature.rho_on(cycle.nodes.rule, cycle.nodes.thinning)[0])
        self._publish(norms.least_weights.dot(rho), self._margin * own)
        return np.asarray(terms)

    def _publish(self, least_error: Host, cycle_rounding: Host) -> None:
        self.least_error = least_error
        self.cycle_rounding = cycle_rounding

    def _krylov_error(self, nodes: Nodes, on_residual: Host) -> Host:
        """The integral of |g(s)| |rho(s)| |(A + s)^-1| ds."""
        terms = np.zeros(1)
        for coefficient in np.abs(self._quadrature.rho_on(nodes.rule, nodes.thinning)):
            terms = (terms + coefficient) * on_residual
        return np.asarray(nodes.thin[2].dot(terms))

    def _estimate(self, norms: Norms, on_residual: Host) -> None:
        projection = self._cycle.projection
        nodes = norms.nodes
        reach = norms.reach
        weights = nodes.thin[2]
        terms = self._add_rounding(norms)
        if projection.dropped_residual:
            self._breakdown = _Breakdown(projection, nodes, norms.on_rounding, weights * terms)
            self.needs_confirmation = True
        krylov = self._krylov_error(nodes, on_residual)
        at_zero = abs(self._quadrature.rho[0, 0])
        if self._is_local and not self._clearance:
            # It may have a tiny share in any eigenvector, and near 0 that is at most |rho(0)|.
            krylov = np.maximum(krylov, at_zero * reach)
            self.needs_confirmation = True
        # After signs of an eigenvalue on the cut, only a residual that has fallen speaks for x.
        is_doubtful = self._suspect_cycles or (self._was_hit and at_zero > math.exp(-_LEAST_FALL))
        if self._steps < _TELLING_DIMENSION and not projection.invariant:
            is_doubtful |= self._steps == 1 or not projection.is_galerkin
        self.errors = Errors.of(
            len(weights),
            krylov=np.inf if is_doubtful else self._margin * krylov,
            rounding=self._margin * self._rounding * reach + HOST_UNDERFLOW,
            quadrature=self._quadrature.error,
        )


def _norms_of_triangle(triangle: Host, poles: Host, nodes: Nodes) -> tuple[Host, Host]:
    """scale |(T + s)^-1| in two parts: that of the diagonal, and what non-normality adds."""
    s, scale, _ = nodes.thin
    # Entries of modulus 1 in generic phases give the Frobenius norm of the strict triangle.
    generic = np.exp(1j * np.arange(len(poles)) ** 2)
    (response,) = shifted_solves(triangle, poles, generic, np.ones((1, len(s))), s, scale)
    diagonal = scale / (poles[:, None] + s)
    coupling = _small.quick_norms(response - generic[:, None] * diagonal)
    return np.maximum.reduce(np.abs(diagonal)), coupling
