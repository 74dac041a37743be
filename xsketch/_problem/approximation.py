"""The errors of some outputs by source, and the approximation that they belong to."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from .._failure import Assumption, Failure
from .._types import Array, Host

#: What underflow on the host can take from an output for a unit vector: many subnormal roundings.
HOST_UNDERFLOW = 2.0**-1040
#: Below this relative error, rounding errors act linearly.
LINEAR = 1e-2
#: A factor with a full mantissa. It changes every rounding of a product, and so reveals them.
GENERIC_FACTOR = math.sqrt(0.6)
# Up to so many numbers, a Python loop is quicker than NumPy.
_FEW = 40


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


class RitzRange(NamedTuple):
    """The least and the largest distance from f's branch point of the eigenvalues of tA met."""

    least: float = math.inf
    largest: float = 0.0

    def joined(self, least: float, largest: float) -> "RitzRange":
        least = least if least > 0 else math.inf
        return RitzRange(min(self.least, least), max(self.largest, largest))


class Diagnostics(NamedTuple):
    """What an algorithm has seen beside x. It decides the fallback, and a failure's remedies."""

    #: The largest factor by which the basis's condition number has raised rounding errors.
    inflation: float = 1.0
    #: |A|, as far as products have shown it.
    norm: float = 0.0
    #: See `ErrorFunction.sensitivity`.
    sensitivity: float = 1.0
    #: See `Projection.all_dropped`; infinite unless the latest run ended in a breakdown.
    dropped_residual: float = math.inf
    #: See `ErrorFunction.findings`; those of the latest run.
    findings: tuple[Any, ...] = ()
    #: The factor by which products with A round above the unit roundoff.
    roundoff_factor: float = 1.0
    assumption: Assumption | None = None
    #: The budget that an algorithm would have needed, if it has declined to start.
    products_needed: int = 0
    #: The largest relative error of its solves.
    solve_error: float = 0.0
    #: A lower bound on |f(tA)| for each output, from Ritz values that have converged.
    amplification: Host | float = 0.0
    #: For a tolerance below the unit roundoff: the relative error that counts as full precision.
    full_precision: float = 0.0
    #: For the first t. A gradient places its integral by it.
    ritz_range: RitzRange = RitzRange()
    #: Some cycles were in single precision, although the problem is in double.
    is_relaxed: bool = False
    #: The names of the algorithms to which the work was handed on.
    algorithms: tuple[str, ...] = ()


@dataclass(frozen=True)
class Approximation:
    """Some outputs f_i(A) b. `failure` is None if they are as good as cycles can make them."""

    #: A row for each t, and after these any that f needs. Runs add to it in place.
    outputs: Array
    #: These and the norms are by output, and then by column.
    errors: Errors
    norms: Host
    failure: Failure | None = None
    diagnostics: Diagnostics = Diagnostics()  # noqa: RUF009 - it is immutable

    @property
    def error(self) -> float:
        """The largest relative error."""
        return largest_ratio(self.errors.total, self.norms)

    @property
    def relative_errors(self) -> Host:
        """That of each output, with 0 / 0 = 0."""
        errors = self.errors.total
        with np.errstate(all="ignore"):
            return np.where(errors == 0, 0.0, np.fmin(errors / self.norms, math.inf))

    def first(self, count: int) -> Self:
        """With the errors and norms of these outputs alone."""
        return replace(self, errors=self.errors[:count], norms=self.norms[:count])

    def column(self, index: int, width: int) -> Self:
        """Of a block of this width, without its outputs."""
        own = slice(index, None, width)
        return replace(self, outputs=None, errors=self.errors[own], norms=self.norms[own])

    def with_errors(self, **sources: Host | float) -> Self:
        return replace(self, errors=self.errors.replaced(**sources))

    def with_diagnostics(self, **values: Any) -> Self:
        return replace(self, diagnostics=self.diagnostics._replace(**values))

    def without_assumption(self) -> Self:
        """With the error that a false one would add."""
        rounding = self.errors.rounding + self.errors.assumed
        return self.with_errors(rounding=rounding, assumed=0.0).with_diagnostics(assumption=None)

    def abandoned(self, failure: Failure) -> Self:
        """With no claim to any digit."""
        return replace(self.with_errors(krylov=np.inf), failure=failure.with_traceback(None))


def largest_ratio(errors: Host, norms: Host) -> float:
    """With 0 / 0 = 0."""
    if len(errors) > _FEW:
        with np.errstate(all="ignore"):
            each = np.where((norms > 0) & (norms < math.inf), errors / norms, math.inf)[errors != 0]
        return float(np.fmin(each.max(initial=0.0), math.inf))
    pairs = zip(errors.tolist(), norms.tolist(), strict=True)
    ratios = [error / norm if 0 < norm < math.inf else math.inf for error, norm in pairs if error]
    return max((math.inf if math.isnan(ratio) else ratio for ratio in ratios), default=0.0)
