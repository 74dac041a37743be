"""Powers, the sign, the logarithm and Stieltjes functions: one run serves every t."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._backends.operator import Operator, non_finite_product
from .._functions.base import ErrorFunction, Errors, bundled
from .._functions.catalog import Power, Stieltjes
from .._functions.cut import Cut
from .._functions.densities import LogDensity, PowerDensity, UserDensity
from .._functions.resolvent import LeadingProduct, Resolvent
from .._restart import Outcome
from .._result import Halt, Status
from .._types import Array, Host
from .job import Job, rays

_REMEDY = "Shift A, or remove that eigenvector from b."
_ON_CUT = (
    "f is undefined: b excites an eigenvalue of tA that is zero or negative (on the branch cut), "
    f"or too near to tell. {_REMEDY}"
)
_ON_AXIS = (
    "The sign is undefined: b excites an eigenvalue of tA that is zero or purely imaginary, "
    f"or too near to tell. {_REMEDY}"
)
_AT_POLE = (
    f"f is undefined: b excites an eigenvalue of A that is zero to working precision. {_REMEDY}"
)
_BELOW_START = (
    "f is undefined: b excites a real eigenvalue of tA at or below -start (on the branch cut). "
    f"{_REMEDY}"
)


def check_times(f: Any, times: Host) -> None:
    defined = f.alpha >= 0 if isinstance(f, Power) else isinstance(f, Stieltjes) and f.start > 0
    if not defined and not times.all():
        raise ValueError(f"t holds 0, but f = {f!r} is undefined at the zero matrix; leave it out.")


def solve(f: Any, job: Job) -> Outcome:
    if f == "sign":
        return _sign(job)
    if isinstance(f, Power):
        return _power(f.alpha, job)
    operator, times = job.operator(), job.times

    def make_function() -> ErrorFunction:
        parts: list[tuple[ErrorFunction, Host]] = []
        scales = np.abs(times) * operator.unit
        for direction, rows in rays(times).items():
            if f == "log":
                parts.append(
                    (Resolvent(LogDensity(scales[rows]), Cut(direction, 0, False, _ON_CUT)), rows)
                )
                continue
            # The cut starts at -start / |t|, so each such t has its own shifts.
            for group in np.split(rows, len(rows)) if f.start else [rows]:
                cut = Cut(direction, f.start / scales[group[0]], False, _BELOW_START)
                parts.append(
                    (Resolvent(UserDensity(f.density, f.start, scales[group]), cut), group)
                )
        if not times.all():
            zeros = np.flatnonzero(times == 0)
            density = UserDensity(f.density, f.start, np.ones(len(zeros)))
            parts.append((Resolvent(density, Cut(0, f.start, False, _BELOW_START)), zeros))
        return bundled(parts, len(times))

    job.allocate()
    return job.run(operator, job.b, job.b_norm, make_function)


def _power(alpha: float, job: Job) -> Outcome:
    """(tA)^alpha b = (tA)^(alpha - p) (tA)^p b, with p products that leave a negative power."""
    times, count = job.times, len(job.times)
    products = max(0, math.ceil(alpha))
    a = products - alpha
    job.allocate(extra=int(products > 0 and a > 0))
    if alpha > 0 and not times.any():
        return _exact(count)
    operator, chain = job.operator(), None
    if products or not a:
        chain = _Chain(job, operator, products)
        if chain.halt or not chain.norm:
            return _exact(count, chain.halt)

    def factors(direction: complex, rows: Host) -> Host:
        """The constant of each output. Logarithms keep its parts from overflowing."""
        logarithm = alpha * (np.log(np.abs(times[rows])) + math.log(operator.unit)) if alpha else 0
        logarithm += chain.log_growth if chain else 0
        constants: Host = np.exp(logarithm + np.zeros(len(rows))) * direction ** (
            products or -a * (a % 1 == 0)
        )
        return constants

    if not a:
        assert chain is not None
        weights = np.ones(count, times.dtype) * (alpha == 0)
        for direction, rows in rays(times).items():
            weights[rows] = factors(direction, rows)
        return chain.finish(weights * job.b_norm)

    def make_function() -> ErrorFunction:
        parts: list[tuple[ErrorFunction, Host]] = []
        for direction, rows in rays(times).items():
            density = PowerDensity(a, constants := factors(direction, rows))
            pole = density.is_pole
            cut = Cut(1 if pole else direction, 0, pole, _AT_POLE if pole else _ON_CUT)
            leading = LeadingProduct(1 - a, 1 / chain.norm, np.abs(constants)) if chain else None
            parts.append(
                (Resolvent(density, cut, leading), np.append(rows, count) if chain else rows)
            )
        return bundled(parts, job.outputs.shape[0])

    if chain is None:
        return job.run(operator, job.b, job.b_norm, make_function)

    def unexplained() -> float:
        return job.space.norm(job.outputs[count, :] / job.b_norm - chain.before / chain.norm)

    outcome = job.run(
        operator,
        chain.result,
        chain.norm,
        make_function,
        amplitude=job.b_norm,
        unexplained=unexplained,
    )
    rounding = outcome.errors.rounding + chain.cancellation(alpha) * outcome.norms
    return replace(outcome, errors=outcome.errors.replaced(rounding=rounding))


def _sign(job: Job) -> Outcome:
    """sign(tA) b = ((tA)^2)^(-1/2) tA b."""
    count, space = len(job.times), job.space
    job.allocate(extra=1)
    operator = job.operator(degree=2)
    chain = _Chain(job, operator, 1)
    if chain.halt or not chain.norm:
        return _exact(count, chain.halt or Halt(Status.UNDEFINED, _ON_AXIS))

    def make_function() -> ErrorFunction:
        parts: list[tuple[ErrorFunction, Host]] = []
        for direction, rows in rays(job.times).items():
            constants = np.full(len(rows), direction * chain.norm)
            leading = LeadingProduct(0, 1 / chain.norm, np.abs(constants))
            cut = Cut(direction**2, 0, False, _ON_AXIS)
            parts.append(
                (Resolvent(PowerDensity(0.5, constants), cut, leading), np.append(rows, count))
            )
        return bundled(parts, count + 1)

    def unexplained() -> float:
        if job.budget.left < 1:
            raise Halt(Status.BUDGET)
        rebuilt = space.backend.zeros(1, space.length)
        operator.multiply(job.outputs[count, :] / job.b_norm, rebuilt, 0)
        return space.norm(rebuilt[0, :] - chain.before / chain.norm)

    return job.run(
        operator,
        chain.result,
        chain.norm,
        make_function,
        amplitude=job.b_norm,
        unexplained=unexplained,
    )


class _Chain:
    """Products with A / unit, from b on. The last maps the unit vector `before` to `result`."""

    def __init__(self, job: Job, operator: Operator, products: int) -> None:
        self._job, space = job, job.space
        rows = space.backend.zeros(2, space.length)
        rows[0, :] = job.b
        self.norm, self.halt = job.b_norm, None
        self._norms: list[float] = []
        current = 0
        for _ in range(products):
            if job.budget.left < 1:
                self.halt = Halt(Status.BUDGET)
            if self.halt or not self.norm:
                break
            space.normalise(rows, current, self.norm)
            operator.multiply(rows[current, :], rows, 1 - current)
            current = 1 - current
            self.norm = space.norm(rows[current, :])
            if not math.isfinite(self.norm):
                raise non_finite_product()
            self._norms.append(self.norm)
        self._rows, self._current = rows, current
        self.log_growth = float(np.log(self._norms).sum())

    @property
    def before(self) -> Array:
        return self._rows[1 - self._current, :]

    @property
    def result(self) -> Array:
        return self._rows[self._current, :]

    def cancellation(self, alpha: float) -> float:
        """The relative error of the early products, had the later ones amplified it most."""
        if len(self._norms) < 2:
            return self._job.space.eps * len(self._norms)
        return float(
            self._job.space.eps * alpha * np.prod(max(self._norms) / np.array(self._norms))
        )

    def finish(self, weights: Host) -> Outcome:
        """Write the outputs as multiples of the normalised last product."""
        job, norms = self._job, np.abs(weights)
        if not norms.max() < job.space.largest:
            return _exact(len(weights), Halt(Status.OVERFLOW))
        job.space.normalise(self._rows, self._current, self.norm)
        for i, weight in enumerate(weights.tolist()):
            job.outputs[i, :] = weight * self.result if self._norms else job.b
        errors = Errors.of(len(norms), rounding=self.cancellation(len(self._norms)) * norms)
        return Outcome(errors, norms)


def _exact(count: int, halt: Halt | None = None) -> Outcome:
    """Outputs that are zero: rightly so, or because the run could not start."""
    errors = Errors.of(count, krylov=np.inf if halt else 0.0)
    return Outcome(errors, np.zeros(count), halt)
