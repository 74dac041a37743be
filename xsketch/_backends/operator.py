"""The operator whose Krylov space is built: A or its square, scaled into a safe range."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from .._types import Array
from .generic import Product, Weights
from .space import Space

# A faster form of A may take this share of the memory.
_COPY_SHARE = 0.15


@dataclass
class Budget:
    """Products with A and solves: how many a call has used, and may use."""

    limit: float
    used: int = 0
    #: If each product here is one with a block: the call's budget, and the block's width.
    whole: "Budget | None" = None
    width: int = 1
    #: Those among `used`.
    solves: int = 0

    def spend(self, products: int) -> None:
        self.used += products
        if self.whole:
            self.whole.spend(products * self.width)

    def limited_to(self, products: float) -> "Budget":
        """A part of what is left."""
        return Budget(min(self.left, products), 0, self)

    @property
    def left(self) -> float:
        return self.limit - self.used

    @property
    def left_to_call(self) -> float:
        """Beyond the limit of this part."""
        return self.whole.left_to_call / self.width if self.whole else self.left

    @property
    def products(self) -> int:
        return self.used - self.solves


class NonFiniteProduct(ValueError):
    def __init__(self, *_: object) -> None:
        super().__init__(
            "A product with A holds NaN or Inf. Check the entries of A, or what the operator "
            "returns. If A is near the end of the floating-point range, scale it down."
        )


@dataclass
class Operator:
    """(A / scale) ** degree, where `scale` is a power of two found by the first product."""

    space: Space
    product: Product
    budget: Budget
    #: Multiplications for each entry of a product with A, on the rank that has most.
    row_work: float
    #: Vectors that the device can hold.
    capacity: float
    #: The product with a block of so many columns; see `Backend.product`.
    block_product: Callable[[int], Product]
    degree: int = 1
    #: Its norm is known to be moderate, so its scale is 1.
    is_scaled: bool = False
    #: The memory that a faster form of A may take.
    spare_bytes: float = 0.0
    #: Its products are those of BLAS.
    is_dense: bool = False
    #: The share of its entries that miss the cache, as in a graph whose nodes are in no order.
    scattered_share: float = 0.0

    def __post_init__(self) -> None:
        self.scale = 1.0
        self._calibrated = self.is_scaled
        self._halfway = self.space.backend.zeros(1, self.space.length) if self.degree == 2 else None

    def fresh(self, degree: int = 1) -> "Operator":
        """A copy that has yet to find its scale."""
        return replace(self, degree=degree)

    def stacked(self, width: int) -> "Operator":
        """A on each of so many columns, which `Space.stacked` takes for one vector."""
        if width == 1:
            return self
        budget = Budget(self.budget.left // width, 0, self.budget, width)
        return replace(
            self,
            space=self.space.stacked(width),
            product=self.block_product(width),
            budget=budget,
            capacity=self.capacity / width,
        )

    def balanced(self, scales: Array) -> "Operator":
        """diag(scales)^-1 A diag(scales), which is never formed."""
        backend = self.space.backend
        image = self.space.backend.zeros(1, self.space.length)

        def apply(x: Array, rows: Array, j: int, weights: tuple[complex, complex, complex]) -> None:
            self.product(x * scales, image, 0, (1.0, 0.0, 0.0))
            backend.recur(image[0, :] / scales, rows, j, weights)

        return replace(self, product=apply)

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

    def steps(self, rows: Array, j: int, weights: Sequence[Weights]) -> None:
        """A `step` for each of the weights, from row j on. A backend may fuse them."""
        if self.degree == 1 and self._calibrated:
            self.budget.spend(len(weights))
            scaled = [(alpha / self.scale, beta, gamma) for alpha, beta, gamma in weights]
            self.space.backend.steps(self.space.comm.guarding(self.product), rows, j, scaled)
            return
        for k, own in enumerate(weights, j):
            self.step(rows, k, own)

    def allow_copy(self) -> None:
        itemsize = self.space.backend.dtype.itemsize
        self.spare_bytes = _COPY_SHARE * self.capacity * itemsize * self.space.longest

    def expect(self, products: float) -> None:
        """So many are likely to come, and may repay storing A in a faster form."""
        self.space.backend.expect(self.product, products, self.spare_bytes)

    def multiply(
        self, x: Array, rows: Array, j: int, weights: tuple[complex, ...] = (1.0, 0.0, 0.0)
    ) -> None:
        """One product with A / scale. The first of all must be plain, and x a unit vector."""
        self.budget.spend(1)
        scaled = (weights[0] / self.scale, weights[1], weights[2])
        self.space.comm.guarded(self.product, x, rows, j, scaled)
        if not self._calibrated:
            self._calibrated = True
            norm = self.space.norm(rows[j, :])
            if not math.isfinite(norm):
                raise NonFiniteProduct
            if not self.space.is_safe(norm):
                self.scale = self.space.power_of_two(norm)
                rows[j, :] /= self.scale

    def image(self, x: Array) -> Array:
        """A x / scale, as a new vector."""
        row = self.space.backend.zeros(1, self.space.length)
        self.multiply(x, row, 0)
        return row[0, :]

    def is_beyond_range(self, seed: int) -> bool:
        """Whether A is finite, but so far above its first product that squares overflow."""
        space = self.space
        if self.budget.left < 1:
            return False
        norm = space.norm(self.image(space.random_vector(seed) / math.sqrt(space.size)))
        return bool(space.safe_magnitude < norm < math.inf)
