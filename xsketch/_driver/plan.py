"""What `choice` decides: how one column is attempted, or several together."""

from dataclasses import dataclass
from typing import NamedTuple

from .._algorithms.block.deflation import Deflation
from .._algorithms.faber.series import SeriesPlan
from .._problem.approximation import Approximation


@dataclass(frozen=True)
class Route:
    """How one column is attempted. The default is the family's restarted runs on A as given."""

    #: In double precision, although x is single.
    widened: bool = False
    #: With A balanced by a diagonal similarity.
    balanced: bool = False
    #: With long orthonormal cycles.
    careful: bool = False
    #: Several times, to measure the rounding errors of a run that ends in a breakdown.
    repeated: bool = False
    #: If not 0: by Taylor steps, provided that they can reach this relative error.
    taylor_aim: float = 0.0
    #: By solves with A - sigma M.
    solves: bool = False


class Attempt(NamedTuple):
    route: Route
    #: In the user's norm and precision.
    x: Approximation


class Grouping(NamedTuple):
    """How columns are first tried together: by this series, or else by one restarted run."""

    width: int
    series: SeriesPlan | None
    #: The vectors that each column takes; and the most products of a restarted run.
    vectors: int
    products: float = 0
    deflation: Deflation | None = None
