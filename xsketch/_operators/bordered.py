"""The matrix [[scale A, columns], [0, corner]], with a few more rows and columns than A."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from .._backends import choice
from .._backends.generic import Backend, floating_type
from .._backends.space import Communicator, Space
from .._types import Array, Host
from .matrix import Matrix
from .product import Map, multiplier

# Powers of two up to this exponent are normal numbers in single precision.
_SINGLE_EXPONENT = 126


@dataclass(frozen=True)
class Border:
    #: One in each row, on the device.
    columns: Array
    corner: Host
    #: A power of two.
    scale: float = 1.0

    def around(self, matrix: Matrix, method: Any) -> tuple[Any, Any, Any]:
        """A, M and the method for the problem in which M^-1 A has this border."""
        border = self
        M = None
        identity = np.identity(len(self.corner))
        if matrix.mass:
            xp = _backend_of(self.columns).xp
            times_mass = multiplier(matrix.mass.value)
            images = [times_mass(self.columns[k, :]) for k in range(len(identity))]
            border = replace(self, columns=xp.stack(images))
            M = Border(xp.zeros_like(self.columns), identity)._on(matrix.mass.value)
        if solver := getattr(method, "solver", None):
            is_real = choice.is_real(matrix.value) and (
                not matrix.mass or choice.is_real(matrix.mass.value)
            )
            method = replace(method, solver=partial(border._solver, solver, is_real))
        if getattr(method, "shifts", None) is not None:
            method = replace(method, shifts=(self.scale * np.asarray(method.shifts)).tolist())
        return border._on(matrix.value), M, method

    def _on(self, A: Any) -> Any:
        """It is stored if A is stored on the host, so that it can be enclosed and factorised."""
        n = self.columns.shape[1]
        if choice.is_stored_on_host(A):
            backend = _backend_of(self.columns)
            scaled = self._scaled(backend.stored(A).astype(backend.dtype, copy=False), 1)
            blocks = [[scaled, self.columns.T], [None, backend.upload(self.corner)]]
            if scipy.sparse.issparse(A):
                return scipy.sparse.bmat(blocks, "csr", backend.dtype)
            blocks[1][0] = np.zeros_like(self.columns)
            return np.block(blocks).astype(backend.dtype, copy=False)
        multiply = multiplier(A)

        def apply(x: Array) -> Array:
            backend = _backend_of(x)
            lower = x[n:]
            upper = self._scaled(multiply(x[:n]), 1) + lower @ backend.cast(self.columns)
            return backend.xp.concat([upper, backend.upload(self.corner) @ lower])

        return apply

    def _scaled(self, x: Array, power: int) -> Array:
        return times_power_of_two(x, power * round(math.log2(self.scale)))

    def _solver(self, solver: Callable[[complex], Map], is_real: bool, sigma: complex) -> Map:
        """By back substitution. `solver` is that for A and M, which alone may be real."""
        n = self.columns.shape[1]
        solve = solver(sigma / self.scale)
        if is_real and not sigma.imag:
            solve = Space(_backend_of(self.columns), Communicator(), [n]).in_parts(solve)
        inverse = np.linalg.inv(self.corner - sigma * np.identity(len(self.corner)))

        def apply(x: Array) -> Array:
            backend = _backend_of(x)
            lower = backend.upload(inverse) @ x[n:]
            upper = solve(x[:n] - lower @ backend.cast(self.columns))
            return backend.xp.concat([self._scaled(upper, -1), lower])

        return apply


def times_power_of_two(x: Array, exponent: int) -> Array:
    """The power itself may be beyond the range of x's dtype."""
    while exponent:
        step = max(-_SINGLE_EXPONENT, min(exponent, _SINGLE_EXPONENT))
        x = x * 2.0**step
        exponent -= step
    return x


def _backend_of(x: Array) -> Backend:
    return choice.plain_backend(x, floating_type(x.dtype, "b"))
