"""Restarts of the exponential, carried in time: no contour, and a constant cost for each cycle."""

import math
from dataclasses import replace
from itertools import zip_longest

import numpy as np
from numpy.typing import DTypeLike

from .. import _small
from .._projection import Projection
from .._types import Host
from .base import HOST_UNDERFLOW, Aim, ErrorFunction, Errors, Evidence
from .flow import TimeStep
from .growth import Growth, Outlook
from .panels import Panels
from .propagator import Propagator, tables

_MAX_PANELS = 600
# Beyond this, a decay underflows.
_LEAST_RATE = -745.0
# Where squaring loses more than this many roundings of H, H is made triangular first.
_SQUARING_LOSS = 10.0
# Rounding may move a Ritz value by this many times the noise of H.
_DRIFT_MARGIN = 10.0


class StepTooLong(Exception):
    """The time step must be multiplied by `factor`. It has these Ritz values of the step's tA."""

    def __init__(self, factor: float, exponents: Host | None = None) -> None:
        super().__init__(factor, exponents)
        self.factor, self.exponents = factor, exponents


class Exponential(ErrorFunction):
    """The error at time t is the integral of exp((t - r) A) v psi(r) dr over (0, t).

    A cycle solves y' = H y + psi e and sets psi to h e_m^T y. The first psi is an impulse for the
    exponential, and t^(j-1) / (j-1)! for phi_j.
    """

    is_entire = True
    #: The factor by which the step could have been longer.
    slack = math.inf
    #: The largest `growth` so far.
    hump = 1.0
    #: The most by which log |exp(t H)| has exceeded the rate of the Ritz values: 0 if A is normal.
    transient = 0.0

    def __init__(self, step: TimeStep, outlook: Outlook) -> None:
        self._step, self._outlook = step, outlook
        # The eigenvalues of G.
        turns = [1.0] if len(step.generator) == 1 else [1j, -1j]
        self._directions = step.generator[-1, 0] * np.array(turns)
        self._p = max(24, max(step.orders) + 8)
        self._panels: Panels | None = None
        self._abscissa = self._rate = -math.inf
        self._trusted = self._seen_rate = self._unseen_distance = -math.inf
        self._may_leak = False
        #: How far rounding may have moved a rate. Over a long time that is no small correction.
        self._drift = 0.0
        # exp(t A) = exp(t spin) exp(t (A - spin)): an offset in frequency needs no panels.
        self._spin: complex = 0.0
        #: The largest log |exp(t H)| so far, at t = 1, 1/2, 1/4, ...
        self._log_growth: list[float] = []
        self._inside: Host | float = 0.0

    @property
    def error_rate(self) -> float:
        """The rate at which an error made before the step may grow during it."""
        return self._rate + self._drift

    def priority(self, ritz_values: Host) -> Host:
        # Slowly decaying modes first; among undamped ones, the slowly turning.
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
        doubt = abs(self._directions[0]) * residuals
        ceiling = max(self._trusted, float(np.max(z.real - 2 * doubt)), 0.0)
        excess = np.where(z.real > ceiling + 1, z.real - ceiling, 0)
        spurious = excess.sum(axis=0) > 0
        if not spurious.any():
            return projection
        targets = values - (excess / self._directions[:, None]).sum(axis=0)
        return projection.moved(spurious, targets[spurious])

    def _absorb(self, projection: Projection, aim: Aim) -> None:
        step, m = self._step, projection.dimension
        speed = abs(self._directions[0])
        values, _, residuals = projection.ritz_pairs
        z = self._directions[:, None] * values
        if (
            self._panels is None
            and z.shape[0] == 1
            and step.orders == (0,)
            and not projection.is_real
        ):
            self._spin = 0.5j * (z.imag.max() + z.imag.min())
        z = z - self._spin
        self._abscissa = max(self._abscissa, float(z.real.max()))
        self._trusted = max(self._trusted, float(np.max(z.real - speed * residuals)))
        drift = _DRIFT_MARGIN * speed * float(np.abs(projection.noise).max())
        self._drift = max(self._drift, drift)
        self._rate = min(self._abscissa, max(self._trusted, 0.0))
        self._capacity = speed * projection.capacity
        self.sensitivity = max(1.0, speed * projection.norm)
        hump_limit = min(max(aim.rtol / (10 * projection.eps * self.sensitivity), 30.0), 1e6)
        self._check_spectrum(z, projection, aim.cycle_length * math.log(hump_limit))

        exit_row, axes = projection.exit_gain * np.eye(1, m, m - 1), None
        propagator, logs = self._propagator(projection, exit_row)
        if not self._squares_stably(np.array(logs), float(z.real.max())):
            triangle, axes, _ = projection.schur
            start, noise = axes.conj().T @ projection.start, projection.noise @ axes
            projection = replace(projection, matrix=triangle, start=start, noise=noise)
            propagator, logs = self._propagator(projection, exit_row @ axes)
        width = len(step.generator)
        initial = np.zeros((width, m, len(step.orders)), projection.matrix.dtype)
        if self._panels is None and step.orders[0] == 0:
            initial[step.component, :, 0] = projection.start
        before = self._panels or self._first_panels(propagator.base, initial.dtype)
        before, states, self._panels = self._resolve(propagator, before, initial, projection)

        self._log_growth = list(
            map(max, zip_longest(logs, self._log_growth or logs, fillvalue=0.0))
        )
        steady = self._abscissa * 2.0 ** -np.arange(len(logs))
        self.transient = max(self.transient, float(np.max(logs - steady)))
        sizes = np.abs(states).max(axis=(0, 1)) * [math.factorial(j) for j in step.orders]
        self.growth = float(sizes.max()) / math.exp(max(self._rate, 0.0))
        if not projection.is_galerkin:  # then H can grow where A does not, which swells the bounds
            self.growth *= float(np.exp(max(max(logs) - max(self._rate, 0.0), 0.0)))
        if not projection.invariant:
            self.hump = max(self.hump, self.growth)
            self.slack = min(self.slack, math.log(hump_limit) / math.log(max(self.growth, 1.5)))
        if not self.growth < (1e100 if projection.invariant else hump_limit):
            raise StepTooLong(0.5)

        solutions = self._at_output_times(propagator, before, states)
        solutions = solutions.reshape(len(step.times), width, m, -1)
        self.coordinates = np.einsum("rgmj,rgj->mr", solutions, step.mix)
        self.coordinates *= np.exp(self._spin * step.times)
        if axes is not None:
            self.coordinates = axes @ self.coordinates
        # An eigenvalue may lie a residual's length beyond a Ritz value.
        self._seen_rate = max(min(float(np.max(z.real + speed * residuals)), 0.0), self._abscissa)
        self._estimate(projection, aim)

    def _squares_stably(self, logs: Host, abscissa: float) -> bool:
        """Squaring E = exp(s H) acts like a change of eps |E|^2 exp(-2 s abscissa) / 2s in H."""
        lags = 2.0 ** -np.arange(1, len(logs))
        changes = 2 * (logs[1:] - abscissa * lags) - np.log(2 * lags)
        return bool((changes < math.log(_SQUARING_LOSS * self.sensitivity)).all())

    def _propagator(self, projection: Projection, exit_row: Host) -> tuple[Propagator, list[float]]:
        """For y' = (G x H) y + psi e, with log |exp(t H)| at t = 1, 1/2, 1/4, ..."""
        generator, m = self._step.generator, projection.dimension
        propagator = Propagator(
            _kron(generator, projection.matrix) - self._spin * np.identity(len(generator) * m),
            _kron(np.identity(len(generator)), projection.start[:, None]),
            _kron(generator, exit_row),
            self._p,
        )
        return propagator, propagator.log_growth().tolist()

    def _check_spectrum(self, z: Host, projection: Projection, capacity: float) -> None:
        """Refuse at once a step that would overflow, or turn too often for these cycles."""
        if self._abscissa > 200:
            raise StepTooLong(150 / self._abscissa, z)
        turning = z.imag[:, np.all(z.real > -30, axis=0)]
        if projection.invariant or not turning.size:
            return
        # Cycles of m steps pass through a hump of about exp(0.4 (half the range of Im z) / m).
        hump = 0.2 * float(np.ptp(turning, axis=1).max()) / capacity
        excess = max(hump, float(np.abs(turning).max()) / (2 * _MAX_PANELS))
        self.slack = min(self.slack, 1 / max(excess, 1e-3))
        if excess > (1 if self._panels is None else 2):
            raise StepTooLong(0.8 / excess, z)

    def _first_panels(self, base: int, dtype: DTypeLike) -> Panels:
        """Panels graded towards 0, holding the first psi."""
        step, table = self._step, tables(self._p)
        finest = max(base - 3, 0)
        if max(step.orders):  # an early output is divided by a power of its time
            finest = max(finest, -math.frexp(step.times.min())[1] + 1)
        levels = np.append(finest, np.arange(finest, 0, -1))
        shape = (len(levels), len(step.generator), self._p, len(step.orders))
        coefficients = np.zeros(shape, dtype)
        t = 2.0 ** -levels[:, None] * (table.nodes + (np.arange(len(levels)) > 0)[:, None])
        for column, j in enumerate(step.orders):
            if j:
                psi = t ** (j - 1) / math.factorial(j - 1)
                coefficients[:, 0, :j, column] = (psi * table.weights) @ table.values[:, :j]
        noise = np.zeros((len(levels) + 1, len(step.orders)))
        return Panels(levels, coefficients.reshape(len(levels), -1, len(step.orders)), noise)

    def _resolve(
        self, propagator: Propagator, panels: Panels, initial: Host, projection: Projection
    ) -> tuple[Panels, Host, Panels]:
        """Split panels until they hold the next psi as well as rounding lets it be known.

        Returns the old psi on the new panels, y at their edges, and the next psi.
        """
        n, columns = propagator.order, initial.shape[-1]
        speed = abs(self._directions[0])
        while True:
            count = len(panels.levels)
            states = np.empty((count + 1, n, columns), initial.dtype)
            psi = np.empty_like(panels.coefficients)
            states[0] = initial.reshape(n, columns)
            for i, level in enumerate(panels.levels.tolist()):
                result = propagator.map(level) @ np.concatenate((states[i], panels.coefficients[i]))
                states[i + 1], psi[i] = result[:n], result[n:]

            by_component = states.reshape(count + 1, -1, projection.dimension, columns)
            density = speed * np.abs(projection.noise @ by_component).max(axis=1)
            density = _small.norms(density.transpose(1, 0, 2))
            reach = (np.append(panels.widths, 0) + np.append(0, panels.widths)) / 2
            noise = np.hypot(panels.noise, density * reach[:, None])
            tails = np.abs(psi.reshape(count, -1, self._p, columns)[:, :, -2:]).max(axis=(1, 2))
            tails *= panels.widths[:, None]

            unresolved = np.zeros(count, bool)
            for rate in {0.0, max(self._abscissa, _LEAST_RATE)}:
                weight = np.exp(rate * (1 - panels.edges))[:, None]
                share = (noise * weight).sum(axis=0) + 1e-320
                unresolved |= np.any(tails * np.maximum(weight[:-1], weight[1:]) > share, axis=1)
            unresolved &= panels.levels < propagator.base + 2
            if projection.invariant or not unresolved.any():
                if not projection.invariant:
                    noise[:-1] = np.hypot(noise[:-1], 0.1 * tails)
                return panels, states, Panels(panels.levels, psi, noise)
            if count > _MAX_PANELS:
                raise StepTooLong(0.5)
            panels = panels.split(unresolved, propagator.halves)

    def _at_output_times(self, propagator: Propagator, panels: Panels, states: Host) -> Host:
        times = self._step.times
        edge = np.searchsorted(panels.edges, times, side="right") - 1
        solutions: Host = states[edge]
        interior = times > panels.edges[edge]
        if interior.any():
            i = edge[interior]
            left = np.concatenate((states[i], panels.coefficients[i]), axis=1)
            positions = (times[interior] - panels.edges[i]) / panels.widths[i]
            solutions[interior] = propagator.inside(left, panels.levels[i], positions)
        return solutions

    def _estimate(self, projection: Projection, aim: Aim) -> None:
        """The errors, under the growth that the Ritz values show and that they may hide."""
        step, outlook, self._may_leak = self._step, self._outlook, projection.leak > 0
        sizes = _small.norms(self.coordinates)
        # An output inside a panel sees t^j at as little as 2^-j of the panel's size.
        inside = np.where(step.times < 1, 2.0 ** max(step.orders) - 1, 0)
        self._inside = np.hypot(self._inside, inside * 1e-16 * sizes)
        self._inside = np.maximum(self._inside, HOST_UNDERFLOW * (projection.norm > 0))
        allowed = np.maximum(aim.allowed, aim.rtol * sizes)
        is_proved = projection.invariant and not self._may_leak
        if projection.invariant:
            self.errors = self._errors_under(None)
        else:
            last = float(allowed[step.times == step.times.max()].min())
            growth, is_proved = outlook.presumed(self._directions, last, projection.eps)
            self.errors = self._errors_under(growth)
            centre = (self._directions[0] * projection.matrix.trace()).real / projection.dimension
            self._unseen_distance = float(growth(np.ones(1))[0] - centre)
        self.needs_confirmation = not is_proved and (outlook.is_local or self._may_leak)
        if self.needs_confirmation and outlook.enclosure and (self.errors.total <= allowed).all():
            bounded = self._errors_under(outlook.bound(self._directions))
            if (bounded.total <= allowed / 3).all():
                self.errors, self.needs_confirmation = bounded, False

    def _weigh(self, evidence: Evidence) -> None:
        if evidence.probe is not None:
            probe, transient = evidence.probe, 1.0
            if self._may_leak:  # no later step will tell whether a doubtful value is real
                probe = probe._replace(overshoots=0 * probe.overshoots)
                transient = min(float(probe.conditions.max()), self.sensitivity)
            growth = self._outlook.probed(self._directions, probe, self._abscissa, transient)
            self.errors = Errors(np.maximum(self.errors.table, self._errors_under(growth).table))

    def _errors_under(self, unseen: Growth | None) -> Errors:
        """Integrate |psi| and the rounding errors against the growth of exp(t A).

        Later steps would bring to light what rounding puts into a mode that grows unseen. So that
        growth acts on psi alone, or after a breakdown on the remainder that was taken for rounding.
        """
        step, panels, table = self._step, self._panels, tables(self._p)
        assert panels is not None
        lags = np.append(0, 2.0 ** -np.arange(len(self._log_growth))[::-1])
        logs = np.append(0, np.maximum(self._log_growth[::-1], 2 * _LEAST_RATE))
        times, mix = step.times[:, None], np.abs(step.mix).sum(axis=1)
        rate = self._seen_rate + self._drift

        def integral(begins: Host, points: Host, masses: Host, unseen: Host | float) -> Host:
            lag = times - points
            forward = np.maximum(np.interp(lag, lags, logs), rate * lag)
            forward = np.minimum(np.maximum(forward, unseen), 705.0)
            # The cell that holds an output's time ends after it, where a growing y is larger.
            growth = np.exp(np.where(lag < 0, max(rate, 0.0) * lag, forward))
            return (mix * ((growth * (begins < times)) @ masses)).sum(axis=1)

        shape = (len(panels.levels), -1, self._p, len(step.orders))
        values = np.abs(table.values @ panels.coefficients.reshape(shape)).sum(axis=1)
        masses = values * (panels.widths[:, None] * table.weights)[:, :, None]
        points = (panels.edges[:-1, None] + panels.widths[:, None] * table.nodes).ravel()
        hidden = unseen(times - points) if unseen else -np.inf
        krylov = integral(
            np.append(0, points[:-1]), points, masses.reshape(len(points), -1), hidden
        )
        begins = np.append(0, panels.edges[:-1])
        leaking: Host | float = -np.inf
        if unseen and self._may_leak:  # its growth may be sudden, so it starts a cell earlier
            leaking = np.maximum(unseen(times - panels.edges), unseen(times - begins))
        rounding = integral(begins, panels.edges, panels.noise, leaking)
        return Errors.of(len(krylov), krylov, rounding + self._inside)


def _kron(small: Host, large: Host) -> Host:
    """The Kronecker product, without the overhead of `numpy.kron` for a 1 x 1 factor."""
    return small[0, 0] * large if len(small) == 1 else np.kron(small, large)
