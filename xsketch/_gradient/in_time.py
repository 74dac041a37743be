"""The gradient in t, as the inner product of b with the derivative of y = f(t A^T) conj(g)."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._functions.derivatives import Multiple
from .._functions.function import MatrixFunction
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


def slope(
    runs: Runs, f: MatrixFunction, t: complex, g: Vectors, y: Vectors, b: Vectors, norm: float
) -> Slope:
    """By the cheapest formula that is accurate, or else by the best. `norm` is roughly |A|."""
    # Near a steady state dy / dt is all rounding, so a slope is judged beside y / t too.
    least = y.norms[0] * (norm if abs(t) * norm < 1 else 1 / abs(t))
    floor = float(least @ b.norms[0])
    space = runs.space(b.array)
    may_underflow = norm > 0 and (y.norms * (b.norms > 0)).any()
    underflow = space.underflow * space.size**0.5 if may_underflow else 0.0
    tried = []
    formulas = (
        _across_halves(runs, f, t, g, y, b, norm)
        if f.is_multiplicative
        else _by_formulas(runs, f, t, g, y, b, least)
    )
    for each in formulas:
        error = each.error + underflow
        tried.append(Slope(each.value, error, max(each.size, floor), max(each.parts, floor)))
        if each.error <= _MAGNIFICATION * runs.aim * tried[-1].size:
            return tried[-1]
    return min(tried, key=lambda each: each.error)


def _across_halves(
    runs: Runs, f: MatrixFunction, t: complex, g: Vectors, y: Vectors, b: Vectors, norm: float
) -> Iterator[Slope]:
    """y^T A b; and the same between the two exponentials at t / 2, which a stiff A has smoothed."""
    whole = _across(runs, y, b)
    run_error = norm * float(np.sum(y.errors * b.norms))
    yield (whole := whole._replace(size=whole.size - run_error))
    half = _across(
        runs,
        runs.run(runs.left, f, [t / 2], g),
        runs.run(runs.right, f, [t / 2], b),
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


def _by_formulas(
    runs: Runs, f: MatrixFunction, t: complex, g: Vectors, y: Vectors, b: Vectors, least: Host
) -> Iterator[Slope]:
    image = functools.cache(lambda: runs.image(runs.left, g))

    def evaluate(term: Multiple) -> Vectors:
        if term.has_product:
            return runs.run(
                runs.left, term.h, [t], image(), _MAGNIFICATION / 2 * float(least.min())
            )
        if term.h in (None, f):
            return y if term.h else g
        return runs.run(runs.left, term.h, [t], g, float(y.norms.min()))

    for formula in f.time_derivatives(t):
        terms = [(term.weight, evaluate(term)) for term in formula]
        yield _with_b(runs, terms, b) if terms else Slope(0.0, 0.0, 0.0, 0.0)


def _with_b(runs: Runs, terms: Terms, b: Vectors) -> Slope:
    rows = [runs.scaled(c, v.array) for c, v in terms]
    backend = runs.space(b.array, *rows).backend
    total = runs.measured(sum(map(backend.cast, rows[1:]), backend.cast(rows[0])))
    (value,) = backend.download(backend.xp.sum(total.array * backend.cast(b.array)))

    error = sum(abs(c) * float(np.sum(v.errors * b.norms)) for c, v in terms)
    parts = sum(abs(c) * float(np.sum(v.norms * b.norms)) for c, v in terms)
    return Slope(value.item(), error, float(np.sum(total.norms * b.norms)), parts)
