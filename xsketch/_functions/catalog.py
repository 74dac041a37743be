"""The functions that take a parameter, and how any f becomes a `MatrixFunction`."""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import check_integer, check_real
from .callables.function import CallableFunction
from .exponential.function import phi
from .function import MatrixFunction
from .lists import listed
from .names import NAMES
from .pointwise.function import ScalarFunction, with_wide_values
from .resolvent import logarithm, powers, sign, stieltjes  # noqa: F401 - each enters its NAMES
from .shifted.function import Resolvents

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

    See Also
    --------
    Stieltjes, Resolvent

    Notes
    -----
    A positive power starts from a product with A, so A may be singular. A whole negative one is
    usually a sparse direct solve.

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

    See Also
    --------
    phi_multiply : A sum of several, in one run.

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

    See Also
    --------
    Scalar : Any function, by its values.

    Notes
    -----
    Restarts cost the same in every cycle for such an f, since it is an integral of resolvents [1]_.

    References
    ----------
    .. [1] S. Güttel, J. Liu and L. Nyman, Sketch-and-restart: randomized sketching in
       quadrature-based restarting for matrix functions.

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


@dataclass(frozen=True)
class Scalar:
    """The matrix function of a scalar function g.

    Parameters
    ----------
    g : callable
        Maps a NumPy array of points to its values there, as `numpy.tanh` does. Where tA is
        Hermitian it gets real points, and need only be continuous at the eigenvalues. Otherwise it
        gets complex points, and must be analytic around the spectrum; that includes M^-1 A for a
        mass matrix. It is also called between and beyond the eigenvalues, where it may return NaN.

    See Also
    --------
    Resolvent, Stieltjes : Faster for the functions that they can express.

    Notes
    -----
    g is sampled at 32,768 points across the spectrum. A feature that lies wholly between two of
    them, and so is narrower than about 1/10,000 of the spectrum's width, can go unseen.

    Examples
    --------
    The Fermi function at the temperature 0.1:

    >>> import numpy as np, xsketch
    >>> fermi = xsketch.Scalar(lambda x: (1 - np.tanh(x / 0.2)) / 2)
    >>> xsketch.funm_multiply(fermi, np.diag([-2.0, 0.0, 2.0]), [1, 1, 1]).x.round(6)
    array([1. , 0.5, 0. ])
    """

    g: Callable[[Any], Any]

    def __post_init__(self) -> None:
        if not callable(self.g):
            raise TypeError(f"g must be a callable on arrays of points, not {self.g!r}.")


@dataclass(frozen=True)
class Resolvent:
    """The function f(x) = 1 / (z - x), so that the result is (zI - tA)^-1 b.

    Parameters
    ----------
    z : complex or sequence of complex
        A sequence counts as the list of its resolvents, and gives `x` a first axis. All share one
        Krylov space, unless factorising for each is cheaper.

    See Also
    --------
    funm_form : A Green's function, without a vector for each z.

    Notes
    -----
    A z on the spectrum raises `ConvergenceError`, whose ``result`` still holds the other results.
    With a mass matrix the result is (zM - tA)^-1 M b, so for a load F pass b = M^-1 F.

    Examples
    --------
    >>> import numpy as np, xsketch
    >>> xsketch.funm_multiply(xsketch.Resolvent([0, 3]), np.diag([1.0, 2.0]), [1, 1]).x.round(6)
    array([[-1. , -0.5],
           [ 0.5,  1. ]])
    """

    z: complex | Sequence[complex]

    def __post_init__(self) -> None:
        z = np.asarray(self.z.tolist() if hasattr(self.z, "tolist") else self.z)
        if z.dtype.kind not in "iufc":
            raise TypeError(f"z must be a number or a sequence of numbers, not {self.z!r}.")
        if z.ndim > 1 or not np.isfinite(z).all():
            raise ValueError(
                f"z must be a finite number or a flat sequence of them, not {self.z!r}."
            )
        z = z + 0.0
        object.__setattr__(self, "z", tuple(z.tolist()) if z.ndim else z.item())


def resolve_all(f: Any, times: int) -> tuple[MatrixFunction, tuple[int, ...]]:
    """With so many outputs for each function; and the axis that a list adds to x."""
    if isinstance(f, Resolvent):
        return Resolvents(tuple(np.repeat(f.z, times).tolist())), np.shape(f.z)
    if not isinstance(f, list | tuple):
        return resolve(f), ()
    if any(resolve_all(item, 1)[1] for item in f):
        raise TypeError(
            "A list of functions cannot hold another list, or a Resolvent with a sequence of z. "
            "Write it flat, as in [f, *map(Resolvent, z)]."
        )
    return listed([each for item in f for each in [resolve_all(item, 1)[0]] * times]), (len(f),)


def resolve(f: Any) -> MatrixFunction:
    if isinstance(f, MatrixFunction):
        return f
    if isinstance(f, Scalar):
        return ScalarFunction(with_wide_values(f.g))
    objects = "Power(alpha), Phi(k), Stieltjes(density), Resolvent(z), Scalar(g)"
    choices = f"{', '.join(map(repr, sorted(NAMES)))}, {objects}"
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
            f"f = {f!r} acts entry by entry, so it is no matrix function. Pass Scalar(f) for the "
            "matrix function with these values, or one such as scipy.linalg.expm."
        )
    return CallableFunction(f)
