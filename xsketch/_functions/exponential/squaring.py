"""The exponential family of dense matrices, by scaling and squaring Taylor's series."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..._backends.dense import Algebra
from ..._types import Array, Host
from ..dense import MatrixValues, polynomial_products, polynomials
from .ode import LinearODE


class Truncation(NamedTuple):
    terms: int
    #: Up to this norm, the terms that are left out are below the rounding of a double.
    radius: float


#: Each further product is worth more as a squaring (Al-Mohy and Higham, SISC 33, 2011, Table 3.1).
CHEAPEST = Truncation(20, 1.25)
# Beyond so many squarings no digit is left.
_MOST_SQUARINGS = 60


def squarings_for(radius: float, truncation: Truncation = CHEAPEST) -> int:
    scaled = min(max(radius / truncation.radius, 1.0), 2.0**_MOST_SQUARINGS)
    return math.ceil(math.log2(scaled))


def squaring_products(ode: LinearODE, radius: float, truncation: Truncation = CHEAPEST) -> int:
    count = ode.width + ode.order
    each = 3 if ode.is_wave else count
    return polynomial_products(truncation.terms, count) + each * squarings_for(radius, truncation)


def by_squaring(
    ode: LinearODE, algebra: Algebra, X: Array, radius: float, truncation: Truncation = CHEAPEST
) -> MatrixValues:
    """For matrices whose high powers are bounded by those of the radius."""
    squarings = squarings_for(radius, truncation)
    functions = polynomials(algebra, _taylor(ode, truncation.terms), X * 0.5**squarings)
    double = _double_angle if ode.is_wave else _double_phi if ode.order else _square
    for _ in range(squarings):
        functions = double(algebra, functions)
    value = functions[ode.component + ode.order, ...]
    return MatrixValues(value / float(math.factorial(ode.order)), 2.0**squarings)


@functools.cache
def _taylor(ode: LinearODE, terms: int) -> Host:
    """The coefficients of cos and sin; or of p_j = j! phi_j, for each j up to the order."""
    rows = [
        [math.factorial(j) / math.factorial(n + j) for n in range(terms)]
        for j in range(ode.order + 1)
    ]
    if not ode.is_wave:
        return np.array(rows)
    turns = 1j ** (np.arange(terms) % 4)
    return np.array([turns.real, turns.imag]).round() * rows


def _square(algebra: Algebra, exponential: Array) -> Array:
    return algebra.product(exponential, exponential)


def _double_angle(algebra: Algebra, waves: Array) -> Array:
    cosine = waves[0, ...]
    sine = waves[1, ...]
    doubled = algebra.product(waves, cosine)
    doubled[0, ...] -= algebra.product(sine, sine)
    doubled[1, ...] *= 2
    return doubled


def _double_phi(algebra: Algebra, p: Array) -> Array:
    """p_k(2z) = (exp(z) p_k(z) + the sum over j from 1 to k of binomial(k, j) p_j(z)) / 2^k."""
    terms = algebra.xp.concat([algebra.product(p, p[0, ...]), p])
    return algebra.combined(_doubling_weights(p.shape[0]), terms)


@functools.cache
def _doubling_weights(count: int) -> Host:
    binomials = [[float(math.comb(k, j)) if j else 0.0 for j in range(count)] for k in range(count)]
    return np.hstack([np.identity(count), binomials]) / 2.0 ** np.arange(count)[:, None]
