"""A gradient as a sum of parts, and the one in A as a sum of outer products on its pattern."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._backends.pattern import Pattern
from .._types import Array, Host
from .runs import Runs, Vectors

# Nodes cost more than accuracy in the runs, so a quadrature may err this many times as much.
_QUADRATURE_SHARE = 4.0


@dataclass
class Sum:
    """Of arrays. The other fields are numbers, or have an entry for each of the arrays' rows."""

    value: Array = None
    error: Any = 0.0
    #: The sum of the parts' norms.
    parts: Any = 0.0
    #: The error, if every run had a relative error of 1.
    sensitivity: Any = 0.0

    def add(self, runs: Runs, value: Array, error: Any, norm: Any, sensitivity: Any) -> None:
        if self.value is not None:
            cast = runs.space(value, self.value).backend.cast
            value = cast(self.value) + cast(value)
        self.value = value
        self.error = self.error + error
        self.parts = self.parts + norm
        self.sensitivity = self.sensitivity + sensitivity


@dataclass
class OuterProducts:
    """H, for which conj(g)^T f(t (A + E)) b changes by the sum of H[i, j] E[i, j]."""

    runs: Runs
    pattern: Pattern
    total: Sum = field(default_factory=Sum)

    def reach(self, v: Vectors) -> Host:
        """A bound on the norm of v w^T on the pattern, for any unit vector w."""
        return np.fmin(v.norms, math.sqrt(self.pattern.longest) * v.peaks)

    def share(self, v: Vectors) -> float:
        """The largest part of such a matrix's norm that can lie on the pattern."""
        return float(np.max(self.reach(v) / v.norms, where=v.norms > 0, initial=0.0))

    def allowed(self, run_error: float, sensitivity: float) -> float:
        """The error that a quadrature may have, for these `bounds`."""
        return max(run_error, _QUADRATURE_SHARE * self.runs.aim * sensitivity)

    def bounds(self, weights: Host, left: Vectors, right: Vectors) -> tuple[float, float]:
        """The error of a sum that the errors of its vectors cause, and its sensitivity."""
        to_left, to_right = (np.abs(weights)[:, None] * self.reach(v) for v in (right, left))
        both = np.abs(weights)[:, None] * left.errors * right.errors
        error = to_left * left.errors + to_right * right.errors + both
        return float(error.sum()), float((to_left * left.norms + to_right * right.norms).sum())

    def add(
        self, factor: complex, weights: Host, left: Vectors, right: Vectors, error: float = 0.0
    ) -> None:
        """factor times the sum of weights[j] left[j] right[j]^T, which has this error besides."""
        runs = self.runs
        (run_error, sensitivity) = self.bounds(weights, left, right)
        space = runs.space(left.array, right.array)
        factors = (space.backend.cast(runs.flat(v.array)) for v in (left, right))
        own = np.repeat(weights, left.array.shape[1])
        value = self.pattern.sample(space.backend, next(factors), own, next(factors))
        value = runs.scaled(factor, value)
        is_tiny = min(abs(factor), 1) * sensitivity < space.underflow / space.eps
        may_underflow = run_error or (is_tiny and factor and (left.norms * (right.norms > 0)).any())
        underflow = (1 + abs(factor)) * space.underflow if may_underflow else 0.0
        error = abs(factor) * (error + run_error) + underflow
        norm = runs.space(value).norm(value)
        self.total.add(runs, value, error, norm, abs(factor) * sensitivity)
