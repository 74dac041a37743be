"""Powers, sign, log and Stieltjes functions by solves: one run for each band of the integral.

Each run starts from b and has one shift, so no vector carries the rounding errors of one scale of
the spectrum to another, and one factorisation at a time suffices.
"""

import math
from dataclasses import replace

import numpy as np

from ..._backends.operator import Budget
from ..._matrix.inverse import Inverse
from ..._restart.error_function import ErrorFunction
from ..._restart.errors import NULL_VECTOR, Approximation, Errors
from ..._restart.problem import Problem
from ..._restart.stopping import Tolerance
from ..._result import Halt, Status
from ..._types import Array, Host
from ..bundle import bundled, rays
from ..resolvent.cut import ON_CUT, ZERO_ROUNDINGS, Cut
from ..resolvent.integral import integrate
from ..resolvent.powers import NULL_SPACE, ProductChain
from . import integrands as forms
from .integrands import Integrand
from .mapped import Band, BandCut, BandDensity, BandResolvent
from .placement import LowEnd, Placement, low_end, placements
from .solves import Solves

# A start vector's error is taken as this many times what other roundings change of it.
_NOISE_MARGIN = 4.0
# A sum may cancel by this factor before another formula is tried.
_CANCELLATION = 10.0
_GENERIC_FACTOR = math.sqrt(0.6)
# An assumption that could cost this share of the tolerance is simply counted as an error.
_NEGLIGIBLE = 0.01


class BandSum:
    """Adds one band after another to x."""

    def __init__(self, problem: Problem, solves: Solves) -> None:
        self._problem, self._solves, self._space = problem, solves, problem.A.space
        self._x, self._radius = problem.zeros(), solves.pencil.bounds.radius
        self._errors, self._null_radius = self._x.errors, 0.0
        # b after the whole part of a positive power, as a unit vector; and the log of its size.
        self._start, self._log_size = self._space.backend.copy(problem.b), 0.0
        self._space.normalise(self._start[None, :], 0, problem.b_norm)

    def run(self) -> Approximation:
        problem = self._problem
        try:
            if forms.is_positive_power(problem.f) and not self._apply_whole_power():
                return self._x.with_diagnostics(assumption=NULL_VECTOR * bool(problem.times.any()))
            self._add_at_zero()
            for direction, rows in rays(problem.times).items():
                self._add_ray(direction, rows)
        except Halt as halt:
            return self._x.abandoned(halt)
        x = replace(self._x, errors=self._errors, norms=self._space.row_norms(self._x.rows))
        if (x.errors.assumed <= _NEGLIGIBLE * problem.tolerance.allowed(x.norms)).all():
            return x.without_assumption()
        relative = self._null_radius / self._radius
        return x.with_diagnostics(assumption=NULL_SPACE.format(radius=relative))

    def _apply_whole_power(self) -> bool:
        """False if nothing is left."""
        problem, alpha, A = self._problem, self._problem.f.alpha, self._problem.A.fresh()
        if not problem.times.any():
            return False
        if not self._radius:  # A is nilpotent, so f(A) b is zero or undefined
            if ProductChain(problem, A, math.ceil(alpha)).norms[-1]:
                raise Halt(Status.UNDEFINED, ON_CUT)
            return False
        if alpha > 1:
            chain = ProductChain(problem, A, int(alpha))
            if not chain.norms[-1]:
                return False
            self._start = chain.result / chain.norms[-1]
            self._log_size = sum(math.log(norm * A.unit) for norm in chain.norms)
            largest = np.abs(problem.times * self._radius) ** alpha * problem.b_norm
            self._errors = self._errors.replaced(rounding=self._space.eps * largest)
        return True

    def _add_at_zero(self) -> None:
        """A Stieltjes function has a value at t = 0, which a run on any matrix finds."""
        problem, (rows,) = self._problem, (self._problem.times == 0).nonzero()
        if not len(rows) or forms.is_positive_power(problem.f):
            return
        identity = replace(problem.A, product=self._space.backend.recur, budget=Budget(math.inf))
        silent = replace(problem.progress, history=[], callback=None)
        own = replace(problem, A=identity, structure=None, times=np.zeros(1), progress=silent)
        x = problem.f.solve(own)
        if x.halt:
            raise x.halt
        for i in rows.tolist():
            self._x.rows[i, :] = x.rows[0, :]
        self._errors += Errors(x.errors.table * (problem.times == 0))

    def _add_ray(self, direction: complex, rows: Host) -> None:
        problem, solves, times = self._problem, self._solves, self._problem.times[rows]
        shift = forms.tip(problem.f, times)
        tip, high = -shift / direction if shift else 0.0, self._radius + abs(shift)
        end = low_end(solves, tip, problem.seed)
        end = end._replace(low=min(end.low, high or end.low))
        high = max(high, end.low)
        if problem.met:
            problem.met.note(*(float(abs(times[0])) * z for z in (end.low, high)))
        integrands = list(forms.integrands(problem.f, times, end.low, high, self._log_size))
        for integrand in integrands:
            density, *_ = next(iter(integrand.parts(end.low)))
            bands = placements(solves, end, tip, end.low if density.is_pole else high)
            bands = [bands[0]._replace(b=math.inf)] if density.is_pole else bands
            if integrand.constants is not None:
                self._add_multiples(rows, integrand.constants)
            # The largest part comes first, since each run's tolerance goes by the sum so far.
            for band in bands[:: -1 if integrand.exponent else 1]:
                share = 1 / (len(bands) * len(integrands) + 1)
                self._add_band(integrand, rows, band, end, shift, high, share)
            if integrand.exponent and end.has_null:
                self._assume_zero(rows, integrand.exponent, end.null_radius)

    def _add_multiples(self, rows: Host, factors: Host) -> None:
        problem, sizes = self._problem, np.zeros(len(self._x.norms))
        for i, factor in zip(rows.tolist(), factors.tolist(), strict=True):
            self._x.rows[i, :] += factor * problem.b
        sizes[rows] = np.abs(factors) * problem.b_norm
        self._x = replace(self._x, norms=self._x.norms + sizes)
        # c |t| is rounded too, which changes its logarithm by eps.
        rounding = self._space.eps * (sizes + problem.b_norm * (sizes > 0))
        self._errors += Errors.of(len(sizes), rounding=rounding)

    def _assume_zero(self, rows: Host, exponent: float, radius: float) -> None:
        problem, assumed = self._problem, np.zeros(len(self._x.norms))
        logarithms = problem.f.alpha * np.log(np.abs(problem.times[rows])) + self._log_size
        assumed[rows] = np.exp(logarithms) * radius**exponent * problem.b_norm
        folding = (
            forms.FOLDING_ERROR * forms.FOLDING_SHARE**exponent * self._x.norms * (assumed > 0)
        )
        self._errors += Errors.of(len(assumed), assumed=assumed, quadrature=folding)
        self._null_radius = radius

    def _add_band(
        self, integrand: Integrand, rows: Host, place: Placement, end: LowEnd, shift: float,
        high: float, share: float,
    ) -> None:  # fmt: skip
        problem, solves, space = self._problem, self._solves, self._space
        density, cut, _ = next(iter(integrand.parts(place.p)))
        inverse = solves.at(-(place.p + shift) / cut.direction, place.given, place.p)
        unit = float(abs(cut.direction * inverse.sigma + shift) + end.low)
        G = inverse.operator(unit)
        start, noise = self._start_vector(inverse, unit, integrand.root, density.order + 1)
        if not (size := space.norm(start)):
            return

        is_folded = bool(integrand.exponent and end.has_null and not place.a)
        place = place._replace(a=forms.FOLDING_SHARE * end.low) if is_folded else place

        def band_of(cut: Cut) -> Band:
            beyond = max(cut.shift - shift / unit, 0.0)
            a, b, low, top = place.a / unit, place.b / unit, end.low / unit, high / unit
            p = -(cut.direction * inverse.sigma / unit + cut.shift)
            return Band(
                max(a - beyond, 0), b - beyond, p if p.imag else p.real,
                low * (not is_folded) + beyond, top + beyond, end.null_radius / unit,
                max(unit * inverse.accuracy.gain, 1.0), low / 2 * is_folded,
            )  # fmt: skip

        parts: list[tuple[ErrorFunction, Host]] = []
        for density, cut, own in integrand.parts(unit):
            if (band := band_of(cut)).b > 0:
                turn = 1 / cut.direction
                factor = size * (turn ** (density.order + 1) if integrand.root is None else 1)
                mapped = BandCut(
                    turn, cut.explanation, only_zero=cut.only_zero, band=band,
                    floor=ZERO_ROUNDINGS * G.space.eps * (band.b == math.inf),
                )  # fmt: skip
                if is_folded:
                    density = forms.Folded(density, integrand.exponent, band.a)
                function = BandResolvent(BandDensity(density, band, factor), mapped, noise / size)
                parts.append((function, rows[own]))
        rtol, atol = problem.tolerance.rtol, problem.tolerance.atol
        tolerance = Tolerance(share * rtol, share * atol)
        own_problem = replace(problem, b=start, b_norm=size, tolerance=tolerance, is_partial=True)
        self._x = integrate(
            own_problem, G, lambda: bundled(parts, len(problem.times)), self._x,
            amplitude=problem.b_norm,
        )  # fmt: skip
        self._errors += solves.charged(inverse, self._x).errors
        if self._x.halt:
            raise self._x.halt

    def _start_vector(
        self, inverse: Inverse, unit: float, root: complex | None, power: int
    ) -> tuple[Array, float]:
        """G^power b, or else (A - root) G b / unit; and its error."""
        pencil, space, error = self._solves.pencil, self._space, inverse.accuracy.error
        if root is None:
            v, noise, gain = self._start, 0.0, max(unit * inverse.accuracy.gain, 1.0)
            for _ in range(power):
                v = inverse(v) * unit
                noise = gain * noise + error * space.norm(v)
            return v, noise
        # (A - sigma)^-1 (A - root) b = b + (sigma - root) (A - sigma)^-1 b, unless that cancels.
        solved = inverse(self._start) * (inverse.sigma - root)
        summed = self._start + solved, error * space.norm(solved) + space.eps
        if _CANCELLATION * space.norm(summed[0]) > 1:
            return summed
        v, other = (
            inverse.solve(pencil.residual(factor * self._start, root)) / -factor
            for factor in (1.0, _GENERIC_FACTOR)
        )
        noise = max(_NOISE_MARGIN * space.norm(v - other), error * space.norm(v))
        return (v, noise) if noise < summed[1] else summed
