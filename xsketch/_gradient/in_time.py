"""The gradient in t, as the inner product of b with the derivative of y = f(t A^T) conj(g)."""

from collections.abc import Iterator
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
    #: |dy / dt| |b|, against which the error is judged; and the same without any cancellation.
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
        if f == Flow():  # in (A^T y)^T b = y^T (A b), the error of y meets A b
            error = (y.errors * runs.image(runs.right, b).norms).sum()
            yield _with_b(runs, [(1.0, runs.image(runs.left, y))], b)._replace(error=float(error))
        elif isinstance(f, Flow) and f.order and t:  # z phi_k' = phi_(k-1) - k phi_k
            lower = runs.run(runs.left, Flow(order=f.order - 1), [t], g)
            yield _with_b(runs, [(1 / t, lower), (-f.order / t, y)], b)
        start = runs.image(runs.left, g)
        yield _with_b(runs, [(c, runs.run(runs.left, h, [t], start)) for c, h in _derivative(f)], b)


def _derivative(f: Any) -> list[tuple[float, Any]]:
    """As multiples of functions."""
    if isinstance(f, PowerFunction):
        return [(f.alpha, PowerFunction(f.alpha - 1))]
    if not isinstance(f, Flow):
        return [(1.0, StieltjesSlope(f.density, f.start))]
    if f.width == 2:
        return [(1.0, Flow(2, 0))] if f.component else [(-1.0, Flow(2, 1))]
    return [(1.0, f)] + [(-f.order, Flow(order=f.order + 1))] * bool(f.order)


def _with_b(runs: Runs, terms: Terms, b: Vectors) -> Slope:
    rows = [runs.scaled(c, v.rows) for c, v in terms]
    backend = runs.space(b.rows, *rows).backend
    total = runs.measured(sum(map(backend.cast, rows[1:]), backend.cast(rows[0])))
    (value,) = backend.download(backend.xp.sum(total.rows * backend.cast(b.rows)))

    error = sum(abs(c) * float(np.sum(v.errors * b.norms)) for c, v in terms)
    parts = sum(abs(c) * float(np.sum(v.norms * b.norms)) for c, v in terms)
    return Slope(value.item(), error, float(np.sum(total.norms * b.norms)), parts)
