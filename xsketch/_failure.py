"""Why an attempt fails, and what a result assumes: as types and data. The API words them."""

# ruff: noqa: PIE796 - causes share statuses, and `Cause.__new__` gives each a value of its own

import enum
from typing import Any, NamedTuple

from ._result import Status


class Cause(enum.Enum):
    """Each belongs to the `Status` that the user sees. The names of its data are in brackets."""

    status: Status

    def __new__(cls, status: Status) -> "Cause":
        member = object.__new__(cls)
        member._value_ = len(cls.__members__)
        member.status = status
        return member

    #: No failure: x meets the tolerance, but only under an `Assumption`.
    ASSUMPTION = Status.CONVERGED
    STOPPED = Status.STOPPED

    #: An algorithm that does not adapt has missed the tolerance, which says little of the problem.
    MISSED = Status.BUDGET
    #: Another algorithm would now cost less than going on (rival).
    OVERTAKEN = Status.BUDGET
    #: A run has failed after cycles in single precision, which may be to blame.
    RELAXED = Status.BUDGET
    BUDGET = Status.BUDGET
    #: Forecasts that the budget cannot suffice (products).
    DEGREE_TOO_HIGH = Status.BUDGET
    TOO_MANY_TIME_STEPS = Status.BUDGET
    #: The chain of projected matrices is at its limit (order): for a callable f, or by solves.
    CHAIN_TOO_LONG = Status.BUDGET
    OSCILLATION = Status.BUDGET
    #: The Lanczos process is at its limit (order), with the largest error near a (point).
    UNRESOLVED = Status.BUDGET
    NO_MEMORY_FOR_FACTORS = Status.BUDGET
    #: A trace's interval would meet the tolerance after about so many (products).
    TOO_FEW_PROBES = Status.BUDGET

    STAGNATED = Status.STAGNATED
    DIVERGED = Status.DIVERGED

    #: Where b excites an eigenvalue.
    ON_CUT = Status.UNDEFINED
    ON_AXIS = Status.UNDEFINED
    AT_POLE = Status.UNDEFINED
    BELOW_START = Status.UNDEFINED
    NO_DERIVATIVE = Status.UNDEFINED
    NAN_FROM_CALLABLE = Status.UNDEFINED
    #: At a (point) of the spectrum of tA.
    SINGULAR_POINT = Status.UNDEFINED
    NOT_FINITE = Status.UNDEFINED
    NOT_ANALYTIC = Status.UNDEFINED
    #: A (point) z of a resolvent is an eigenvalue.
    ON_SPECTRUM = Status.UNDEFINED

    #: An approximation has overflowed, which another algorithm's may not.
    OVERFLOW = Status.OVERFLOW
    #: It was accurate until then, so the result itself does.
    RESULT_OVERFLOWS = Status.OVERFLOW
    ARGUMENT_OVERFLOWS = Status.OVERFLOW

    #: Rounding errors of some kind. `diagnose` tells which, and adds (remedies) and (accuracy).
    ROUNDING = Status.UNREACHABLE
    UNDERFLOW = Status.UNREACHABLE
    INEXACT_SOLVES = Status.UNREACHABLE
    INEXACT_PRODUCTS = Status.UNREACHABLE
    #: The tolerance is below the unit roundoff, and x as accurate as the precision allows (eps).
    FULL_PRECISION = Status.UNREACHABLE
    SINGULAR_SHIFT = Status.UNREACHABLE
    REPEATED_RITZ_VALUES = Status.UNREACHABLE
    #: A run on one column disagrees with a run on several.
    CONTRADICTION = Status.UNREACHABLE
    #: Of a sum of phi functions, and of a gradient.
    SUM_CANCELS = Status.UNREACHABLE
    SUM_UNDERFLOWS = Status.UNREACHABLE
    GRADIENT_CANCELS = Status.UNREACHABLE
    FORM_CANCELS = Status.UNREACHABLE
    #: A trace cannot be told from zero; it is within a (bound).
    TRACE_NEAR_ZERO = Status.UNREACHABLE

    QUADRATURE = Status.QUADRATURE
    #: A gradient's integral is unresolved.
    INTEGRAL_OVER_SHIFTS = Status.QUADRATURE
    INTEGRAL_OVER_TIME = Status.QUADRATURE

    @classmethod
    def under(cls, *statuses: Status) -> frozenset["Cause"]:
        return frozenset(cause for cause in cls if cause.status in statuses)


class Failure(Exception):
    """Raised by an algorithm that cannot go on, or kept with its best approximation."""

    def __init__(self, cause: Cause, **data: Any) -> None:
        super().__init__(cause)
        self.cause = cause
        self.data = data

    @property
    def status(self) -> Status:
        return self.cause.status

    def with_data(self, **data: Any) -> "Failure":
        return Failure(self.cause, **self.data | data)


class Remedy(enum.Enum):
    """What a user can do about rounding errors."""

    LOOSEN_RTOL = enum.auto()
    SET_ATOL = enum.auto()
    SET_ATOL_FOR_ZERO = enum.auto()
    SCALE_UP = enum.auto()
    SCALE_F = enum.auto()
    DOUBLE_PRECISION = enum.auto()
    BETTER_SOLVER = enum.auto()
    SHIFT_A = enum.auto()
    BETTER_PRODUCTS = enum.auto()
    SOLVES_FOR_MASS = enum.auto()
    SOLVES_FOR_STIFFNESS = enum.auto()
    #: To (products).
    RAISE_BUDGET = enum.auto()
    DEFAULT_METHOD = enum.auto()


class Assumed(enum.Enum):
    #: A b is exactly zero: no product can show what rounding has taken from it.
    NULL_VECTOR = enum.auto()
    #: Likewise A^p b.
    NULL_POWER = enum.auto()
    #: The eigenvalues below the radius times |A| are exactly zero.
    NULL_SPACE = enum.auto()
    #: b has no share at all in the eigenvalues below the radius times |A|.
    UNEXCITED = enum.auto()
    #: The modes beyond the radius have decayed.
    DECAY = enum.auto()
    #: The forms that are below their rounding errors, at most the radius, are zero.
    ZERO_FORM = enum.auto()


class Assumption(NamedTuple):
    """What a converged result takes for granted."""

    kind: Assumed
    radius: float = 0.0


NULL_VECTOR = Assumption(Assumed.NULL_VECTOR)
