"""A with all its N^2 entries, in b's library and in double precision where that has it."""

import functools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from .. import _small
from .._backends.generic import Backend
from .._backends.operator import Operator
from .._types import Array, Host

# Forming a Hermitian matrix may leave it asymmetric by so many roundings of its norm.
_ASYMMETRY = 8
# A perturbation is of so many roundings, which no rounding of its own can undo.
_PERTURBATION = 4
# Balancing shrinks the norm of a matrix in mixed units by at least this factor.
_IMBALANCE = 10
# No series of a matrix is cut before this power.
_LEAST_DEGREE = 18
# The norm must be within this power of 1 / eps from 1. The fourth power of that is in range.
_RANGE = 1.3


@dataclass(frozen=True)
class DenseMatrix:
    backend: Backend
    values: Array
    #: The relative error of each entry, and the absolute one beside it. Stored ones have none.
    relative_error: float = 0.0
    absolute_error: float = 0.0

    @classmethod
    def of(cls, backend: Backend, stored: Any) -> "DenseMatrix":
        """It is real if the stored matrix is."""
        wide = backend.in_dtype(backend.entry_dtype(stored)).widened()
        return cls(wide, wide.dense(stored))

    @classmethod
    def from_products(cls, A: Operator) -> "DenseMatrix":
        """From N of them. One more, with a random vector, shows how accurate they are."""
        space = A.space
        n = space.size
        vectors = space.backend.identity(n)
        images = space.backend.empty(n, n)
        for j in range(n):
            A.budget.spend(1)
            A.product(vectors[j, :], images, j, (1.0, 0.0, 0.0))
        random = space.backend.upload(random_signs(n, 0))
        A.budget.spend(1)
        mismatch = space.norm(space.image(A.product, random) - random @ images)
        backend = space.backend.widened()
        return cls(backend, backend.cast(images.T), space.eps, mismatch / n)

    @property
    def order(self) -> int:
        return int(self.values.shape[0])

    @cached_property
    def on_host(self) -> Host:
        """It may be the user's own array."""
        return (
            self.values
            if type(self.values) is np.ndarray
            else self.backend.download(self.values)[0]
        )

    @cached_property
    def _moduli(self) -> Host:
        return np.abs(self.on_host)

    @cached_property
    def _column_sums(self) -> Host:
        return np.add.reduce(self._moduli)

    @cached_property
    def norm(self) -> float:
        """The 1-norm."""
        return _small.largest(self._column_sums)

    def log_norms(self, z: Host) -> Host:
        """For each row of z, a rate at which |exp(z A)| grows at most, in the 1-norm."""
        centres = self.on_host.diagonal()
        radii = self._column_sums - np.abs(centres)
        z = z[:, :, None]
        return np.maximum.reduce((z * centres).real + np.abs(z) * radii, axis=(1, 2))

    @property
    def is_in_range(self) -> bool:
        """Whether products of a few entries can neither overflow nor all underflow."""
        return self.backend.eps**_RANGE < self.norm < self.backend.eps**-_RANGE

    @cached_property
    def hermitian_turn(self) -> complex | None:
        """1 if A is Hermitian but for rounding, and 1j if 1j A is."""
        backend = self.backend
        adjoint = backend.conj(self.values).T
        eps = max(backend.eps, self.relative_error)
        limit = _ASYMMETRY * eps * self.norm
        if backend.one_norm(self.values - adjoint) <= limit:
            return 1.0
        return 1j if backend.one_norm(self.values + adjoint) <= limit else None

    @cached_property
    def _balanced(self) -> tuple[float, float]:
        """The norm after balancing, and the condition number of the scaling."""
        balanced, _, _, scales, _ = lapack.dgebal(self._moduli, scale=1)
        each = scales.tolist()
        condition = max(each) / min(each)
        return self.norm if condition == 1 else _small.largest(np.add.reduce(balanced)), condition

    @property
    def radius(self) -> float:
        """r with |A^k| <= r^k for high powers k. Balancing lowers it for mixed units."""
        norm, condition = self._balanced
        return min(self.norm, norm * condition ** (1 / _LEAST_DEGREE))

    @property
    def is_balanced(self) -> bool:
        """If not, pivoting goes by the units, and an inverse rounds far above its entries."""
        return self.norm < _IMBALANCE * self._balanced[0]

    def perturbed(self, seed: int) -> Array:
        """Changed in each entry by its error and by rounding; and on the diagonal beside |A|.

        That is how adding a multiple of I rounds. Zeros off the diagonal stay.
        """
        n = self.order
        backend = self.backend
        left, right, diagonal = random_signs(3 * n, seed).reshape(3, n)
        pattern = left[:, None] * (_PERTURBATION * right)
        pattern.flat[:: n + 1] = 0  # or the two changes might cancel
        relative = max(backend.eps, self.relative_error)
        shifts = self.absolute_error * pattern * (self._moduli > 0)
        shifts.flat[:: n + 1] = (
            _PERTURBATION * (relative * self.radius + self.absolute_error) * diagonal
        )
        change = self.values * backend.upload(relative * pattern) + backend.upload(shifts)
        return self.values + change


@functools.lru_cache(maxsize=64)
def random_signs(length: int, seed: int) -> Host:
    """On moduli from 1/2 to 3/2. Making a generator takes as long as a tiny problem."""
    uniform = np.random.default_rng(seed).uniform(-1, 1, length)
    return uniform + np.copysign(0.5, uniform)
