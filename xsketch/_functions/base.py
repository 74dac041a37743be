"""The error function of the paper's Algorithm 1, as the restart loop sees it."""

import abc
import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from .._projection import Projection
from .._types import Host

#: What underflow on the host can take from an output for a unit vector: many subnormal roundings.
HOST_UNDERFLOW = 2.0**-1040


@dataclass(frozen=True)
class Aim:
    """What a cycle's small problem must be good for."""

    #: The relative tolerance of the run.
    rtol: float
    #: The absolute error allowed in each output, as far as its size is known.
    allowed: Host
    #: The number of steps that later cycles are expected to take.
    cycle_length: int


class Probe(NamedTuple):
    """Ritz values of A from a random vector, which show eigenvalues that b barely excites."""

    values: Host
    residuals: Host
    #: How far each may lie outside the convex hull of the spectrum: not at all if A is normal.
    overshoots: Host
    #: The condition number of each: by this much exp(tA) can exceed the growth of its modes.
    conditions: Host


@dataclass(frozen=True)
class Evidence:
    """What a driver has measured on the long vectors, to check a claim of convergence."""

    #: See `Resolvent.confirm`.
    unexplained: float = 0.0
    probe: Probe | None = None


@dataclass(frozen=True)
class Errors:
    """The absolute error of each output, in one row for each source."""

    table: Host

    @classmethod
    def of(cls, count: int, krylov: Host | float = 0.0, rounding: Host | float = 0.0) -> "Errors":
        return cls(np.zeros((3, count))).replaced(krylov, rounding)

    @property
    def krylov(self) -> Host:
        return self.table[0, :]

    @property
    def rounding(self) -> Host:
        return self.table[1, :]

    @property
    def quadrature(self) -> Host:
        return self.table[2, :]

    @cached_property
    def fixed(self) -> Host:
        """The part that more cycles cannot remove."""
        return self.rounding + self.quadrature

    @cached_property
    def total(self) -> Host:
        return self.krylov + self.fixed

    def replaced(
        self, krylov: Host | float | None = None, rounding: Host | float | None = None
    ) -> "Errors":
        table = self.table.copy()
        if krylov is not None:
            table[0] = krylov
        if rounding is not None:
            table[1] = rounding
        return Errors(table)

    def scaled(self, factor: float | Host) -> "Errors":
        """Zero times anything is zero."""
        return Errors(np.where((self.table == 0) | (factor == 0), 0, self.table * factor))

    def __add__(self, other: "Errors") -> "Errors":
        return Errors(self.table + other.table)

    def __getitem__(self, rows: slice) -> "Errors":
        return Errors(self.table[:, rows])


class ErrorFunction(abc.ABC):
    """What remains of some outputs f_i(A) b, for a unit vector b, as functions of the start vector.

    An instance is never changed once `advance` has returned it, so a cycle can be tried and
    dropped.
    """

    #: The latest update of each output, as columns of coordinates.
    coordinates: Host
    errors: Errors
    #: By how much a relative perturbation of A can change the outputs.
    sensitivity = 1.0
    #: How much the restart residual has grown since the start.
    growth = 1.0
    #: Evidence that f is undefined on the spectrum. It explains a failure that follows.
    suspicion = ""
    #: The latest cycle has a Ritz value in a null space that f maps to zero.
    has_met_null_space = False
    #: The quadrature hit its node limit with an error above the tolerance.
    is_unresolved = False
    #: Restarts of an entire function never stall, but Ritz values far outside the spectrum hurt.
    is_entire = False
    #: Whether `confirm` must be called before the errors are believed.
    needs_confirmation = False
    #: The further error of each output, if what `confirm` took for a null space is none.
    assumed: Host | float = 0.0
    #: The largest eigenvalue that it may have taken for zero.
    null_radius = 0.0

    def advance(self, projection: Projection, aim: Aim) -> Self:
        """The error function after one more cycle."""
        successor = copy.copy(self)
        successor._absorb(projection, aim)
        return successor

    @abc.abstractmethod
    def _absorb(self, projection: Projection, aim: Aim) -> None:
        """Take in a cycle, by rebinding attributes and never changing their values in place."""

    def adjust(self, projection: Projection) -> Projection:
        """Move away Ritz values at which f is ill-behaved and A has no eigenvalue."""
        return projection

    def priority(self, ritz_values: Host) -> Host:
        """Lowest for the Ritz values that a thick restart should keep."""
        return np.abs(ritz_values)

    def steps_to_gain(self, factor: float, steps_so_far: int) -> float:
        """A guess at the steps that would reduce the error by this factor, if theory has one."""
        return math.inf

    def members(self) -> Sequence["ErrorFunction"]:
        return [self]

    def confirm(self, evidence: Evidence) -> Self:
        """The error function with its errors after checks too costly for every cycle."""
        checked = copy.copy(self)
        checked._weigh(evidence)
        return checked

    @abc.abstractmethod
    def _weigh(self, evidence: Evidence) -> None:
        """Raise the errors to what the evidence allows."""


class Bundle(ErrorFunction):
    """Error functions that share one Krylov basis, each with its own rows of the outputs."""

    def __init__(self, parts: Sequence[tuple[ErrorFunction, Host]], count: int) -> None:
        self._parts = [part for part, _ in parts]
        self._rows = [rows for _, rows in parts]
        self._count = count
        self.is_entire = self._parts[0].is_entire

    def _absorb(self, projection: Projection, aim: Aim) -> None:
        self._parts = [
            part.advance(projection, replace(aim, allowed=aim.allowed[rows]))
            for part, rows in zip(self._parts, self._rows, strict=True)
        ]
        self.coordinates = self._spread([part.coordinates for part in self._parts])
        self.errors = self._joined([part.errors for part in self._parts])
        self.needs_confirmation = any(part.needs_confirmation for part in self._parts)
        self.sensitivity = max(part.sensitivity for part in self._parts)
        self.growth = max(part.growth for part in self._parts)
        self.has_met_null_space = any(part.has_met_null_space for part in self._parts)
        self.is_unresolved = any(part.is_unresolved for part in self._parts)
        self.suspicion = max(part.suspicion for part in self._parts)

    def adjust(self, projection: Projection) -> Projection:
        for part in self._parts:
            projection = part.adjust(projection)
        return projection

    def priority(self, ritz_values: Host) -> Host:
        return np.min([part.priority(ritz_values) for part in self._parts], axis=0)

    def _weigh(self, evidence: Evidence) -> None:
        parts = [
            part.confirm(evidence) if part.needs_confirmation else part for part in self._parts
        ]
        self.errors = self._joined([part.errors for part in parts])
        self.null_radius = max(part.null_radius for part in parts)
        self.assumed = self._spread(
            [part.assumed + np.zeros_like(part.errors.krylov) for part in parts]
        )

    def members(self) -> Sequence[ErrorFunction]:
        return self._parts

    def _joined(self, errors: list[Errors]) -> Errors:
        return Errors(self._spread([part.table for part in errors]))

    def _spread(self, pieces: Sequence[Host]) -> Host:
        whole = np.zeros((*pieces[0].shape[:-1], self._count), np.result_type(*pieces))
        for piece, rows in zip(pieces, self._rows, strict=True):
            whole[..., rows] = piece
        return whole


def bundled(parts: Sequence[tuple[ErrorFunction, Host]], count: int) -> ErrorFunction:
    """One error function for `count` outputs, from parts and the numbers of their outputs."""
    function, rows = parts[0]
    return function if len(parts) == 1 and len(rows) == count else Bundle(parts, count)
