"""The functions that take a parameter, and how any f becomes a `MatrixFunction`."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._checks import check_integer, check_real
from .callables.function import CallableFunction
from .exponential.function import phi
from .function import MatrixFunction
from .names import NAMES
from .resolvent import logarithm, powers, sign, stieltjes  # noqa: F401 - each enters its NAMES

# 1 / k! underflows from here on.
_MAX_PHI = 170
# A cycle's work grows with the square of a pole's order.
_LEAST_POWER = -1000


@dataclass(frozen=True)
class Power:
    """The principal power z ** alpha.

    Parameters
    ----------
    alpha : float
        Any real exponent. Unless it is an integer, b must not excite an eigenvalue on the negative
        real axis. Zero eigenvalues are allowed for ``alpha > 0``.

    Examples
    --------
    >>> import numpy as np, xsketch
    >>> xsketch.funm_multiply(xsketch.Power(1 / 3), np.diag([8.0, 27.0]), [1, 1]).x.round(6)
    array([2., 3.])
    """

    alpha: float

    def __post_init__(self) -> None:
        check_real("alpha", self.alpha, -math.inf)


@dataclass(frozen=True)
class Phi:
    """The function phi_k(z) = sum of z**j / (j + k)! of exponential integrators.

    Parameters
    ----------
    k : int
        The order, 0 or more. ``Phi(0)`` is the exponential and ``Phi(1)`` is (exp(z) - 1) / z.

    Examples
    --------
    >>> import numpy as np, xsketch
    >>> xsketch.funm_multiply(xsketch.Phi(1), np.diag([0.0, -1.0]), [1, 1]).x.round(6)
    array([1.      , 0.632121])
    """

    k: int

    def __post_init__(self) -> None:
        check_integer("k", self.k, 0)


@dataclass(frozen=True)
class Stieltjes:
    """The function f(z) = integral of density(s) / (z + s) over s from `start` to infinity.

    Parameters
    ----------
    density : callable
        Maps a NumPy array of s, or else one float, to the density. It must be smooth for
        s > start, and may have an integrable singularity at `start`.
    start : float
        The lower end. b must not excite a real eigenvalue at or below ``-start``.

    Examples
    --------
    The density 1 / s from 1 on gives log(1 + z) / z:

    >>> import numpy as np, xsketch
    >>> f = xsketch.Stieltjes(lambda s: 1 / s, start=1.0)
    >>> xsketch.funm_multiply(f, np.diag([1.0, 3.0]), [1, 1]).x.round(6)
    array([0.693147, 0.462098])
    """

    density: Callable[[Any], Any]
    start: float = 0.0

    def __post_init__(self) -> None:
        if not callable(self.density):
            raise TypeError(f"density must be a callable s -> density(s), not {self.density!r}.")
        check_real("start", self.start, -math.inf)


def resolve(f: Any) -> MatrixFunction:
    if isinstance(f, MatrixFunction):
        return f
    choices = f"{', '.join(map(repr, sorted(NAMES)))}, Power(alpha), Phi(k), Stieltjes(density)"
    if isinstance(f, str):
        if f not in NAMES:
            raise ValueError(f"f = {f!r} is unknown. Choose from {choices}, or pass a callable.")
        return NAMES[f]
    if isinstance(f, Power):
        if f.alpha < _LEAST_POWER:
            raise ValueError(
                f"f = {f} is beyond the limit alpha = {_LEAST_POWER}; apply a smaller one in turns."
            )
        return powers.power(float(f.alpha))
    if isinstance(f, Phi):
        if f.k > _MAX_PHI:
            raise ValueError(
                f"f = {f} is beyond the limit k = {_MAX_PHI}: its size, about 1 / k!, underflows."
            )
        return phi(int(f.k))
    if isinstance(f, Stieltjes):
        return stieltjes.StieltjesFunction(f.density, f.start)
    if isinstance(f, type | numbers.Number) or not callable(f):
        raise TypeError(f"f must be one of {choices}, or a callable on dense matrices, not {f!r}.")
    if hasattr(f, "nin") and hasattr(f, "nout"):
        raise TypeError(
            f"f = {f!r} acts entry by entry, so it is no matrix function. Choose from {choices}, "
            "or pass one such as scipy.linalg.expm."
        )
    return CallableFunction(f)
