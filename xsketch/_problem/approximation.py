"""The errors of some outputs by source, and the approximation that they belong to."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from .._result import Failure
from .._types import Array, Host

#: What underflow on the host can take from an output for a unit vector: many subnormal roundings.
HOST_UNDERFLOW = 2.0**-1040
#: An assumption: no product can show what rounding has taken from such a one.
NULL_VECTOR = "It is assumed that A b, which is zero in floating point, is exactly zero."


@dataclass(frozen=True)
class Errors:
    """The absolute error of each output, in one row for each source."""

    table: Host

    @classmethod
    def of(cls, count: int, **sources: Host | float) -> Self:
        return cls(np.zeros((len(_SOURCES), count))).replaced(**sources)

    @property
    def krylov(self) -> Host:
        return self.table[0, :]

    @property
    def rounding(self) -> Host:
        return self.table[1, :]

    @property
    def quadrature(self) -> Host:
        return self.table[2, :]

    @property
    def assumed(self) -> Host:
        """The further error if an assumption is false. It is no part of the total."""
        return self.table[3, :]

    @property
    def fixed(self) -> Host:
        """The part that more cycles cannot remove."""
        return np.add(self.table[1], self.table[2])

    @property
    def total(self) -> Host:
        return self.krylov + self.fixed

    def replaced(self, **sources: Host | float) -> Self:
        table = self.table.copy()
        for source, values in sources.items():
            table[_SOURCES.index(source)] = values
        return type(self)(table)

    def scaled(self, factor: float | Host) -> "Errors":
        """Zero times anything is zero."""
        return Errors(np.where((self.table == 0) | (factor == 0), 0, self.table * factor))

    def __add__(self, other: "Errors") -> "Errors":
        return Errors(self.table + other.table)

    def __getitem__(self, outputs: slice) -> "Errors":
        return Errors(self.table[:, outputs])


_SOURCES = ("krylov", "rounding", "quadrature", "assumed")


@dataclass(frozen=True)
class Diagnostics:
    """What the runs have shown beside x. It decides the next route, and a refusal's advice."""

    #: The largest factor by which the basis's condition number has raised rounding errors.
    inflation: float = 1.0
    #: |A|, as far as products have shown it.
    norm: float = 0.0
    #: See `ErrorFunction.sensitivity`.
    sensitivity: float = 1.0
    #: See `Projection.dropped_residual`; infinite unless the latest run ended in a breakdown.
    dropped_residual: float = math.inf
    #: See `ErrorFunction.findings`; those of the latest run.
    findings: tuple[Any, ...] = ()
    #: The factor by which products with A round above the working precision.
    roundoff_factor: float = 1.0
    #: What a converged result takes for granted, in words for the user.
    assumption: str = ""
    #: The budget that a route would have needed, if it has refused to start.
    products_needed: int = 0
    #: The largest relative error of its solves.
    solve_error: float = 0.0
    #: The run was cut short in favour of solves.
    gave_way: bool = False
    #: The factors for solves did not fit in memory.
    lacks_memory: bool = False
    #: A lower bound on |f(tA)| for each output, from Ritz values that have converged.
    amplification: Host | float = 0.0
    #: What has overflowed was accurate until then, so every route would meet it.
    has_outgrown_range: bool = False


@dataclass(frozen=True)
class Approximation:
    """Some outputs f_i(A) b. `failure` is None if they are as good as cycles can make them."""

    #: A row for each t, and after these any that the family needs. Runs add to it in place.
    outputs: Array
    errors: Errors
    #: For a block, those of the least column.
    norms: Host
    failure: Failure | None = None
    diagnostics: Diagnostics = field(default_factory=Diagnostics)

    @property
    def error(self) -> float:
        """The largest relative error."""
        return largest_ratio(self.errors.total, self.norms)

    def first(self, count: int) -> Self:
        """With the errors and norms of these outputs alone."""
        return replace(self, errors=self.errors[:count], norms=self.norms[:count])

    def with_errors(self, **sources: Host | float) -> Self:
        return replace(self, errors=self.errors.replaced(**sources))

    def with_diagnostics(self, **values: Any) -> Self:
        return replace(self, diagnostics=replace(self.diagnostics, **values))

    def without_assumption(self) -> Self:
        """With the error that a false one would add."""
        rounding = self.errors.rounding + self.errors.assumed
        return self.with_errors(rounding=rounding, assumed=0.0).with_diagnostics(assumption="")

    def abandoned(self, failure: Failure) -> Self:
        """With no claim to any digit."""
        return replace(self.with_errors(krylov=np.inf), failure=failure.with_traceback(None))


def largest_ratio(errors: Host, norms: Host) -> float:
    """With 0 / 0 = 0."""
    pairs = zip(errors.tolist(), norms.tolist(), strict=True)
    ratios = [error / norm if 0 < norm < math.inf else math.inf for error, norm in pairs if error]
    return max((math.inf if math.isnan(ratio) else ratio for ratio in ratios), default=0.0)
