"""The terms in which a function states its derivatives. `_gradient` evaluates them.

The derivative of g^T f(tA) b in A is a sum of outer products (l(tA^T) g) (r(tA) b)^T, for any way
to write the divided difference f[z, w] as a sum of products l(z) r(w).
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

#: A `MatrixFunction`, whose methods return these terms; or None for the constant 1.
Factor: TypeAlias = Any


class Multiple(NamedTuple):
    """weight h(tA), or weight h(tA) A."""

    weight: complex
    h: Factor
    has_product: bool = False


class OuterProduct(NamedTuple):
    weight: complex
    left: Factor
    right: Factor
    #: As z tends to zero, the two grow like z to the minus these.
    steepness: tuple[float, float] = (0.0, 0.0)


class TimeIntegral(NamedTuple):
    """weight times the integral of left((1 - r) z) r^order right(r w) over r in (0, 1)."""

    weight: complex
    left: Factor
    right: Factor
    order: int = 0


@dataclass(frozen=True)
class Kernel:
    """The density s^(rise - 1) of an integral whose two resolvents have `degree` powers in all."""

    rise: float
    degree: int = 2
    #: A `StieltjesFunction`, whose density multiplies that power and whose start is added to t A.
    stieltjes: Factor = None

    @property
    def fall(self) -> float:
        """The integrand in log s falls like s to the minus this."""
        return self.degree - self.rise

    @property
    def start(self) -> float:
        return self.stieltjes.start if self.stieltjes else 0.0


class ShiftIntegral(NamedTuple):
    """weight times the kernel's integral of (z + s)^-i (w + s)^-j, summed over i + j = degree."""

    weight: complex
    kernel: Kernel
    #: z and w stand for this times A, or times A^2 if `is_squared`.
    t: complex
    is_squared: bool = False
    #: Both sides start from their product with A.
    has_products: bool = False
    #: The left side starts from this function of tA^T.
    left: Factor = None
    #: If not 0, f itself is this times the kernel's integral of 1 / (z + s).
    value_weight: complex = 0.0


FrechetTerm: TypeAlias = OuterProduct | TimeIntegral | ShiftIntegral
