"""The matrix [[A, columns], [0, corner]], with a few more rows and columns than A."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from .._backends import choice
from .._backends.generic import Backend, floating_type
from .._types import Array, Host
from .matrix import Matrix
from .product import Map, multiplier


@dataclass(frozen=True)
class Border:
    #: One in each row, on the device.
    columns: Array
    corner: Host

    def around(self, matrix: Matrix, method: Any) -> tuple[Any, Any, Any]:
        """A, M and the method for the problem in which M^-1 A has this border."""
        border, M, identity = self, None, np.identity(len(self.corner))
        if matrix.mass:
            xp, times_mass = _backend_of(self.columns).xp, multiplier(matrix.mass.value)
            images = [times_mass(self.columns[k, :]) for k in range(len(identity))]
            border = Border(xp.stack(images), self.corner)
            M = Border(xp.zeros_like(self.columns), identity)._on(matrix.mass.value)
        if solver := getattr(method, "solver", None):
            method = replace(method, solver=lambda sigma: border._solver(solver(sigma), sigma))
        return border._on(matrix.value), M, method

    def _on(self, A: Any) -> Any:
        """It is stored if A is stored on the host, so that it can be enclosed and factorised."""
        n = self.columns.shape[1]
        if choice.is_stored_on_host(A):
            backend = _backend_of(self.columns)
            blocks = [[backend.stored(A), self.columns.T], [None, backend.upload(self.corner)]]
            if scipy.sparse.issparse(A):
                return scipy.sparse.bmat(blocks, "csr", backend.dtype)
            blocks[1][0] = np.zeros_like(self.columns)
            return np.block(blocks).astype(backend.dtype, copy=False)
        multiply = multiplier(A)

        def apply(x: Array) -> Array:
            backend, lower = _backend_of(x), x[n:]
            upper = multiply(x[:n]) + lower @ backend.cast(self.columns)
            return backend.xp.concat([upper, backend.upload(self.corner) @ lower])

        return apply

    def _solver(self, solve: Map, sigma: complex) -> Map:
        """By back substitution. `solve` is that for A - sigma M."""
        n = self.columns.shape[1]
        inverse = np.linalg.inv(self.corner - sigma * np.identity(len(self.corner)))

        def apply(x: Array) -> Array:
            backend = _backend_of(x)
            lower = backend.upload(inverse) @ x[n:]
            return backend.xp.concat([solve(x[:n] - lower @ backend.cast(self.columns)), lower])

        return apply


def _backend_of(x: Array) -> Backend:
    return choice.plain_backend(x, floating_type(x.dtype, "b"))
