"""The gradient in t, as the inner product of b with the derivative of y = f(t A^T) conj(g)."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._functions.exponential.flow import Flow
from .._functions.resolvent.logarithm import Logarithm
from .._functions.resolvent.moments import StieltjesSlope
from .._functions.resolvent.powers import PowerFunction, Sign
from .runs import Runs, Vectors

#: Multiples of vectors, which add up.
Terms = list[tuple[complex, Vectors]]
# A formula that reuses y is taken if it magnifies the runs' errors by no more than this.
_MAGNIFICATION = 30.0


class Slope(NamedTuple):
    value: complex
    error: float
    #: What the error is judged against, at least |dy / dt| |b|; and that without any cancellation.
    size: float
    parts: float


def slope(runs: Runs, f: Any, t: complex, g: Vectors, y: Vectors, b: Vectors) -> Slope:
    """By the cheapest formula that is accurate, or else by the best."""
    tried = []
    for each in _formulas(runs, f, t, g, y, b):
        if each.error <= _MAGNIFICATION * runs.aim * each.size:
            return each
        tried.append(each)
    return min(tried, key=lambda each: each.error)


def _formulas(
    runs: Runs, f: Any, t: complex, g: Vectors, y: Vectors, b: Vectors
) -> Iterator[Slope]:
    if isinstance(f, Sign) or f == PowerFunction(0.0):
        yield Slope(0.0, 0.0, 0.0, 0.0)
    elif isinstance(f, Logarithm):
        yield _with_b(runs, [(1 / t, g)], b)
    elif isinstance(f, PowerFunction) and t:
        yield _with_b(runs, [(f.alpha / t, y)], b)
    else:
        # Near a steady state dy / dt is all rounding, so a slope is judged beside y / t too.
        images = runs.image(runs.right, b).norms
        floors = y.norms * np.fmin(images, b.norms / abs(t))
        with_b = partial(_with_b, runs, b=b, floor=float(floors.sum()))
        if f == Flow():  # in (A^T y)^T b = y^T (A b), the error of y meets A b
            whole = with_b([(1.0, runs.image(runs.left, y))])
            yield whole._replace(error=float((y.errors * images).sum()))
            yield _halfway(runs, t, g, b)._replace(size=whole.size, parts=whole.parts)
            return
        if isinstance(f, Flow) and f.order and t:  # z phi_k' = phi_(k-1) - k phi_k
            lower = runs.run(runs.left, Flow(order=f.order - 1), [t], g, float(y.norms.min()))
            yield with_b([(1 / t, lower), (-f.order / t, y)])
        start = runs.image(runs.left, g)
        least = _MAGNIFICATION / 2 * float(np.nan_to_num(floors / b.norms).min())
        yield with_b([(c, runs.run(runs.left, h, [t], start, least)) for c, h in _derivative(f)])


def _halfway(runs: Runs, t: complex, g: Vectors, b: Vectors) -> Slope:
    """u^T A v for the two exponentials at t / 2, which a stiff A has made smooth."""
    u, v = runs.run(runs.left, Flow(), [t / 2], g), runs.run(runs.right, Flow(), [t / 2], b)
    du, dv = runs.image(runs.left, u), runs.image(runs.right, v)
    error = float((u.errors * dv.norms + v.errors * du.norms).sum())
    return _with_b(runs, [(1.0, du)], v)._replace(error=error)


def _derivative(f: Any) -> list[tuple[float, Any]]:
    """As multiples of functions."""
    if isinstance(f, PowerFunction):
        return [(f.alpha, PowerFunction(f.alpha - 1))]
    if not isinstance(f, Flow):
        return [(1.0, StieltjesSlope(f.density, f.start))]
    if f.width == 2:
        return [(1.0, Flow(2, 0))] if f.component else [(-1.0, Flow(2, 1))]
    return [(1.0, f), (-f.order, Flow(order=f.order + 1))]


def _with_b(runs: Runs, terms: Terms, b: Vectors, floor: float = 0.0) -> Slope:
    rows = [runs.scaled(c, v.rows) for c, v in terms]
    backend = runs.space(b.rows, *rows).backend
    total = runs.measured(sum(map(backend.cast, rows[1:]), backend.cast(rows[0])))
    (value,) = backend.download(backend.xp.sum(total.rows * backend.cast(b.rows)))

    error = sum(abs(c) * float(np.sum(v.errors * b.norms)) for c, v in terms)
    parts = sum(abs(c) * float(np.sum(v.norms * b.norms)) for c, v in terms)
    size = float(np.sum(total.norms * b.norms))
    return Slope(value.item(), error, max(size, floor), max(parts, floor))
