"""The sign, roots, logarithms and powers of dense matrices, by Newton's iteration.

It takes only inverses and products, which every array library has. See Higham, Functions of
Matrices, sections 5.3, 6.3 and 11.5.
"""

import math

import numpy as np

from ..._backends.dense import Algebra
from ..._failure import Cause, Failure
from ..._types import Array
from ..dense import INVERSE_PRODUCTS, MatrixValues, polynomial_products, polynomials
from ..exponential.ode import LinearODE
from ..exponential.squaring import by_squaring, squaring_products

# The steps of the quadratic phase. Each earlier one may double a rounding error.
_FINAL_STEPS = 4
# For a usual condition number, the sign takes about so many steps, and a root these.
_SIGN_STEPS = 10
_ROOT_STEPS = 7
# And the logarithm so many roots.
_USUAL_ROOTS = 3
# Roots are taken until this near to I. Then W = (Y - I) / (Y + I) has a norm of at most 1/3,
_NEAR = 0.5
# and these coefficients of log Y = 2 W (1 + W^2 / 3 + W^4 / 5 + ...) reach rounding.
_ATANH = 2 / np.arange(1, 33, 2)[None, :]

SIGN_PRODUCTS = _SIGN_STEPS * INVERSE_PRODUCTS
ROOT_PRODUCTS = 2 * _ROOT_STEPS * INVERSE_PRODUCTS
LOGARITHM_PRODUCTS = _USUAL_ROOTS * ROOT_PRODUCTS + polynomial_products(_ATANH.size)


def sign(algebra: Algebra, X: Array) -> MatrixValues:
    signs, magnification = _sign_of_blocks(algebra, X[None, ...] / _centre(algebra, X))
    return MatrixValues(signs[0, ...], magnification)


def logarithm(algebra: Algebra, X: Array) -> MatrixValues:
    """By inverse scaling and squaring: log X = log c + 2^k log((X / c)^(2^-k))."""
    identity = algebra.identity
    centre = _centre(algebra, X)
    Y = X / centre
    factor = magnification = 1.0
    while not algebra.norm(Y - identity) <= _NEAR:
        if factor * algebra.eps > 1:
            raise Failure(Cause.MISSED)
        both, own = _roots(algebra, Y)
        Y = both[0, ...]
        factor *= 2
        magnification += factor * own
    W = algebra.product(Y - identity, algebra.inverse(Y + identity))
    series = polynomials(algebra, _ATANH, algebra.product(W, W))[0, ...]
    value = factor * algebra.product(W, series) + math.log(centre) * identity
    return MatrixValues(value, magnification)


def power(algebra: Algebra, X: Array, alpha: float) -> MatrixValues:
    """X^alpha = X^fraction X^whole, where both exponents have the sign of alpha."""
    fraction, whole = math.modf(alpha)
    value, magnification = _fractional_power(algebra, X, fraction)
    square = algebra.inverse(X) if whole < 0 else X
    for i, digit in enumerate(reversed(f"{int(abs(whole)):b}")):
        square = algebra.product(square, square) if i else square
        if digit == "1":
            value = algebra.product(value, square)
    return MatrixValues(value, magnification + abs(whole))


def power_products(alpha: float) -> float:
    fraction, whole = math.modf(alpha)
    of_whole = 2 * math.log2(1 + abs(whole)) + (INVERSE_PRODUCTS if whole < 0 else 0)
    if abs(fraction) in (0, 0.5):
        return of_whole + (ROOT_PRODUCTS if fraction else 0)
    return of_whole + LOGARITHM_PRODUCTS + squaring_products(LinearODE(), 0.0)


def _fractional_power(algebra: Algebra, X: Array, fraction: float) -> MatrixValues:
    if not fraction:
        return MatrixValues(algebra.xp.zeros_like(X) + algebra.identity, 0.0)
    if abs(fraction) == 0.5:
        centre = _centre(algebra, X)
        both, magnification = _roots(algebra, X / centre)
        return MatrixValues(centre**fraction * both[int(fraction < 0), ...], magnification)
    exponent, magnification = logarithm(algebra, X)
    exponent = fraction * exponent
    value, squared = by_squaring(LinearODE(), algebra, exponent, algebra.norm(exponent))
    return MatrixValues(value, magnification + squared)


def _centre(algebra: Algebra, X: Array) -> float:
    """About the geometric mean of the least and the largest modulus of an eigenvalue."""
    inverse_norm = algebra.norm(algebra.inverse(X))
    centre = math.sqrt(algebra.norm(X)) / math.sqrt(inverse_norm or math.nan)
    if not 0 < centre < math.inf:
        raise Failure(Cause.MISSED)
    return centre


def _roots(algebra: Algebra, X: Array) -> MatrixValues:
    """X^(1/2) and X^(-1/2), the blocks of the sign of [[0, X], [I, 0]] (Denman and Beavers)."""
    return _sign_of_blocks(algebra, algebra.stacked([X, algebra.identity]))


def _sign_of_blocks(algebra: Algebra, S: Array) -> MatrixValues:
    """S <- (S + S^-1) / 2, for the matrix with these one or two blocks on its antidiagonal.

    A step doubles an eigenvalue's distance from the imaginary axis. So by the limit on the steps,
    one that rounding alone has moved off the axis cannot converge.
    """
    for steps in range(1, _FINAL_STEPS - round(math.log2(algebra.eps) / 2)):
        inverse = algebra.xp.flip(algebra.inverse(S), axis=0)
        change = (inverse - S) / 2
        size = algebra.norm(change)
        S = (S + inverse) / 2
        # The next change would be this one squared, over 2 S.
        if size < 1 and size**2 * algebra.norm(inverse) <= algebra.eps * algebra.norm(S):
            return MatrixValues(S, 2.0 ** max(steps - _FINAL_STEPS, 0))
        if not size < math.inf:
            break
    raise Failure(Cause.MISSED)
