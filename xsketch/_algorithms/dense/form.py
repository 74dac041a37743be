"""f(tA) as dense matrices, which serve any b."""

import abc
from typing import ClassVar, NamedTuple

import numpy as np

from ..._backends.space import Space
from ..._failure import Assumption, Cause, Failure
from ..._functions.function import MatrixFunction
from ..._operators.dense_matrix import DenseMatrix
from ..._problem.approximation import Approximation, Errors
from ..._problem.tolerance import Tolerance
from ..._types import Array, Host

#: Norms are summed in squares, so nothing is known of what lies below this.
SQUARE_UNDERFLOW = 1e-145
#: No estimate is below so many roundings of x.
LEAST_ROUNDINGS = 4


class Action(NamedTuple):
    """Of f(tA) on a block. The arrays on the host have a row for each t."""

    #: Shaped (times, N, columns).
    outputs: Array
    norms: Host
    errors: Host
    #: See `Errors.assumed`.
    assumed: Host | float = 0.0
    assumption: Assumption | None = None


class DenseForm(abc.ABC):
    """It tells its costs, in the nanoseconds of `_operators/cost.py`, before it is made."""

    #: For `Result.algorithms`.
    name: ClassVar[str]

    def __init__(self, f: MatrixFunction, space: Space, times: Host, rtol: float) -> None:
        self._f = f
        self._space = space
        self._times = times
        self._rtol = rtol
        #: It is made, and would meet the tolerance for a usual b.
        self.is_sound = False

    @abc.abstractmethod
    def matrices(self) -> int:
        """The most that it holds at once."""

    @abc.abstractmethod
    def cost(self, A: DenseMatrix | None, columns: int, calls: int = 1) -> float:
        """Of one among so many calls that share it. Without A, the least.

        Infinite if it does not apply.
        """

    def made(self, A: DenseMatrix, seed: int) -> bool:
        """Make it, and tell whether it is sound."""
        try:
            self.is_sound = self._make(A, seed) <= self._rtol
        except (Failure, np.linalg.LinAlgError):
            return False
        return self.is_sound

    def times_block(self, block: Array, tolerance: Tolerance) -> Approximation:
        """For a block of shape (N, k)."""
        space = self._space
        backend = space.backend
        action = self._apply(block, tolerance)
        norms = action.norms.ravel()
        if not norms[norms.argmax()] < space.largest:
            raise Failure(Cause.MISSED)
        outputs = backend.cast(backend.xp.reshape(action.outputs, (len(self._times), -1)))
        table = np.zeros((4, len(norms)))
        table[1] = action.errors.ravel() + (space.eps * norms + space.underflow)
        x = Approximation(outputs, Errors(table), norms)
        if action.assumption is None:
            return x
        x = x.with_errors(assumed=np.ravel(action.assumed))
        doubted = x.without_assumption()
        if tolerance.is_met(doubted.errors, norms):
            return doubted
        return x.with_diagnostics(assumption=action.assumption)

    @abc.abstractmethod
    def _make(self, A: DenseMatrix, seed: int) -> float:
        """Returns the relative error for a usual b, as far as that is known without one."""

    @abc.abstractmethod
    def _apply(self, block: Array, tolerance: Tolerance) -> Action: ...
