"""All times and columns of a gradient, computed again with tighter runs until it is accurate."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from array_api_compat import array_namespace

from .._backends.pattern import Pattern
from .._functions.exponential.ode import LinearODE
from .._functions.resolvent.powers import Sign
from .._krylov.stopping import Tolerance
from .._problem.approximation import largest_ratio
from .._result import Failure, Status
from .._types import Array, Host
from .in_time import slope
from .over_shifts import ShiftIntegrals
from .over_time import add_exponential
from .probe import Probe
from .runs import Runs, Vectors
from .sums import OuterProducts, Sum

# The runs first aim this far below the tolerance, since the bound on a pattern is some 30 times
# the true error; but only the second, where that is below eps to the third power.
_MARGIN, _LEAST_MARGIN, _NEAR_ROUNDING = 100.0, 10.0, 0.75
# A further pass aims this far below what the last one lacked, and no lower than so many roundings.
_AMPLY, _ROUNDINGS, _PASSES = 8.0, 8.0, 4
_LOOSEST_RTOL = 1e-2
# A run has at most so many outputs, and at least room for the second number. They take at most the
# last share of the device's memory on each side.
_MOST_ROWS, _LEAST_ROWS, _MEMORY_SHARE = 64, 12, 0.15
# Columns go together in blocks of at most so many entries.
_BLOCK_ENTRIES = 1 << 16
_INTERRUPTED = (Status.BUDGET, Status.STOPPED)
_CANCELS = "In {} the gradient's parts cancel, so the tolerance is relative to their norms' sum."
_TOO_SMALL = (
    "The tolerance is unreachable: the gradient is far smaller than the vectors that it is made "
    "of, and rounding errors {effect}. Set atol, or loosen rtol."
)


@dataclass(frozen=True)
class Request:
    """Of conj(g)^T f(tA) b."""

    f: Any
    times: Host
    #: Shaped (1, columns, N) and (times, columns, N).
    b: Array
    conjugate_g: Array
    #: None if the gradient in A is not wanted.
    pattern: Pattern | None
    wants_b: bool
    wants_t: bool
    #: Whether A, and b, can change only by real amounts.
    are_real: tuple[bool, bool]
    tolerance: Tolerance
    max_vectors: float
    seed: int
    is_operator: bool


class Derivatives(NamedTuple):
    """The conjugates of the gradients, as far as they are known."""

    #: The values on the pattern, or None for zeros; a row for each column of b; one for each t.
    A: Array
    b: Array
    t: Host
    error: float
    failure: Failure


class _Sizes(NamedTuple):
    """An entry for A, one for each column of b, and one for each t."""

    errors: Host
    norms: Host
    parts: Host
    sensitivities: Host


def differentiate(request: Request, runs: Runs) -> Derivatives:
    if not math.prod(request.conjugate_g.shape):
        zeros = array_namespace(request.b).zeros_like(request.b[0, ...])
        return Derivatives(
            None, zeros, np.zeros(len(request.times)), 0.0, Failure(Status.CONVERGED)
        )
    b = runs.measured(request.b)
    g = runs.measured(request.conjugate_g)
    for name, vectors in (("b", b), ("g", g)):
        if not np.isfinite(vectors.norms).all():
            raise ValueError(f"{name} holds NaN or Inf, or its norm overflows; mend or scale it.")
    tolerance = request.tolerance
    eps = runs.space(b.array).eps
    # atol is shared out as if f(tA) were about 1.
    share = min(np.nan_to_num(tolerance.atol / (b.norms * g.norms).sum()), _LOOSEST_RTOL)
    relative = min(max(tolerance.rtol, share), _LOOSEST_RTOL) or _LOOSEST_RTOL
    aim = max(relative / _MARGIN, min(relative / _LEAST_MARGIN, eps**_NEAR_ROUNDING), eps)
    best = None
    probe = None
    shortfall = None
    for _ in range(_PASSES):
        runs.aim = aim
        runs.floor = aim * share / relative
        runs.shortfall = None
        latest = _Pass(request, runs, b, g)
        try:
            probe = latest.run(probe)
        except Failure as failure:
            if best is None:
                return latest.derivatives(failure, is_whole=False)
            shortfall = failure if failure.status in _INTERRUPTED else None
            break
        # A tightened run that falls short has not failed the tolerance that the user set.
        is_cause = runs.shortfall and (best is None or runs.shortfall.status in _INTERRUPTED)
        shortfall = runs.shortfall if is_cause else None
        best = latest if best is None or latest.lacking <= best.lacking else best
        if best.lacking <= 1:
            return best.derivatives(Failure(Status.CONVERGED))
        before = aim
        aim = max(latest.next_aim(aim), _ROUNDINGS * eps)
        if runs.shortfall or aim > before / 2:
            break
    assert best is not None
    rejection = _refusal(shortfall)
    if rejection.status is Status.UNREACHABLE and best.is_accurate_beside_parts():
        return best.derivatives(Failure(Status.CONVERGED, _CANCELS.format(best.short_fields())))
    return best.derivatives(rejection)


def _refusal(shortfall: Failure | None) -> Failure:
    if shortfall is None:
        return Failure(Status.UNREACHABLE, _TOO_SMALL)
    if shortfall.status is not Status.UNREACHABLE:
        return shortfall
    cause, _, rest = shortfall.detail.partition(" limit the attainable")
    return Failure(
        shortfall.status, f"{cause} {{effect}}. Loosen rtol, or set atol." if rest else cause
    )


class _Pass:
    def __init__(self, request: Request, runs: Runs, b: Vectors, g: Vectors) -> None:
        self._request = request
        self._runs = runs
        self._b = b
        self._g = g
        pattern = request.pattern
        (_, columns, n) = b.array.shape
        self._H = pattern and OuterProducts(runs, pattern)
        backend = runs.space(b.array).backend
        room = _MEMORY_SHARE * backend.capacity() / (2 * backend.part_dtype.itemsize * n)
        room = min(room, request.max_vectors / 4)
        self._most_rows = int(max(min(room, _MOST_ROWS), _LEAST_ROWS))
        width = int(max(min(_BLOCK_ENTRIES / n, room / _MOST_ROWS), 1))
        self._groups = [slice(i, min(i + width, columns)) for i in range(0, columns, width)]
        zeros = (np.zeros(own.stop - own.start) for own in self._groups)
        self._y = [Sum(backend.zeros(len(each), n), each, each, each) for each in zeros]
        self._slopes = np.zeros((4, len(request.times)), complex)
        self.lacking = math.inf

    def run(self, probe: Probe | None) -> Probe | None:
        request = self._request
        runs = self._runs
        H = self._H
        f = self._request.f
        if not probe and self._g.norms.any() and (H or request.wants_t or request.is_operator):
            probe = Probe(runs, self._b.array, request.seed)
            if request.is_operator:
                probe.check_adjoint()
        shifts = H and probe and ShiftIntegrals(H, probe, self._most_rows)
        for i, t, total, g, b in self._terms():
            # The sign's own run tells whether products or solves suit A.
            y = runs.run(runs.left, f, [t], g) if isinstance(f, Sign) else None
            if H and probe and shifts and t and (b.norms * g.norms).any():
                if isinstance(f, LinearODE):
                    y = add_exponential(H, probe, f, t, g, b, self._most_rows)
                else:
                    y = shifts.add(f, t, g, b) or y
            if not (request.wants_b or request.wants_t):
                continue
            y = y or runs.run(runs.left, f, [t], g)
            if request.wants_b:
                total.add(runs, y.array[0, :, :], y.errors[0], y.norms[0], y.norms[0])
            if request.wants_t and probe:
                self._slopes[:, i] += slope(runs, f, t, g, y, b, probe.norm)
        sizes = self._sizes = self._measured()
        if not np.isfinite(sizes.norms).all():
            raise Failure(Status.OVERFLOW)
        self.lacking = largest_ratio(sizes.errors, request.tolerance.allowed(sizes.norms))
        return probe

    def _terms(self) -> Iterator[tuple[int, complex, Sum, Vectors, Vectors]]:
        for i, t in enumerate(self._request.times.tolist()):
            for own, total in zip(self._groups, self._y, strict=True):
                if (g := self._g[i : i + 1].columns(own)).norms.any():
                    yield i, t, total, g, self._b.columns(own)

    def _values(self) -> tuple[Array, Array]:
        runs = self._runs
        rows = [total.value for total in self._y]
        backend = runs.space(*rows).backend
        values = (self._H and self._H.total.value, backend.xp.concat([*map(backend.cast, rows)]))
        A, b = (
            runs.space(value).backend.real(value) if is_real and value is not None else value
            for value, is_real in zip(values, self._request.are_real, strict=True)
        )
        return A, b

    def _measured(self) -> _Sizes:
        runs = self._runs
        (A, b) = self._values()
        total = self._H.total if self._H else Sum()
        norm = 0.0 if A is None else runs.space(A).norm(A)
        if self._H and total.error and not (total.parts or self._may_connect(self._H.pattern)):
            total = Sum()
        parts = total.parts
        if self._H and not self._H.pattern.bounds_norm and norm < math.inf:
            norm = parts = total.sensitivity
        (error, size, terms) = self._slopes[1:].real
        y = self._y
        return _Sizes(
            np.concatenate([[total.error], *(each.error for each in y), error]),
            np.concatenate([[norm], runs.measured(b[None, :, :]).norms[0], size]),
            np.concatenate([[parts], *(each.parts for each in y), terms]),
            np.concatenate([[total.sensitivity], *(each.sensitivity for each in y), terms]),
        )

    def _may_connect(self, pattern: Pattern) -> bool:
        """Zeros on the pattern are exact if not; but otherwise only what the runs have cut off."""
        b = self._b.array
        g = self._g.array
        steps = self._runs.matvecs + self._runs.solves
        pairs = ((b[0, j, :], g[i, j, :]) for i, j in np.ndindex(self._g.norms.shape))
        return any(pattern.may_connect(*pair, steps) for pair in pairs)

    def next_aim(self, aim: float) -> float:
        errors, norms, _, sensitivities = self._sizes
        allowed = self._request.tolerance.allowed(np.maximum(norms - errors, 0))
        shares = np.fmin(allowed / sensitivities, aim * allowed / errors)
        return float(shares[errors > allowed].min(initial=aim)) / _AMPLY

    def is_accurate_beside_parts(self) -> bool:
        return bool(
            (self._sizes.errors <= self._request.tolerance.allowed(self._sizes.parts)).all()
        )

    def short_fields(self) -> str:
        errors, norms, _, _ = self._sizes
        names = np.repeat(["A", "b", "t"], [1, self._b.array.shape[1], len(self._request.times)])
        return " and ".join(np.unique(names[errors > self._request.tolerance.allowed(norms)]))

    def derivatives(self, failure: Failure, is_whole: bool = True) -> Derivatives:
        error = math.inf
        if is_whole:
            errors, norms, parts, _ = self._sizes
            cancels = failure.status is Status.CONVERGED and failure.detail
            error = largest_ratio(errors, parts if cancels else norms - errors)
        return Derivatives(*self._values(), self._slopes[0], error, failure.with_traceback(None))
