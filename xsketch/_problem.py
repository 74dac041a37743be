"""A with the space of its vectors: the checks and the set-up that calls can share."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ._backends import choice
from ._backends.generic import Product, floating_type
from ._backends.signs import draw_seed
from ._backends.space import Space, Team
from ._methods.schedule import Family, Setting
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
    row_work: float
    #: Vectors that the device can hold.
    capacity: float

    @classmethod
    def prepare(
        cls, matrix: choice.Matrix, b: Array, dtype: np.dtype[Any], team: Team, lengths: list[int]
    ) -> "Problem":
        made = []

        def convert() -> float:
            backend = choice.fastest_backend(b, dtype, shares_cores=team.size > 1)
            made.append((backend, backend.product(matrix.value)))
            return backend.capacity() / (dtype.itemsize * max(*lengths, 1))

        capacity = min(team.gather(convert))
        backend, product = made[0]
        return cls(Space(backend, team, lengths), product, matrix.row_work, capacity)

    def setting(self, family: Family, degree: int = 1) -> Setting:
        space = self.space
        return Setting(space.size, space.eps, family, degree * self.row_work, self.capacity)
