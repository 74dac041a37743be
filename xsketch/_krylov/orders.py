"""What the controller tells the restart loop. Under MPI these are broadcast."""

from typing import NamedTuple

from .._failure import Failure
from .._problem.approximation import Errors
from .._types import Host
from .processes.process import CyclePlan


class Extend(NamedTuple):
    """Take steps up to this dimension, then measure the basis."""

    dimension: int


class Gauge(NamedTuple):
    """Measure the rounding of a product with the first row, for `Controller.note_gauge`."""


class CycleStart(NamedTuple):
    plan: CyclePlan
    #: See `KeptVectors.leading`.
    leading: Host
    order: Extend


class CycleEnd(NamedTuple):
    dimension: int
    #: The next cycle's first vectors, then the updates of the outputs, as weights of the basis.
    weights: Host
    errors: Errors
    #: Roughly the norms of the outputs.
    magnitudes: Host
    #: The outputs are the best so far and about to get worse.
    save: bool
    invariant: bool
    #: Nothing of b lies outside the Krylov space.
    is_exact: bool
    #: If not, the errors are extrapolated, and the run does not end here.
    is_certified: bool
    needs_confirmation: bool
    #: Why the run cannot go on, unless it has converged.
    failure: Failure | None
    following: CycleStart
    #: |A| in its scale, as far as products have shown it.
    norm: float
    #: Exact inner products have given the next start vector the norm 1.
    is_normalised: bool
