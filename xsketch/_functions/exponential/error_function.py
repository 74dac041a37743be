"""Restarts of the exponential, carried in time: no contour, and a constant cost for each cycle."""

import math
from dataclasses import replace
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from ... import _small
from ..._failure import Cause, Failure
from ..._krylov.error_function import ErrorFunction, Rejected
from ..._krylov.probe import RitzValues
from ..._krylov.projection import Projection
from ..._krylov.rank_one import move_ritz_values
from ..._problem.approximation import HOST_UNDERFLOW, Errors
from ..._problem.tolerance import Tolerance
from ..._types import Host
from .estimate import Growth, UnseenGrowth, duhamel_errors
from .ode import TimeStep
from .panels import Panels
from .propagator import Propagator, tables

# A panel has this many coefficients, which hold about two radians to rounding.
_COEFFICIENTS = 24
# And at least this many more than the first psi needs.
_SPARE_COEFFICIENTS = 8
# Beyond this many, shorter steps are cheaper.
_MAX_PANELS = 600
# A mode that decays at this rate underflows.
_LEAST_RATE = -745.0
#: At this one it is gone for every tolerance.
DAMPED = -30
# A step that grows faster than this is cut, so that squares stay finite.
_MAX_RATE = 200
# It is cut to this, which leaves room for Ritz values to move.
_SAFE_RATE = 150
# The updates may exceed their start vector by the hump whose rounding takes this share of rtol.
_HUMP_SHARE = 0.1
# A lower limit would make steps needlessly short.
_LEAST_HUMP = 30.0
# A higher one would make errors unforeseeable.
_MOST_HUMP = 1e6
# Cycles of m steps pass through a hump of about exp(this (the range of Im z) / m).
_HUMP_RATE = 0.2
# A step that is too long for that is cut with this margin.
_STEP_MARGIN = 0.8
# Where squaring loses more than this many roundings of H, H is made triangular first.
_SQUARING_LOSS = 10.0
# Rounding may move a Ritz value by this many times the backward error of H.
_DRIFT_MARGIN = 10.0
# What a panel's polynomial leaves out, as a share of its last coefficients.
_TAIL_SHARE = 0.1
# After a breakdown, a bound on the growth serves if it takes at most this share of the tolerance.
_BOUND_SHARE = 0.1
# A panel's coefficients are rounded a few times, in double precision.
_COEFFICIENT_ROUNDING = 2.0**-51


class StepTooLong(Rejected):
    """The time step must be multiplied by `factor`. It has these Ritz values of the step's tA."""

    def __init__(self, factor: float, exponents: Host | None = None) -> None:
        super().__init__(factor, exponents)
        self.factor = factor
        self.exponents = exponents


class Findings(NamedTuple):
    #: The rate at which an error made before the step may grow during it.
    rate: float
    #: The factor by which the step could have been longer.
    slack: float
    #: The largest `growth` of any cycle.
    hump: float


class ExponentialErrorFunction(ErrorFunction):
    """The error at time t is the integral of exp((t - r) A) v psi(r) dr over (0, t).

    A cycle solves y' = H y + psi e and sets psi to h e_m^T y. The first psi is an impulse for the
    exponential, and t^(j-1) / (j-1)! for phi_j.
    """

    has_cut = False
    may_relax = True

    def __init__(self, step: TimeStep, unseen: UnseenGrowth) -> None:
        self._step = step
        self._unseen = unseen
        # The eigenvalues of G.
        turns = [1.0] if len(step.generator) == 1 else [1j, -1j]
        self._directions = step.generator[-1, 0] * np.array(turns)
        self._speed = abs(self._directions[0])
        self._p = max(_COEFFICIENTS, max(step.orders) + _SPARE_COEFFICIENTS)
        self._panels: Panels | None = None
        #: The largest real part of the Ritz values of tA so far, and of these less their residuals.
        self._abscissa = self._trusted = -math.inf
        #: The rate that the outputs have, and the one that the estimate reckons with.
        self._rate = self._seen_rate = -math.inf
        self._unseen_distance = -math.inf
        self._has_dropped = False
        self._slack = math.inf
        self._hump = 1.0
        #: How far rounding may have moved a rate. Over a long time that is no small correction.
        self._drift = 0.0
        # exp(t A) = exp(t spin) exp(t (A - spin)): an offset in frequency needs no panels.
        self._spin: complex = 0.0
        #: The largest log |exp(t H)| so far, at t = 1, 1/2, 1/4, ...
        self._log_growth: list[float] = []
        self._inside: Host | float = 0.0

    def findings(self) -> tuple[Findings]:
        return (Findings(self._rate + self._drift, self._slack, self._hump),)

    def priority(self, ritz_values: Host) -> Host:
        # Slowly decaying modes first; among undamped ones, the slowly oscillating.
        z = self._directions[:, None] * ritz_values
        return np.min(0.01 * np.abs(z) - z.real, axis=0)

    def steps_to_gain(self, factor: float, steps_so_far: int) -> float:
        # psi starts as t^j / j!, so step j multiplies the error by about capacity / j;
        # and an unseen mode's part by capacity / (its distance from the Ritz values).
        for steps in range(1, 200):
            factor *= self._capacity / max(steps_so_far + steps, self._unseen_distance)
            if factor < 1:
                return steps
        return math.inf

    def adjust(self, projection: Projection) -> Projection:
        """Pull back the Ritz values that grow faster than their residuals can vouch for."""
        if projection.is_galerkin or projection.invariant:
            return projection
        values, _, residuals = projection.ritz_pairs
        z = self._directions[:, None] * values
        ceiling = max(self._trusted, float(np.max(z.real - 2 * (self._speed * residuals))), 0.0)
        excess = np.where(z.real > ceiling + 1, z.real - ceiling, 0)
        spurious = excess.sum(axis=0) > 0
        if not spurious.any():
            return projection
        targets = values - (excess / self._directions[:, None]).sum(axis=0)
        return move_ritz_values(projection, spurious, targets[spurious])

    def _absorb(self, projection: Projection, tolerance: Tolerance, cycle_length: int) -> None:
        step = self._step
        m = projection.dimension
        if not self._speed * projection.norm < math.inf:
            raise Failure(Cause.ARGUMENT_OVERFLOWS)
        z = self._note_spectrum(projection)
        hump_limit = tolerance.rtol / (projection.eps / _HUMP_SHARE * self.sensitivity)
        hump_limit = min(max(hump_limit, _LEAST_HUMP), _MOST_HUMP)
        self._check_length(z, projection, cycle_length * math.log(hump_limit))

        last_row = projection.subdiagonal * np.eye(1, m, m - 1)
        axes = None
        propagator, logs = self._propagator(projection, last_row)
        if not self._squares_stably(logs, _small.largest(z.real)):
            triangle, axes, _ = projection.schur
            start = axes.conj().T @ projection.start
            backward_error = projection.backward_error @ axes
            projection = replace(
                projection, matrix=triangle, start=start, backward_error=backward_error
            )
            propagator, logs = self._propagator(projection, last_row @ axes)
        width = len(step.generator)
        initial = np.zeros((width, m, len(step.orders)), projection.matrix.dtype)
        if self._panels is None and step.orders[0] == 0:
            initial[step.component, :, 0] = projection.start
        before = self._panels or Panels.first(step, tables(self._p), propagator.base, initial.dtype)
        before, states, self._panels, made = self._resolve(propagator, before, initial, projection)
        self._note_growth(logs, states, projection, hump_limit)
        gain = np.exp(max(0.0, self._seen_rate, *self._log_growth))
        self.cycle_rounding = gain * np.abs(step.mix).sum(axis=1).dot(made.sum(axis=0))

        solutions = before.states_at(step.times, propagator, states)
        solutions = solutions.reshape(len(step.times), width, m, -1)
        self.coordinates = np.einsum("rgmj,rgj->mr", solutions, step.mix)
        self.coordinates *= np.exp(self._spin * step.times)
        if axes is not None:
            self.coordinates = axes @ self.coordinates
        self._estimate(projection, tolerance)

    def _note_spectrum(self, projection: Projection) -> Host:
        """Take in the Ritz values, and return them as the exponents of the step."""
        values, _, residuals = projection.ritz_pairs
        z = self._directions[:, None] * values
        doubt = self._speed * residuals
        is_plain = len(z) == 1 and self._step.orders == (0,)
        if self._panels is None and is_plain and not projection.is_real:
            self._spin = 0.5j * (z.imag.max() + z.imag.min())
        self._abscissa = max(self._abscissa, _small.largest(z.real))
        self._trusted = max(self._trusted, _small.largest(z.real - doubt))
        self._rate = min(self._abscissa, max(self._trusted, 0.0))
        # An eigenvalue may lie a residual's length beyond a Ritz value.
        self._seen_rate = max(min(_small.largest(z.real + doubt), 0.0), self._abscissa)
        drift = _DRIFT_MARGIN * self._speed * _small.peak(projection.backward_error)
        self._drift = max(self._drift, drift)
        self._capacity = self._speed * projection.capacity
        self.sensitivity = max(1.0, self._speed * projection.norm)
        return z - self._spin

    def _note_logs(self, logs: list[float]) -> None:
        self._log_growth = [*map(max, zip_longest(logs, self._log_growth or logs, fillvalue=0.0))]

    def _note_growth(
        self, logs: list[float], states: Host, projection: Projection, hump_limit: float
    ) -> None:
        """Take in log |exp(t H)| and the size of y, and refuse a step whose hump is too high."""
        self._note_logs(logs)
        sizes = np.abs(states).max(axis=(0, 1)) * [math.factorial(j) for j in self._step.orders]
        self.growth = _small.largest(sizes) / math.exp(max(self._rate, 0.0))
        if not projection.is_galerkin:  # then H can grow where A does not, which swells the bounds
            self.growth *= float(np.exp(max(max(logs) - max(self._rate, 0.0), 0.0)))
        if not projection.invariant:  # the logarithm of the hump goes with the step's length
            self._hump = max(self._hump, self.growth)
            self._slack = min(self._slack, math.log(hump_limit) / math.log(max(self.growth, 1.5)))
        if not self.growth < (1e100 if projection.invariant else hump_limit):
            raise StepTooLong(0.5)

    def _squares_stably(self, logs: list[float], abscissa: float) -> bool:
        """Squaring E = exp(s H) acts like a change of eps |E|^2 exp(-2 s abscissa) / 2s in H."""
        limit = math.log(_SQUARING_LOSS * self.sensitivity)
        return all(
            2 * (log - abscissa * 2.0**-k) + (k - 1) * math.log(2) < limit
            for k, log in enumerate(logs[1:], 1)
        )

    def _propagator(self, projection: Projection, last_row: Host) -> tuple[Propagator, list[float]]:
        """For y' = (G x H) y + psi e, with log |exp(t H)| at t = 1, 1/2, 1/4, ..."""
        generator = self._step.generator
        m = projection.dimension
        propagator = Propagator(
            _kron(generator, projection.matrix) - self._spin * np.identity(len(generator) * m),
            _kron(np.identity(len(generator)), projection.start[:, None]),
            _kron(generator, last_row),
            self._p,
        )
        return propagator, propagator.log_growth().tolist()

    def _check_length(self, z: Host, projection: Projection, capacity: float) -> None:
        """Refuse at once a step that would overflow, or turn too often for these cycles."""
        if self._abscissa > _MAX_RATE:
            raise StepTooLong(_SAFE_RATE / self._abscissa, z)
        frequencies = z.imag[:, np.logical_and.reduce(z.real > DAMPED)]
        if projection.invariant or not frequencies.size:
            return
        hump = _HUMP_RATE * max(max(row) - min(row) for row in frequencies.tolist()) / capacity
        excess = max(hump, _small.peak(frequencies) / (2 * _MAX_PANELS))
        self._slack = min(self._slack, 1 / max(excess, 1e-3))
        if excess > 1:
            raise StepTooLong(_STEP_MARGIN / excess, z)

    def _resolve(
        self, propagator: Propagator, panels: Panels, initial: Host, projection: Projection
    ) -> tuple[Panels, Host, Panels, Host]:
        """Split panels until they hold the next psi as well as rounding lets it be known.

        Returns the old psi on the new panels, y at their edges, the next psi, and the rounding
        errors that this cycle makes around each edge.
        """
        columns = initial.shape[-1]
        while True:
            (states, psi) = panels.propagate(propagator, initial)
            count = len(panels.levels)
            # Rounding injects |t D y(r)| dr, which is gathered at the edges.
            by_component = states.reshape(count + 1, -1, projection.dimension, columns)
            density = self._speed * np.abs(projection.backward_error @ by_component).max(axis=1)
            density = _small.norms(density.transpose(1, 0, 2))
            injected = density * panels.reaches[:, None]
            backward_error = np.hypot(panels.backward_error, injected)
            tails = np.abs(psi.reshape(count, -1, self._p, columns)[:, :, -2:]).max(axis=(1, 2))
            tails *= panels.widths[:, None]

            unresolved = np.zeros(count, bool)
            for rate in {0.0, max(self._abscissa, _LEAST_RATE)}:
                weight = np.exp(rate * (1 - panels.edges))[:, None]
                share = (backward_error * weight).sum(axis=0) + 1e-320
                unresolved |= (tails * np.maximum(weight[:-1], weight[1:]) > share).any(axis=1)
            unresolved &= panels.levels < propagator.base + 2
            if projection.invariant or not np.count_nonzero(unresolved):
                if not projection.invariant:
                    backward_error[:-1] = np.hypot(backward_error[:-1], _TAIL_SHARE * tails)
                return panels, states, Panels(panels.levels, psi, backward_error), injected
            if count > _MAX_PANELS:
                raise StepTooLong(0.5)
            panels = panels.split(unresolved, propagator.halves)

    def _estimate(self, projection: Projection, tolerance: Tolerance) -> None:
        """The errors, under the growth that the Ritz values show and that they may hide."""
        step = self._step
        unseen = self._unseen
        self._has_dropped = projection.dropped_residual > 0
        sizes = _small.norms(self.coordinates)
        # An output inside a panel sees t^j at as little as 2^-j of the panel's size.
        inside = np.where(step.times < 1, 2.0 ** max(step.orders) - 1, 0)
        self._inside = np.hypot(self._inside, inside * _COEFFICIENT_ROUNDING * sizes)
        self._inside = np.maximum(self._inside, HOST_UNDERFLOW * (projection.norm > 0))
        allowed = np.maximum(tolerance.atol, tolerance.rtol * sizes)
        growth = None
        is_proved = not self._has_dropped
        if not projection.invariant:
            last = _small.least(allowed[step.times == _small.largest(step.times)])
            growth, is_proved = unseen.presumed(self._directions, last, projection.eps)
            centre = (self._directions[0] * projection.matrix.trace()).real / projection.dimension
            self._unseen_distance = float(growth(np.ones(1))[0] - centre)
        elif self._has_dropped and unseen.enclosure:  # the entries may spare the probe
            bound = unseen.bound(self._directions)
            if is_proved := bool((self._errors_under(bound).total < _BOUND_SHARE * allowed).all()):
                growth = bound
        self.errors = self._errors_under(growth)
        self.needs_confirmation = not is_proved and (unseen.is_local or self._has_dropped)

    def _weigh(self, probe: RitzValues | None) -> None:
        if probe is None:
            return
        if self._has_dropped:  # no later step will tell whether a doubtful value or a hump is real
            probe = probe._replace(overshoots=0 * probe.overshoots)
            for z in self._directions.tolist():
                self._note_logs(self._logs_of(z * probe.triangle))
        growth = self._unseen.probed(self._directions, probe, self._abscissa, not self._has_dropped)
        self.errors = Errors(np.maximum(self.errors.table, self._errors_under(growth).table))

    def _logs_of(self, matrix: Host) -> list[float]:
        """log |exp(t matrix)| at t = 1, 1/2, 1/4, ..., as far as the entries of A allow it."""
        none = np.zeros((len(matrix), 1))
        logs = Propagator(matrix, none, none.T, self._p).log_growth()
        bounds = self._unseen.bound(self._directions)(0.5 ** np.arange(len(logs)))
        return list(np.minimum(logs, bounds))

    def _errors_under(self, unseen: Growth | None) -> Errors:
        """Later steps would bring to light what rounding puts into a mode that grows unseen.

        So that growth acts on psi alone, or after a breakdown on the remainder that was dropped.
        """
        assert self._panels is not None
        lags = np.array([0.0, *(2.0**-k for k in reversed(range(len(self._log_growth))))])
        logs = np.maximum([0.0, *self._log_growth[::-1]], 2 * _LEAST_RATE)
        krylov, rounding = duhamel_errors(
            self._step,
            self._panels,
            tables(self._p),
            (lags, logs),
            self._seen_rate + self._drift,
            unseen,
            unseen if self._has_dropped else None,
        )
        return Errors.of(len(krylov), krylov=krylov, rounding=rounding + self._inside)


def _kron(small: Host, large: Host) -> Host:
    """The Kronecker product, without the overhead of `numpy.kron` for a 1 x 1 factor."""
    return small[0, 0] * large if len(small) == 1 else np.kron(small, large)
