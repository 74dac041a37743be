"""The error function of the paper's equation (3.3), as the restart loop sees it."""

import abc
import copy
import math
from typing import Any, Self

import numpy as np

from .._failure import Failure
from .._problem.approximation import Errors
from .._problem.tolerance import Tolerance
from .._types import Host
from .projection import Projection

#: Rounding errors are spread over many directions, and few of these are the most sensitive one. So
#: a run counts this share of `errors.rounding`. An error that counts whole is divided by it.
ROUNDING_SHARE = 0.5


class ErrorFunction(abc.ABC):
    """e with f_i(A) b - x_i = e_i(A) v, for a unit vector b and the next cycle's start vector v.

    An instance is never changed once `advance` has returned it, so a cycle can be tried and
    dropped. A subclass writes `_absorb`, and overrides what else it can improve on.
    """

    #: The latest update e_i(H) e_1 of each output, as columns of coordinates.
    coordinates: Host
    #: Those of the latest cycle that `is_certified`.
    errors: Errors
    #: If not, the latest cycle has only advanced, and `certified` would find its errors.
    is_certified = True
    #: A cheap lower bound on `errors.krylov`, which falls with the residual.
    least_error: Host = np.zeros(1)
    #: The part of `errors.rounding` that the latest cycle has made.
    cycle_rounding: Host = np.zeros(1)
    #: It knows that part, and later cycles may be in single precision.
    may_relax = False
    #: By how much a relative perturbation of A can change the outputs.
    sensitivity = 1.0
    #: How much the restart residual has grown since the start.
    growth = 1.0
    #: Whether f is known to have a branch cut. Only then are restarts watched for stagnation.
    has_cut = True
    #: Whether `confirm` must be called before the errors are believed.
    needs_confirmation = False
    #: The latest cycle might be more accurate without its last steps.
    has_overshot = False
    #: Why more cycles cannot help, if they cannot.
    failure: Failure | None = None

    def advance(self, projection: Projection, tolerance: Tolerance, cycle_length: int) -> Self:
        """The error function after this cycle. Later ones should have `cycle_length` steps."""
        successor = copy.copy(self)
        successor._absorb(projection, tolerance, cycle_length)
        return successor

    @abc.abstractmethod
    def _absorb(self, projection: Projection, tolerance: Tolerance, cycle_length: int) -> None:
        """Take in a cycle, by rebinding attributes and never changing their values in place."""

    def certified(self) -> Self:
        """The error function with the errors of its latest cycle."""
        if self.is_certified:
            return self
        certified = copy.copy(self)
        certified._certify()
        return certified

    def _certify(self) -> None:
        """Find the errors that `_absorb` has put off."""
        raise NotImplementedError

    def confirm(self, evidence: Any) -> Self:
        """The error function with its errors after checks on the long vectors."""
        checked = copy.copy(self)
        checked._weigh(evidence)
        return checked

    def _weigh(self, evidence: Any) -> None:
        """Raise the errors to what f's own measurement on the long vectors allows."""
        raise NotImplementedError

    def adjust(self, projection: Projection) -> Projection:
        """Move away Ritz values at which f is ill-behaved and A has no eigenvalue."""
        return projection

    def priority(self, ritz_values: Host) -> Host:
        """Lowest for the Ritz values that a thick restart should keep."""
        return np.abs(ritz_values)

    def steps_to_gain(self, factor: float, steps_so_far: int) -> float:
        """A guess at the steps that would reduce the error by this factor, if theory has one."""
        return math.inf

    def findings(self) -> tuple[Any, ...]:
        """Records for f's own use after a run. Only rank 0 has the error function."""
        return ()


class Rejected(Exception):
    """From `advance`: the run should be set up differently. Whoever started it knows how."""
