"""The gradient in t, as the inner product of b with the derivative of y = f(t A^T) conj(g)."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._functions.exponential.ode import LinearODE
from .._functions.resolvent.logarithm import Logarithm
from .._functions.resolvent.moments import StieltjesSlope
from .._functions.resolvent.powers import PowerFunction, Sign
from .._types import Host
from .runs import Runs, Vectors

#: Multiples of vectors, which add up.
Terms = list[tuple[complex, Vectors]]
# A formula that reuses y is taken if it magnifies the runs' errors by no more than this.
_MAGNIFICATION = 30.0
# Two samples of a rounding error may be this many times closer than it is large.
_ROUNDING_MARGIN = 10.0


class Slope(NamedTuple):
    value: complex
    error: float
    #: What the error is judged against, at least |dy / dt| |b|; and that without any cancellation.
    size: float
    parts: float


def slope(runs: Runs, f: Any, t: complex, g: Vectors, y: Vectors, b: Vectors, norm: float) -> Slope:
    """By the cheapest formula that is accurate, or else by the best. `norm` is roughly |A|."""
    if isinstance(f, Sign) or f == PowerFunction(0.0):
        return Slope(0.0, 0.0, 0.0, 0.0)
    if isinstance(f, Logarithm):
        return _with_b(runs, [(1 / t, g)], b)
    if isinstance(f, PowerFunction) and t:
        return _with_b(runs, [(f.alpha / t, y)], b)
    # Near a steady state dy / dt is all rounding, so a slope is judged beside y / t too.
    least = y.norms[0] * (norm if abs(t) * norm < 1 else 1 / abs(t))
    floor = float(least @ b.norms[0])
    tried = []
    formulas = (
        _of_exp(runs, t, g, y, b, norm) if f == LinearODE() else _of(runs, f, t, g, y, b, least)
    )
    for each in formulas:
        tried.append(each._replace(size=max(each.size, floor), parts=max(each.parts, floor)))
        if each.error <= _MAGNIFICATION * runs.aim * tried[-1].size:
            return tried[-1]
    return min(tried, key=lambda each: each.error)


def _of_exp(
    runs: Runs, t: complex, g: Vectors, y: Vectors, b: Vectors, norm: float
) -> Iterator[Slope]:
    """y^T A b; and the same between the two exponentials at t / 2, which a stiff A has smoothed."""
    whole = _across(runs, y, b)
    run_error = norm * float(np.sum(y.errors * b.norms))
    yield (whole := whole._replace(size=whole.size - run_error))
    half = _across(
        runs,
        runs.run(runs.left, LinearODE(), [t / 2], g),
        runs.run(runs.right, LinearODE(), [t / 2], b),
    )
    yield whole._replace(value=half.value, error=half.error)


def _across(runs: Runs, u: Vectors, v: Vectors) -> Slope:
    """u^T A v. Its two orders of evaluation show its rounding error."""
    du = runs.image(runs.left, u)
    dv = runs.image(runs.right, v)
    one = _with_b(runs, [(1.0, du)], v)
    other = _with_b(runs, [(1.0, dv)], u)
    error = float(np.sum(u.errors * dv.norms + v.errors * du.norms))
    error += _ROUNDING_MARGIN * abs(one.value - other.value)
    return Slope(one.value, error, one.size, max(one.size, other.size))


def _of(
    runs: Runs, f: Any, t: complex, g: Vectors, y: Vectors, b: Vectors, least: Host
) -> Iterator[Slope]:
    if isinstance(f, LinearODE) and f.order and t:  # z phi_k' = phi_(k-1) - k phi_k
        lower = runs.run(runs.left, LinearODE(order=f.order - 1), [t], g, float(y.norms.min()))
        yield _with_b(runs, [(1 / t, lower), (-f.order / t, y)], b)
    start = runs.image(runs.left, g)
    small = _MAGNIFICATION / 2 * float(least.min())
    yield _with_b(
        runs, [(c, runs.run(runs.left, h, [t], start, small)) for c, h in _derivative(f)], b
    )


def _derivative(f: Any) -> list[tuple[float, Any]]:
    """As multiples of functions."""
    if isinstance(f, PowerFunction):
        return [(f.alpha, PowerFunction(f.alpha - 1))]
    if not isinstance(f, LinearODE):
        return [(1.0, StieltjesSlope(f.density, f.start))]
    if f.width == 2:
        return [(1.0, LinearODE(2, 0))] if f.component else [(-1.0, LinearODE(2, 1))]
    return [(1.0, f), (-f.order, LinearODE(order=f.order + 1))]


def _with_b(runs: Runs, terms: Terms, b: Vectors) -> Slope:
    rows = [runs.scaled(c, v.array) for c, v in terms]
    backend = runs.space(b.array, *rows).backend
    total = runs.measured(sum(map(backend.cast, rows[1:]), backend.cast(rows[0])))
    (value,) = backend.download(backend.xp.sum(total.array * backend.cast(b.array)))

    error = sum(abs(c) * float(np.sum(v.errors * b.norms)) for c, v in terms)
    parts = sum(abs(c) * float(np.sum(v.norms * b.norms)) for c, v in terms)
    return Slope(value.item(), error, float(np.sum(total.norms * b.norms)), parts)
