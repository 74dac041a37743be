"""The user's A, checked once and converted once, for any number of calls."""

from functools import partial
from typing import Any

import numpy as np

from .._backends import choice
from .._backends.generic import floating_type
from .._backends.operator import Budget, Operator
from .._backends.space import Communicator, Space
from .._types import Array
from .structure import Structure


class Matrix:
    def __init__(self, A: Any, comm: Communicator, is_reused: bool = False) -> None:
        self.value, self.shape, self.dtype, self._row_work = choice.describe_matrix(A, comm.size)
        self._stored, self._comm, self._is_reused = self.value, comm, is_reused
        self._spaces: dict[np.dtype[Any], Space] = {}

    def check_vectors(self, b: Any) -> tuple[Array, np.dtype[Any]]:
        """b as an array that fits A, and the dtype that they give together."""
        b = choice.as_array(b)
        dtype = floating_type(b.dtype, "b")
        if b.ndim not in (1, 2):
            raise ValueError(f"b must have shape (N,) or (N, k), not {tuple(b.shape)}.")
        choice.check_same_place(self.value, b)
        if self.shape is not None and (b.shape[0],) * 2 != self.shape:
            raise ValueError(
                f"b has length {b.shape[0]}, but A has shape {self.shape}; they must agree. "
                "With comm, both are this rank's part."
            )
        return b, dtype if self.dtype is None else np.result_type(dtype, self.dtype)

    def snapshot(self) -> tuple[Any, ...] | None:
        """What equals an earlier one only if A has not changed; None unless A is small."""
        return choice.snapshot(self._stored) if self._comm.size == 1 else None

    def prepare(
        self, b: Array, lengths: list[int], budget: Budget, dtype: np.dtype[Any]
    ) -> tuple[Operator, Structure | None]:
        """A for one call on vectors like b, of these `lengths` on the ranks; and its structure.

        The values are read anew, since the user may have changed them in place.
        """
        comm, products = self._comm, []

        def convert() -> tuple[float, bool]:
            if dtype not in self._spaces:
                backend = choice.fastest_backend(
                    b, dtype, shares_cores=comm.size > 1, is_reused=self._is_reused
                )
                self._spaces[dtype] = Space(backend, comm, lengths)
            backend = self._spaces[dtype].backend
            self._stored = backend.stored(self._stored)
            products.append(backend.product(self._stored))
            capacity = backend.capacity() / (dtype.itemsize * max(*lengths, 1))
            return capacity, choice.has_entries(self.value)

        capacities, have_entries = zip(*comm.allgather(convert), strict=True)
        space = self._spaces[dtype]
        block_product = partial(space.backend.product, self._stored)
        A = Operator(space, products[0], budget, self._row_work, min(capacities), block_product)
        return A, Structure(A.space, self._stored) if all(have_entries) else None
