"""What f tells the dense algorithms: its values at numbers, and at matrices."""

import math
from typing import NamedTuple

import numpy as np

from .._backends.dense import Algebra
from .._types import Array, Host

#: An inverse takes the time of so many products of matrices.
INVERSE_PRODUCTS = 5


class ScalarValues(NamedTuple):
    """At some points, each of which is known only within a radius."""

    values: Host
    #: About the largest |f'| within the radius, and no less than |f[z, w]| for a point w of lower
    #: slope. Not finite where f may be undefined.
    slopes: Host
    #: Those of the values, beyond a few roundings.
    errors: Host | float = 0.0
    #: Where a point has been taken for zero, the error if it is not.
    assumed: Host | None = None


class MatrixValues(NamedTuple):
    values: Array
    #: The factor by which its steps have magnified a rounding error, as squarings do.
    magnification: float


def polynomials(algebra: Algebra, coefficients: Host, X: Array) -> Array:
    """One for each row of coefficients, by Paterson and Stockmeyer: Horner's rule in X^s."""
    (count, length) = coefficients.shape
    s = math.isqrt(length - 1) + 1
    powers = algebra.backend.empty(s, *X.shape)
    powers[0, ...] = algebra.identity
    power = X
    for j in range(1, s):
        powers[j, ...] = power
        power = algebra.product(power, X)
    padded = np.zeros((count, -(-length // s) * s), coefficients.dtype)
    padded[:, :length] = coefficients
    blocks = algebra.combined(padded.reshape(count, -1, s), powers)
    total = blocks[:, -1, ...]
    for j in range(blocks.shape[1] - 2, -1, -1):
        total = algebra.product(total, power)
        total += blocks[:, j, ...]
    return total


def polynomial_products(length: int, count: int = 1) -> int:
    s = math.isqrt(length - 1) + 1
    return s - 1 + count * (-(-length // s) - 1)
