"""The user's A and M, checked once and converted once, for any number of calls."""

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
from .fingerprint import Fingerprint
from .mass import Mass
from .pencil import Pencil
from .structure import Structure

# A solve with M costs about this many times a product with A.
_MASS_WORK = 30


class Matrix:
    """M^-1 A, which is never formed; or A, if there is no M."""

    def __init__(self, A: Any, comm: Communicator, is_reused: bool = False, M: Any = None) -> None:
        self.value, self.shape, self.dtype, self.row_work = choice.describe_matrix(A, comm.size)
        self._stored = self.value
        self._comm = comm
        self.is_reused = is_reused
        self._spaces: dict[np.dtype[Any], Space] = {}
        #: For each space: the fingerprints of the matrices, and what was found of them then.
        self._kept: dict[Space, tuple[list[Fingerprint], dict[Any, Any]]] = {}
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
            mass = Matrix(M, self._comm, self.is_reused)
        if self.shape and mass.shape and self.shape != mass.shape:
            raise ValueError(f"M has shape {mass.shape}, but A has {self.shape}; they must agree.")
        if self.dtype is not None and mass.dtype is not None:
            self.dtype = np.result_type(self.dtype, mass.dtype)
        return mass

    @property
    def stored(self) -> Any:
        """A as the latest `prepare` has converted it."""
        return self._stored

    def convert_now(self) -> None:
        """Copy sparse matrices into CSR, unless they are in it. Later changes then miss them."""
        self.value = self._stored = choice.in_csr(self.value)
        if self.mass:
            with choice.speaking_of("M"):
                self.mass.convert_now()

    def _describe_again(self) -> None:
        """Between two calls, the user may have changed more than the values."""
        _, shape, self.dtype, self.row_work = choice.describe_matrix(self.value, self._comm.size)
        if shape != self.shape:
            raise ValueError(
                f"A had the shape {self.shape} and now has {shape}; make a new operator for it."
            )

    def check_vectors(self, b: Any) -> tuple[Array, np.dtype[Any]]:
        """b as an array that fits A, and the dtype that they give together."""
        if self.is_reused:
            self._describe_again()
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
        comm = self._comm
        space = self._space_for(b, lengths, dtype)
        products = []
        backend = space.backend

        def convert() -> tuple[float, float, bool]:
            self._store(backend)
            if self.mass:
                with choice.speaking_of("M"):
                    self.mass._store(backend)
            products.append(backend.product(self._stored))
            capacity = backend.capacity() / (dtype.itemsize * max(*lengths, 1))
            return self.row_work, capacity, choice.has_entries(self.value)

        row_works, capacities, have_entries = zip(*comm.allgather(convert), strict=True)
        block_product = partial(backend.product, self._stored)
        A = Operator(space, products[0], budget, max(row_works), min(capacities), block_product)
        if self.mass:
            return self._over_mass(A), None
        return A, Structure(A.space, self._stored) if all(have_entries) else None

    def _space_for(self, b: Array, lengths: list[int], dtype: np.dtype[Any]) -> Space:
        comm = self._comm
        known = self._spaces.get(dtype)
        if known and all(comm.allgather(lambda: known.backend.holds(b))):
            return known
        backends: list[Backend] = []

        def choose() -> tuple[float, float, bool, bool]:
            options = {"shares_cores": comm.size > 1, "is_reused": self.is_reused}
            backends.append(choice.fastest_backend(b, dtype, **options))
            return backends[0].traits()

        traits = comm.allgather(choose)
        backend = backends[0]
        backend.adopt_worst(traits)
        space = self._spaces[dtype] = Space(backend, comm, lengths)
        return space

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
        space = A.space
        matrices = [self._stored, *([self.mass._stored] if self.mass else [])]
        marks, kept = self._kept.get(space, ([], {}))
        if self.is_reused and not (marks and all(map(Fingerprint.matches, marks, matrices))):
            marks = [Fingerprint(space, matrix, keeps_bytes=True) for matrix in matrices]
            kept = {}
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

    def drop_factors(self) -> None:
        """Free the memory of all that `pencil` has kept."""
        self._kept = {}

    def _over_mass(self, A: Operator) -> Operator:
        space = A.space
        mass = self.pencil(A).mass
        assert mass is not None

        def apply(x: Array, rows: Array, j: int, weights: tuple[complex, complex, complex]) -> None:
            space.backend.recur(mass.inverse(space.image(A.product, x)), rows, j, weights)

        def block_product(width: int) -> Any:
            return space.backend.product(partial(space.image, apply), width)

        work = A.row_work + min(_MASS_WORK * A.row_work, space.size)
        return replace(A, product=apply, block_product=block_product, row_work=work)
