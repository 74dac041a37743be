"""The user's A and M, checked once and converted once, for any number of calls."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from .._backends import choice
from .._backends.generic import Backend, floating_type
from .._backends.operator import Budget, Operator
from .._backends.space import Communicator, Space
from .._types import Array
from .mass import Mass
from .pencil import Pencil
from .structure import Structure

# A solve with M costs about this many times a product with A.
_MASS_WORK = 30


class Matrix:
    """M^-1 A, which is never formed; or A, if there is no M."""

    def __init__(self, A: Any, comm: Communicator, is_reused: bool = False, M: Any = None) -> None:
        self.value, self.shape, self.dtype, self.row_work = choice.describe_matrix(A, comm.size)
        self._stored, self._comm, self.is_reused = self.value, comm, is_reused
        self._spaces: dict[np.dtype[Any], Space] = {}
        #: For each space: the fingerprint of the matrices, and what was found of them then.
        self._kept: dict[Space, tuple[Any, dict[Any, Any]]] = {}
        self.mass = None if M is None else self._checked_mass(M)

    @property
    def has_mass(self) -> bool:
        return self.mass is not None

    @property
    def is_on_host(self) -> bool:
        """Whether SciPy can factorise A - sigma M."""
        is_stored = choice.is_stored_on_host(self.value) and self._comm.size == 1
        return is_stored and (self.mass is None or self.mass.is_on_host)

    def _checked_mass(self, M: Any) -> "Matrix":
        with choice.speaking_of("M"):
            mass = Matrix(M, self._comm)
        if self.shape and mass.shape and self.shape != mass.shape:
            raise ValueError(f"M has shape {mass.shape}, but A has {self.shape}; they must agree.")
        if self.dtype is not None and mass.dtype is not None:
            self.dtype = np.result_type(self.dtype, mass.dtype)
        return mass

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
        if self.mass:
            with choice.speaking_of("M"):
                dtype = self.mass.check_vectors(b)[1]
        dtype = dtype if self.dtype is None else np.result_type(dtype, self.dtype)
        if type(b) is not np.ndarray and not choice.has_double(b):  # to which integers would go
            dtype = np.dtype("F" if dtype.kind == "c" else "f")
        return b, dtype

    def snapshot(self) -> tuple[Any, ...] | None:
        """What equals an earlier one only if A has not changed; None unless A is small."""
        return choice.snapshot(self._stored) if self._comm.size == 1 and not self.mass else None

    def prepare(
        self, b: Array, lengths: list[int], budget: Budget, dtype: np.dtype[Any]
    ) -> tuple[Operator, Structure | None]:
        """A for one call on vectors like b, of these `lengths` on the ranks; and its structure.

        The values are read anew, since the user may have changed them in place.
        """
        comm, products = self._comm, []

        def convert() -> tuple[float, bool]:
            if dtype not in self._spaces or not self._spaces[dtype].backend.holds(b):
                backend = choice.fastest_backend(
                    b, dtype, shares_cores=comm.size > 1, is_reused=self.is_reused
                )
                self._spaces[dtype] = Space(backend, comm, lengths)
            backend = self._spaces[dtype].backend
            self._store(backend)
            if self.mass:
                with choice.speaking_of("M"):
                    self.mass._store(backend)
            products.append(backend.product(self._stored))
            capacity = backend.capacity() / (dtype.itemsize * max(*lengths, 1))
            return capacity, choice.has_entries(self.value)

        capacities, have_entries = zip(*comm.allgather(convert), strict=True)
        space = self._spaces[dtype]
        block_product = partial(space.backend.product, self._stored)
        A = Operator(space, products[0], budget, self.row_work, min(capacities), block_product)
        if self.mass:
            return self._over_mass(A), None
        return A, Structure(A.space, self._stored) if all(have_entries) else None

    def _store(self, backend: Backend) -> None:
        """A backend may have copied a CSR matrix to sort it, and that copy may be stale."""
        is_csr = getattr(self.value, "format", None) == "csr"
        self._stored = backend.stored(self.value if is_csr else self._stored)

    def current(self, b: Array) -> Any:
        """A as a call on b would see it now: checked, and in CSR if it is sparse."""
        self._store(choice.plain_backend(*self.check_vectors(b)))
        return self._stored

    def pencil(self, A: Operator, scales: Array = None) -> Pencil:
        """For an operator from `prepare`. What earlier calls found is kept while it holds.

        With `scales`, A is on the host and has no M, and the pencil is that of D^-1 A D.
        """
        space, matrices = A.space, [self._stored, *([self.mass._stored] if self.mass else [])]
        marks, kept = self._kept.get(space, (None, {}))
        if self.is_reused:
            before, marks = marks, [_fingerprint(space, matrix) for matrix in matrices]
            is_same = before is not None and all(map(partial(_agree, space), before, marks))
            kept = kept if all(space.comm.allgather(lambda: is_same)) else {}
        self._kept[space] = marks, kept
        if self.mass and "mass" not in kept:
            mass = Mass(space, matrices[1])
            mass.check()
            kept["mass"] = mass
        if scales is None:
            return Pencil(space, A.budget, self._stored, kept.get("mass"), kept)
        if "balanced" not in kept:
            D, inverse = (scipy.sparse.diags(scales.real**k) for k in (1, -1))
            kept["balanced"] = space.backend.stored(inverse @ self._stored @ D), {}
        return Pencil(space, A.budget, kept["balanced"][0], None, kept["balanced"][1])

    def _over_mass(self, A: Operator) -> Operator:
        space, mass = A.space, self.pencil(A).mass
        assert mass is not None

        def apply(x: Array, rows: Array, j: int, weights: tuple[complex, complex, complex]) -> None:
            space.backend.recur(mass.inverse(space.image(A.product, x)), rows, j, weights)

        def block_product(width: int) -> Any:
            return space.backend.product(partial(space.image, apply), width)

        work = A.row_work + min(_MASS_WORK * A.row_work, space.size)
        return replace(A, product=apply, block_product=block_product, row_work=work)


def _fingerprint(space: Space, matrix: Any) -> Any:
    """Its bytes on the host; or else a product, which shows any change above rounding."""
    known = choice.snapshot(matrix, math.inf) if space.comm.size == 1 else None
    return known or space.image(space.backend.product(matrix), space.random_vector(0))


def _agree(space: Space, before: Any, now: Any) -> bool:
    return bool(before == now if isinstance(now, tuple) else space.backend.xp.all(before == now))
