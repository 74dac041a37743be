"""The outputs' functions of a small matrix, as a chain of cycles needs them."""

import abc
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ... import _small
from ..._failure import Cause, Failure
from ..._krylov.projection import Projection
from ..._types import Host
from ..pointwise.sampling import Values
from .hermitian_only import AnyArgument
from .similarity import block_of, own_error, require_matrix_function

# For fewer points at a time, a call of f costs more than its arithmetic.
_BATCH = 32


class OnMatrices(abc.ABC):
    #: A search for poles begins with so many points.
    affordable_points: int

    def __init__(self, scales: Host) -> None:
        self.scales = scales
        #: Those of the latest call that its method shows, in norm. A change of X may not show them.
        self.latest_errors: Host = np.zeros(len(scales))

    @abc.abstractmethod
    def __call__(self, X: Host) -> Iterator[Host]:
        """f(scale X) for each output."""

    @abc.abstractmethod
    def at_points(self, is_real: bool) -> list[Values]:
        """f(scale z) for each output. If the run is real, f may take only real matrices."""

    def own_errors(self, projection: Projection, original: Callable[[Host], Host]) -> Host:
        """How far each f of original(H) is from a matrix function, beside its size."""
        return np.zeros(len(self.scales))

    def check_defined_at(self, ritz_values: Host) -> None:
        """Raise if f cannot serve for such a spectrum."""
        return

    def features(self, points: Host) -> list[Host]:
        """Groups of points among these, at which f may do what it does at none of them."""
        return []


class ByCallable(OnMatrices):
    affordable_points = 256

    def __init__(self, f: Callable[[Host], Any], scales: Host) -> None:
        super().__init__(scales)
        self._given = f
        self._f = AnyArgument(f)

    def __call__(self, X: Host) -> Iterator[Host]:
        for scale in self.scales:
            try:
                yield self._f(scale * X)
            except np.linalg.LinAlgError:  # a Ritz value may fall on a pole, in a spectral gap
                raise Failure(Cause.NAN_FROM_CALLABLE) from None

    def at_points(self, is_real: bool) -> list[Values]:
        return [partial(self._values, scale, is_real) for scale in self.scales]

    def _values(self, scale: complex, is_real: bool, points: Host) -> Host:
        """The block of x + iy is x I + y J with J^2 = -I, so f(z) stands in its first column."""
        values = []
        for start in range(0, len(points), _BATCH):
            blocks = [block_of(z, is_real) for z in points[start : start + _BATCH]]
            F = self._f(scale * _small.block_diagonal(*blocks))
            sizes = np.array([len(block) for block in blocks])
            first = np.cumsum(sizes) - sizes
            values.append(F[first, first] + 1j * (sizes - 1) * F[first + sizes - 1, first])
        return np.concatenate(values)[None, :]

    def own_errors(self, projection: Projection, original: Callable[[Host], Host]) -> Host:
        def scaled(scale: complex) -> Callable[[Host], Any]:
            return lambda X: self._given(scale * original(X))

        require_matrix_function(scaled(self.scales[np.abs(self.scales).argmax()]), projection)
        return np.array([own_error(scaled(scale), projection) for scale in self.scales])

    def check_defined_at(self, ritz_values: Host) -> None:
        self._f.check_defined_at(ritz_values)
