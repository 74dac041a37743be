"""A with the space of its vectors: the checks and the set-up that calls can share."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ._backends import choice
from ._backends.generic import Product, floating_type
from ._backends.signs import draw_seed
from ._backends.space import Space, Team
from ._methods.schedule import Family, Setting
from ._structure import Structure
from ._types import Array


def make_team(comm: Any) -> Team:
    if comm is None:
        return Team()
    from ._backends.mpi import MpiTeam

    return MpiTeam(comm)


def make_seed(rng: Any) -> int:
    try:
        return draw_seed(np.random.default_rng(rng))
    except (TypeError, ValueError) as error:
        raise type(error)(f"rng must be a seed or a numpy.random.Generator: {error}") from None


def check_vectors(b: Any, matrix: choice.Matrix) -> tuple[Array, np.dtype[Any]]:
    """b as an array that fits A, and the dtype that they give together."""
    b = choice.as_array(b)
    dtype = floating_type(b.dtype, "b")
    if b.ndim not in (1, 2):
        raise ValueError(f"b must have shape (N,) or (N, k), not {tuple(b.shape)}.")
    choice.check_same_place(matrix.value, b)
    if matrix.shape is not None and (b.shape[0],) * 2 != matrix.shape:
        raise ValueError(
            f"b has length {b.shape[0]}, but A has shape {matrix.shape}; they must agree. "
            "With comm, both are this rank's part."
        )
    return b, dtype if matrix.dtype is None else np.result_type(dtype, matrix.dtype)


@dataclass(frozen=True)
class Problem:
    space: Space
    product: Product
    #: None if A is known only by its products.
    structure: Structure | None
    row_work: float
    #: Vectors that the device can hold.
    capacity: float

    def setting(self, family: Family, degree: int = 1) -> Setting:
        space = self.space
        return Setting(space.size, space.eps, family, degree * self.row_work, self.capacity)

    def balanced(self, scales: Array) -> "Problem":
        """For diag(scales)^-1 A diag(scales), which is never formed."""
        backend, product = self.space.backend, self.product
        image = backend.zeros(1, self.space.length)

        def apply(x: Array, rows: Array, j: int, weights: tuple[complex, complex, complex]) -> None:
            product(x * scales, image, 0, (1.0, 0.0, 0.0))
            backend.recur(image[0, :] / scales, rows, j, weights)

        return replace(self, product=apply, structure=None)


class Problems:
    """A for any number of calls. Its format is converted once, and its values are read by each."""

    def __init__(self, matrix: choice.Matrix, team: Team) -> None:
        self._matrix, self._team = matrix, team
        self._stored = matrix.value
        self._spaces: dict[np.dtype[Any], Space] = {}

    def prepare(self, b: Array, dtype: np.dtype[Any], lengths: list[int]) -> Problem:
        team, products = self._team, []

        def convert() -> tuple[float, bool]:
            if dtype not in self._spaces:
                backend = choice.fastest_backend(b, dtype, shares_cores=team.size > 1)
                self._spaces[dtype] = Space(backend, team, lengths)
            backend = self._spaces[dtype].backend
            self._stored = backend.stored(self._stored)
            products.append(backend.product(self._stored))
            capacity = backend.capacity() / (dtype.itemsize * max(*lengths, 1))
            return capacity, self._matrix.has_entries

        capacities, have_entries = zip(*team.gather(convert), strict=True)
        space = self._spaces[dtype]
        structure = Structure(space, self._stored) if all(have_entries) else None
        return Problem(space, products[0], structure, self._matrix.row_work, min(capacities))
