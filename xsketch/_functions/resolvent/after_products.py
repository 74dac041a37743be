"""The error function of a run that starts from A w, as those of positive powers and the sign do.

A small eigenvalue hides in A w by its own size. So one more output, the witness, solves the system
at s = 0, from which w can be rebuilt; the part of w that is left unexplained reveals it.
"""

import math
from collections.abc import Sequence

import numpy as np

from ... import _small
from ..._failure import Failure
from ..._krylov.error_function import ROUNDING_SHARE
from ..._krylov.probe import RitzValues
from ..._krylov.projection import Projection
from ..._krylov.unreached import Unreached
from ..._problem.approximation import Errors
from ..._problem.tolerance import Tolerance
from ..._types import Host
from .cut import Cut
from .error_function import Cycle, Norms, ResolventErrorFunction, Schur
from .quadrature import Density, Nodes

# Rounding can move a well-conditioned zero eigenvalue by this many times the backward error of H.
_ROUNDING_MARGIN = 16.0
# And by this many times more, if H is as far from normal as it is large.
_OBLIQUE_MARGIN = 4.0
# However inexact H is, no eigenvalue above eps to this power times |A| is taken for zero.
_NULL_EXPONENT = 2 / 3
# Rounding splits a Jordan block at zero into eigenvalues of up to this times sqrt(eps) |A|.
_SPLIT = 4.0
# They show by a part of the witness that is this many times w, and unexplained.
_JORDAN_GAIN = 10.0
# An unexplained part whose eigenvalues are above this share of the least Ritz value hides nothing.
_VISIBLE = 0.5
# The sign's run is on A^2, and cannot tell from zero an eigenvalue of A below eps to this power.
_SIGN_ZERO = 0.75
# It is undefined if that holds a share of b above eps to this power.
_SIGN_SHARE = 0.4
# An eigenvalue that passes for zero may lie this many times beyond the radius that is reckoned.
_RADIUS_MARGIN = 10.0
# The witness covers the cut up to the least Ritz value, but at most to this share of |A|.
_WITNESS_REACH = 0.01


class ResolventAfterProducts(ResolventErrorFunction):
    """Gives A^exponent w, or sign(A) w for exponent 0.

    `norms` holds |A u| for each unit vector u that was multiplied, from b to w; and `sizes` the
    modulus of the constant factor of each output.
    """

    needs_confirmation = True

    def __init__(
        self, density: Density, cut: Cut, exponent: float, norms: Sequence[float], sizes: Host
    ) -> None:
        super().__init__(density, cut, None, False)
        self._exponent = exponent
        self._norms = norms
        self._sizes = np.append(sizes, 0)
        self._allows_zero = exponent > 0
        # A null space shows only in a residual that has fallen to the rounding of double precision.
        self.may_relax = not self._allows_zero
        #: What rounding may have added to the residual at s = 0.
        self._null_rounding = self._eps = 0.0
        #: A guess at the norm of a null space's projector, by which it magnifies that rounding.
        self._obliqueness = 1.0
        #: Fixed at the first claim, since later Ritz values may be of a null space.
        self._witness_reach = 0.0
        #: The updates along Ritz values that are zero, that may be taken for it, and that may be
        #: those of a Jordan block there.
        self._null_parts: Host = np.zeros((3, len(self._sizes)))

    def _is_hit(self, projection: Projection) -> bool:
        if not self._allows_zero:
            return super()._is_hit(projection)
        start_error = _ROUNDING_MARGIN * projection.eps * projection.norm / self._norms[-1]
        return self._cut.is_hit(projection, None, abs(self._quadrature.rho[0, 0]), start_error)

    def _apply_and_restart(
        self, projection: Projection, schur: Schur, tolerance: Tolerance
    ) -> Cycle:
        cycle = super()._apply_and_restart(projection, schur, tolerance)
        at_zero = cycle.solutions[0][:, :1] / cycle.nodes.scale[0]
        witness = self._cut.direction * at_zero
        witness = witness.real if self.coordinates.dtype.kind != "c" else witness
        self.coordinates = np.concatenate((self.coordinates, witness), axis=1)
        self._eps = projection.eps
        if self._allows_zero:
            made = _small.norms(projection.backward_error.dot(at_zero)).item()
            self._null_rounding = math.hypot(self._null_rounding, made)
        return cycle

    def _start_error(self) -> float:
        """A w is wrong by eps |A|, relative to |A w|."""
        if not self._is_first:
            return 0.0
        norm = self._cycle.projection.norm
        return self._eps * max((norm if self._allows_zero else norm**0.5) / self._norms[-1], 1.0)

    def _publish(self, least_error: Host, cycle_rounding: Host) -> None:
        super()._publish(np.append(least_error, 0.0), np.append(cycle_rounding, 0.0))

    def _may_only_advance(self, known: Norms) -> bool:
        is_near_zero = self._least_now <= 2 * max(self._null_radii()) or self._null_parts.any()
        return super()._may_only_advance(known) and not (self._allows_zero and is_near_zero)

    def _estimate(self, norms: Norms, on_residual: Host) -> None:
        super()._estimate(norms, on_residual)
        projection = self._cycle.projection
        eps = projection.eps
        self.errors = Errors(np.concatenate((self.errors.table, Errors.of(1).table), axis=1))
        if len(self._norms) > 1:  # the earlier products' rounding, times the largest eigenvalues
            magnified = math.prod(projection.norm / norm for norm in self._norms)
            earlier = eps * magnified * self._largest ** (self._exponent - 1) * self._sizes
            self.errors = self.errors.replaced(rounding=self.errors.rounding + earlier)
        if self._allows_zero:
            self._null_rounding = math.hypot(self._null_rounding, self._start_error())
            departure = _small.departure(self._cycle.schur.triangle) / self._largest
            departure = min(departure * projection.is_galerkin, 1.0)
            self._obliqueness = max(self._obliqueness, 1 + _OBLIQUE_MARGIN * departure)
            # Once the rest has converged, the process finds a null vector that rounding let in.
            radius = _ROUNDING_MARGIN * _small.peak(projection.backward_error)
            self.has_overshot = self._least_now < min(radius, self._null_limit)
            self._note_null_parts(projection)

    @property
    def _null_limit(self) -> float:
        return float(self._eps**_NULL_EXPONENT * self._largest)

    def _null_radii(self) -> tuple[float, float, float]:
        """Those of `_null_parts`."""
        split = _SPLIT * self._eps**0.5 * self._largest
        return self._cut.zero_radius(self._cycle.projection), self._null_limit, split

    def _note_null_parts(self, projection: Projection) -> None:
        """A w lacks a null space, so an update there comes from rounding or a Jordan block."""
        radii = self._null_radii()
        if self._least_now <= 2 * max(radii):  # `Cut.checked` puts a zero there
            parts = np.array([self._update_below(projection, radius) for radius in radii])
            parts[:2] *= self._sizes > 0
            self._null_parts = self._null_parts + parts
        # After a breakdown, repetition may replace the rounding error; it would not show this one.
        name, share = ("krylov", 1.0) if projection.invariant else ("rounding", ROUNDING_SHARE)
        self.errors = self.errors.replaced(
            **{name: getattr(self.errors, name) + self._null_parts[0] / share}
        )

    def _weigh(self, evidence: tuple[float, RitzValues | Unreached | None]) -> None:
        unexplained, probe = evidence
        self._weigh_breakdown(probe, 1.0 if self._exponent else 0.5)  # the sign's run is on A^2
        self._weigh_unexplained(unexplained)
        self._weigh_unreached(probe)

    def _unreached_norm(self, nodes: Nodes, radius: float, may_cross: bool) -> Host:
        if not self._witness_reach:
            self._witness_reach = min(self._smallest, _WITNESS_REACH * self._largest)
        is_beyond = nodes.thin[0] > self._witness_reach
        return super()._unreached_norm(nodes, radius, may_cross) * (is_beyond & may_cross)

    def _weigh_unexplained(self, unexplained: float) -> None:
        """`unexplained` is the norm u of the part of w that the run has not met, over |A w|.

        A maps that part to the residual r = rho(0) v, so its eigenvalues are about |r| / u, and
        f makes of it the error hidden = size (|r| / u)^exponent u.
        """
        errors = self.errors
        residual = abs(self._quadrature.rho[0, 0])
        exponent = self._exponent
        if min(unexplained, self._null_parts[2, -1]) * self._norms[-1] > _JORDAN_GAIN:
            split = self._null_parts[2] * (self._sizes > 0)
            errors = errors.replaced(rounding=np.maximum(errors.rounding, split / ROUNDING_SHARE))
        seen, largest = np.array([self._smallest, self._largest]) ** (1 if exponent else 0.5)
        hidden = self._sizes * residual**exponent * unexplained ** (1 - exponent)
        if exponent:  # the residual of a null vector does not fall below its rounding
            level = min(self._obliqueness * self._null_rounding, self._null_limit * unexplained)
        else:
            level = self._eps**_SIGN_ZERO * largest * unexplained
        self._null_radius = 0.0
        if residual >= _VISIBLE * seen * unexplained:  # the sign's error is about u in any case
            self.errors = errors.replaced(krylov=np.maximum(errors.krylov, hidden * (not exponent)))
        elif residual > level:
            self.errors = errors.replaced(krylov=np.maximum(errors.krylov, hidden))
        elif exponent:  # a null space, which a positive power maps to zero
            self._null_radius = level / unexplained
            assumed = self._sizes * self._null_radius**exponent * unexplained
            spurious = np.minimum(self._null_parts[1], assumed)  # what x has of that part
            self.errors = errors.replaced(
                assumed=_RADIUS_MARGIN**exponent * assumed,
                rounding=np.maximum(errors.rounding, spurious / ROUNDING_SHARE),
            )
        elif unexplained > self._eps**_SIGN_SHARE / self._norms[-1]:
            raise Failure(self._cut.cause)
        else:
            self.errors = errors.replaced(
                rounding=np.maximum(errors.rounding, hidden / ROUNDING_SHARE)
            )
