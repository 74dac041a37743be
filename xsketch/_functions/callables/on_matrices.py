"""The outputs' functions of a small matrix, as a chain of cycles needs them."""

import abc
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..._krylov.projection import Projection
from ..._types import Host
from .hermitian_only import AnyArgument
from .similarity import own_error, require_matrix_function


class OnMatrices(abc.ABC):
    def __init__(self, scales: Host) -> None:
        self.scales = scales

    @abc.abstractmethod
    def __call__(self, X: Host) -> Iterator[Host]:
        """f(scale X) for each output."""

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
    def __init__(self, f: Callable[[Host], Any], scales: Host) -> None:
        super().__init__(scales)
        self._given = f
        self._f = AnyArgument(f)

    def __call__(self, X: Host) -> Iterator[Host]:
        return (self._f(scale * X) for scale in self.scales)

    def own_errors(self, projection: Projection, original: Callable[[Host], Host]) -> Host:
        def scaled(scale: complex) -> Callable[[Host], Any]:
            return lambda X: self._given(scale * original(X))

        require_matrix_function(scaled(self.scales[np.abs(self.scales).argmax()]), projection)
        return np.array([own_error(scaled(scale), projection) for scale in self.scales])

    def check_defined_at(self, ritz_values: Host) -> None:
        self._f.check_defined_at(ritz_values)
