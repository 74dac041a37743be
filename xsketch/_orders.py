"""What the host tells the restart loop. Under MPI these are broadcast."""

from dataclasses import dataclass

from ._basis.process import Recipe
from ._functions.base import Errors
from ._result import Halt
from ._types import Host


@dataclass(frozen=True)
class Extend:
    """Take steps up to this dimension, then measure."""

    dimension: int


@dataclass(frozen=True)
class Start:
    """How a cycle begins."""

    recipe: Recipe
    leading: Host
    order: Extend


@dataclass(frozen=True)
class Finish:
    """How a cycle ends."""

    dimension: int
    #: The next cycle's first rows, then the updates of the outputs, as weights of the basis.
    weights: Host
    errors: Errors
    #: Roughly the norms of the outputs.
    magnitudes: Host
    #: The outputs are the best so far and about to get worse.
    save: bool
    invariant: bool
    #: Nothing of b lies outside the Krylov space.
    is_exact: bool
    needs_confirmation: bool
    #: Why the run cannot go on, unless it has converged.
    halt: Halt | None
    following: Start
