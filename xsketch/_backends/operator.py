"""The operator whose Krylov space is built: A or its square, scaled into a safe range."""

import math
from dataclasses import dataclass

from .._types import Array
from .generic import Product
from .space import Space


@dataclass
class Budget:
    """Products with A: how many a call has used, and may use."""

    limit: float
    used: int = 0

    @property
    def left(self) -> float:
        return self.limit - self.used


class NonFiniteProduct(ValueError):
    def __init__(self, *_: object) -> None:
        super().__init__(
            "A product with A holds NaN or Inf. Check the entries of A, or what the operator "
            "returns."
        )


class Operator:
    """(A / unit) ** degree, where `unit` is a power of two found by the first product."""

    def __init__(self, space: Space, product: Product, budget: Budget, degree: int = 1) -> None:
        self.space = space
        self.budget = budget
        self.degree = degree
        self.unit = 1.0
        self._product = product
        self._calibrated = False
        self._halfway = space.backend.zeros(1, space.length) if degree == 2 else None

    @property
    def steps_left(self) -> float:
        """With the square, one product is kept back for the check that ends a run."""
        left = self.budget.left
        return (left - self.degree + 1) // self.degree if left < math.inf else math.inf

    def step(self, rows: Array, j: int, weights: tuple[complex, ...] = (1.0, 0.0, 0.0)) -> None:
        """rows[j] = (weights[0] op + weights[1]) rows[j - 1] + weights[2] rows[j - 2]."""
        x = rows[j - 1, :]
        if self._halfway is not None:
            self.multiply(x, self._halfway, 0)
            x = self._halfway[0, :]
        self.multiply(x, rows, j, weights)

    def multiply(
        self, x: Array, rows: Array, j: int, weights: tuple[complex, ...] = (1.0, 0.0, 0.0)
    ) -> None:
        """One product with A / unit. The first of all must be plain, and x a unit vector."""
        self.budget.used += 1
        scaled = (weights[0] / self.unit, weights[1], weights[2])
        self.space.team.attempt(self._product, x, rows, j, scaled)
        if not self._calibrated:
            self._calibrated = True
            norm = self.space.norm(rows[j, :])
            if not math.isfinite(norm):
                raise NonFiniteProduct
            if not self.space.is_safe(norm):
                self.unit = self.space.power_of_two(norm)
                rows[j, :] /= self.unit
