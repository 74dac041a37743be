"""Powers, sign, log and Stieltjes functions by solves: one run for each band of the integral.

Each run starts from b and has one shift, so no vector carries the rounding errors of one scale of
the spectrum to another, and one factorisation at a time suffices.
"""

import math
from dataclasses import replace

import numpy as np

from ..._backends.operator import Budget
from ..._failure import NULL_VECTOR, Assumed, Assumption, Cause, Failure
from ..._krylov.error_function import ErrorFunction
from ..._krylov.probe import Probe
from ..._krylov.shift_invert.placement import LowEnd, Placement, low_end, placements
from ..._krylov.shift_invert.solves import Solves
from ..._operators.inverse import Inverse
from ..._problem.approximation import GENERIC_FACTOR, Approximation, Errors, RitzRange
from ..._problem.context import Context
from ..._problem.problem import Problem
from ..._types import Array, Host
from ..bundle import bundled, rays
from .cut import ZERO_ROUNDINGS, Cut
from .integrands import FOLDING_ERROR, FOLDING_SHARE, Folded, Integrand
from .mapped import Band, BandCut, BandDensity, BandResolvent
from .product_chain import ProductChain
from .run import integrate

# A start vector's error is taken as this many times what other roundings change of it.
_ROUNDING_MARGIN = 4.0
# A sum may cancel by this factor before another formula is tried.
_CANCELLATION = 10.0
# The rounding of b is taken to reach the square of this many modes that f magnifies most.
_ROUNDED_MODES = 5.0


class BandSum:
    """Adds one band after another to x."""

    def __init__(self, problem: Problem, context: Context, solves: Solves) -> None:
        self._context = context
        self._ritz_range = RitzRange()
        self._problem = problem
        self._solves = solves
        self._space = problem.A.space
        self._x = problem.zeros()
        self._radius = solves.pencil.bounds.radius
        self._errors = self._x.errors
        self._null_radius = 0.0
        # b after the whole part of a positive power, of a norm near 1; and the log of its size.
        self._start = self._space.backend.copy(problem.b)
        self._log_size = 0.0
        #: b over its start. A power of two rounds no entry, which the solves would magnify.
        self._amplitude = self._space.power_of_two(problem.b_norm)
        self._start /= self._amplitude

    def run(self) -> Approximation:
        problem = self._problem
        try:
            if problem.f.positive_exponent and not self._apply_whole_power():
                return self._x.with_diagnostics(
                    assumption=NULL_VECTOR if problem.times.any() else None
                )
            self._add_at_zero()
            for direction, outputs in rays(problem.times).items():
                self._add_ray(direction, outputs)
        except Failure as failure:
            return self._x.abandoned(failure)
        x = replace(self._x, errors=self._errors, norms=self._space.row_norms(self._x.outputs))
        x = x.with_diagnostics(ritz_range=self._ritz_range)
        if problem.tolerance.can_neglect(x.errors.assumed, x.norms):
            return x.without_assumption()
        relative = self._null_radius / self._radius
        return x.with_diagnostics(assumption=Assumption(Assumed.NULL_SPACE, relative))

    def _apply_whole_power(self) -> bool:
        """False if nothing is left."""
        problem = self._problem
        alpha = self._problem.f.positive_exponent
        A = self._problem.A.fresh()
        if not problem.times.any():
            return False
        if not self._radius:  # A is nilpotent, so f(A) b is zero or undefined
            if ProductChain(problem, A, math.ceil(alpha)).norms[-1]:
                raise Failure(Cause.ON_CUT)
            return False
        if alpha > 1:
            chain = ProductChain(problem, A, int(alpha))
            if not chain.norms[-1]:
                return False
            self._start = chain.result / chain.norms[-1]
            self._amplitude = problem.b_norm
            self._log_size = sum(math.log(norm * A.scale) for norm in chain.norms)
            largest = np.abs(problem.times * self._radius) ** alpha * problem.b_norm
            self._errors = self._errors.replaced(rounding=self._space.eps * largest)
        return True

    def _add_at_zero(self) -> None:
        """A Stieltjes function has a value at t = 0, which a run on any matrix finds."""
        problem = self._problem
        (outputs,) = (self._problem.times == 0).nonzero()
        if not len(outputs) or problem.f.positive_exponent:
            return
        identity = replace(problem.A, product=self._space.backend.recur, budget=Budget(math.inf))
        own = replace(
            problem, A=identity, spectrum=problem.spectrum.without_entries(), times=np.zeros(1)
        )
        x = problem.f.restarted(own, self._context.silenced())
        if x.failure:
            raise x.failure
        for i in outputs.tolist():
            self._x.outputs[i, :] = x.outputs[0, :]
        self._errors += Errors(x.errors.table * (problem.times == 0))

    def _add_ray(self, direction: complex, outputs: Host) -> None:
        problem = self._problem
        solves = self._solves
        times = self._problem.times[outputs]
        shift = problem.f.least_cut_shift(times)
        branch_point = -shift / direction if shift else 0.0
        high = self._radius + abs(shift)
        end = low_end(solves, branch_point, self._context.seed)
        end = end._replace(low=min(end.low, high or end.low))
        high = max(high, end.low)
        length = float(abs(times[0]))
        self._ritz_range = self._ritz_range.joined(length * end.low, length * high)
        integrands = list(problem.f.integrands(times, end.low, high, self._log_size))
        for integrand in integrands:
            density, *_ = next(iter(integrand.parts(end.low)))
            bands = placements(solves, end, branch_point, end.low if density.is_pole else high)
            bands = [bands[0]._replace(b=math.inf)] if density.is_pole else bands
            if integrand.constants is not None:
                self._add_multiples(outputs, integrand.constants)
            # The largest part comes first, since each run's tolerance goes by the sum so far.
            for band in bands[:: -1 if integrand.exponent else 1]:
                share = 1 / (len(bands) * len(integrands) + 1)
                self._add_band(integrand, outputs, band, end, shift, high, share)
            if integrand.exponent and end.has_null:
                self._assume_zero(outputs, integrand.exponent, end.null_radius)

    def _add_multiples(self, outputs: Host, factors: Host) -> None:
        problem = self._problem
        sizes = np.zeros(len(self._x.norms))
        for i, factor in zip(outputs.tolist(), factors.tolist(), strict=True):
            self._x.outputs[i, :] += factor * problem.b
        sizes[outputs] = np.abs(factors) * problem.b_norm
        self._x = replace(self._x, norms=self._x.norms + sizes)
        # c |t| is rounded too, which changes its logarithm by eps.
        rounding = self._space.eps * (sizes + problem.b_norm * (sizes > 0))
        self._errors += Errors.of(len(sizes), rounding=rounding)

    def _assume_zero(self, outputs: Host, exponent: float, radius: float) -> None:
        problem = self._problem
        assumed = np.zeros(len(self._x.norms))
        logarithms = (
            problem.f.positive_exponent * np.log(np.abs(problem.times[outputs])) + self._log_size
        )
        assumed[outputs] = np.exp(logarithms) * radius**exponent * problem.b_norm
        folding = FOLDING_ERROR * FOLDING_SHARE**exponent * self._x.norms * (assumed > 0)
        self._errors += Errors.of(len(assumed), assumed=assumed, quadrature=folding)
        self._null_radius = radius

    def _add_band(
        self,
        integrand: Integrand,
        outputs: Host,
        place: Placement,
        end: LowEnd,
        shift: float,
        high: float,
        share: float,
    ) -> None:
        problem = self._problem
        solves = self._solves
        space = self._space
        density, cut, _ = next(iter(integrand.parts(place.p)))
        inverse = solves.at(-(place.p + shift) / cut.direction, place.given, place.p)
        scale = float(abs(cut.direction * inverse.sigma + shift) + end.low)
        G = inverse.operator(scale)
        start, start_error = self._start_vector(inverse, scale, integrand.root, density.order + 1)
        if not (size := space.norm(start)):
            return

        is_folded = bool(integrand.exponent and end.has_null and not place.a)
        place = place._replace(a=FOLDING_SHARE * end.low) if is_folded else place

        def band_of(cut: Cut) -> Band:
            beyond = max(cut.shift - shift / scale, 0.0)
            a = place.a / scale
            b = place.b / scale
            low = end.low / scale
            top = high / scale
            p = -(cut.direction * inverse.sigma / scale + cut.shift)
            return Band(
                max(a - beyond, 0),
                b - beyond,
                p if p.imag else p.real,
                low * (not is_folded) + beyond,
                top + beyond,
                end.null_radius / scale,
                max(scale * inverse.accuracy.gain, 1.0),
                low / 2 * is_folded,
            )

        parts: list[tuple[ErrorFunction, Host]] = []
        for density, cut, served in integrand.parts(scale):
            if (band := band_of(cut)).b > 0:
                turn = 1 / cut.direction
                factor = size * (turn ** (density.order + 1) if integrand.root is None else 1)
                mapped = BandCut(
                    turn,
                    cut.cause,
                    only_zero=cut.only_zero,
                    band=band,
                    floor=ZERO_ROUNDINGS * G.space.eps * (band.b == math.inf),
                )
                if is_folded:
                    density = Folded(density, integrand.exponent, band.a)
                function = BandResolvent(
                    BandDensity(density, band, factor), mapped, start_error / size
                )
                parts.append((function, outputs[served]))
        own = replace(problem.starting_from(start, size), tolerance=problem.tolerance.scaled(share))
        self._x = integrate(
            own,
            replace(self._context, is_partial=True),
            G,
            lambda: bundled(parts, len(problem.times)),
            self._x,
            # A positive power keeps A in the integrand, which damps what a breakdown drops.
            (lambda *_: None) if integrand.exponent else Probe(own, self._context.seed, G),
            self._amplitude,
        )
        self._errors += solves.charged(inverse, self._x).errors
        if self._x.failure:
            raise self._x.failure

    def _start_vector(
        self, inverse: Inverse, scale: float, root: complex | None, power: int
    ) -> tuple[Array, float]:
        """G^power b, or else (A - root) G b / scale; and its error."""
        pencil = self._solves.pencil
        space = self._space
        error = inverse.accuracy.error
        if root is None:
            v = self._start
            # A solve rounds each entry of b. Those errors are independent, so no mode gets much
            # more of them than the largest entry has.
            (largest,) = space.largest_entries([space.backend.xp.abs(v)]).tolist()
            start_error = space.eps * min(_ROUNDED_MODES * largest, 1.0)
            gain = max(scale * inverse.accuracy.gain, 1.0)
            for _ in range(power):
                v = inverse(v) * scale
                start_error = gain * start_error + error * space.norm(v)
            return v, start_error
        # (A - sigma)^-1 (A - root) b = b + (sigma - root) (A - sigma)^-1 b, unless that cancels.
        solved = inverse(self._start) * (inverse.sigma - root)
        summed = self._start + solved, error * space.norm(solved) + space.eps
        if _CANCELLATION * space.norm(summed[0]) > 1:
            return summed
        v, other = (
            inverse.solve(pencil.residual(factor * self._start, root)) / -factor
            for factor in (1.0, GENERIC_FACTOR)
        )
        start_error = max(_ROUNDING_MARGIN * space.norm(v - other), error * space.norm(v))
        return (v, start_error) if start_error < summed[1] else summed
