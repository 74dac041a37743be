"""SciPy's two signatures and return values, on NumPy and CuPy alike.

Unlike SciPy's, these warn with `ConvergenceWarning` when the result is not accurate.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from array_api_compat import array_namespace

from ._api.multiply import funm_multiply
from ._api.small_entries import exponential_action
from ._backends import choice
from ._backends.generic import floating_type
from ._checks import check_real
from ._problem.methods import Arnoldi
from ._result import ConvergenceWarning, Result, Status
from ._types import Array, Host

__all__ = ["expm_multiply", "funm_multiply_krylov"]

# Where x is far larger than b, more digits than these are not sought.
_NEAR_ROUNDING = 1e-12
# Below about so many roundings, a call would settle for a bound instead of trying fallbacks.
_LEAST_ROUNDINGS = 4
# A named function has a far cheaper error estimate than a callable.
_BY_NAME = {
    name: getattr(scipy.linalg, f"{name}m") for name in ("exp", "cos", "sin", "sqrt", "log", "sign")
}
# Its short cycles and its checks may take this many times the products of a callable's chain.
_MORE_BY_NAME = 2


def funm_multiply_krylov(
    f: Callable[[Host], Any],
    A: Any,
    b: Array,
    *,
    assume_a: str = "general",
    t: complex = 1.0,
    atol: float = 0.0,
    rtol: float = 1e-6,
    restart_every_m: int | None = None,
    max_restarts: int = 20,
) -> Array:
    """Compute f(tA) b, as `scipy.sparse.linalg.funm_multiply_krylov` does.

    Parameters
    ----------
    f : callable
        Maps a dense matrix to its matrix function. The functions of `funm_multiply` work too,
        and stand in for those of `scipy.linalg`.
    A : sparse matrix, array or LinearOperator
    b : array, shape (N,)
    assume_a : {"general", "gen", "hermitian", "her"}
        Checked, but not needed: both kinds take the same path.
    t : complex
    atol, rtol : float
        As in SciPy, the error should be at most ``max(rtol |b|, atol)``. SciPy tests its last
        update and so tends to be more accurate than that; this aims 100 times lower to match.
        Where the result is far larger than b, it stops at about twelve digits of the result.
    restart_every_m : int, optional
        The length of `Arnoldi` cycles. The default is `Auto`.
    max_restarts : int
        The budget is this many cycles' products, with 20 in a cycle by default. Under `Auto`,
        a function of `scipy.linalg` may take twice as many.

    Returns
    -------
    array

    See Also
    --------
    xsketch.funm_multiply : Faster for a named function, and tells how the run went.

    Examples
    --------
    >>> import numpy as np, scipy.linalg, xsketch.compat
    >>> xsketch.compat.funm_multiply_krylov(scipy.linalg.sqrtm, np.diag([4.0, 9.0]), np.ones(2))
    array([2., 3.])
    """
    if assume_a not in ("general", "gen", "hermitian", "her"):
        raise ValueError(f"assume_a = {assume_a!r} is not a recognized matrix structure.")
    b = choice.as_array(b)
    if b.ndim != 1:
        raise ValueError("argument 'b' must be a 1D array.")
    m = 20 if restart_every_m is None else int(restart_every_m)
    for name, value in (("restart_every_m", m), ("max_restarts", int(max_restarts))):
        if value <= 0:
            raise ValueError(f"argument '{name}' must be positive.")
    check_real("rtol", rtol, 0)
    check_real("atol", atol, 0)
    b_norm = _norm(b)
    allowed = max(rtol * b_norm, atol) if np.isfinite(b_norm) else 0.0
    known = next((name for name, own in _BY_NAME.items() if f is own), None)
    cycle = _MORE_BY_NAME * m if known and restart_every_m is None else m
    solve = functools.partial(
        funm_multiply,
        A=A,
        b=b,
        t=t,
        method=None if restart_every_m is None else Arnoldi(m),
        rtol=max(min(rtol / 100, _NEAR_ROUNDING), _LEAST_ROUNDINGS * _eps(b)),
        atol=allowed / 100,
        max_matvecs=cycle * int(max_restarts),
        on_failure="ignore",
    )
    result = solve(known or f)
    if known and result.status is Status.UNDEFINED:  # on the cut, SciPy's turn complex
        result = solve(f)
    _warn_if_short(result, allowed)
    return result.x


def expm_multiply(
    A: Any,
    B: Array,
    start: complex | None = None,
    stop: complex | None = None,
    num: int | None = None,
    endpoint: bool | None = None,
    traceA: complex | None = None,  # noqa: ARG001
) -> Array:
    """Compute exp(A) B to full precision, as `scipy.sparse.linalg.expm_multiply` does.

    The run goes on until rounding errors dominate. It warns if they cost half the digits. Entries
    far below their column's largest keep their own digits, as SciPy's do. If B and the entries of A
    off its diagonal are non-negative, so is the result.

    Parameters
    ----------
    A : sparse matrix, array or LinearOperator
        No adjoint is needed.
    B : array or sparse matrix, shape (N,) or (N, k)
        A sparse B is made dense. As in SciPy, a single time then gives a sparse result.
    start, stop, num, endpoint : optional
        With any of them, exp(tA) B is returned for each t of `numpy.linspace`, on a first axis.
    traceA : complex, optional
        Not needed: the methods find their own shift.

    Returns
    -------
    array

    See Also
    --------
    xsketch.funm_multiply : Faster, where accuracy in norm is enough.

    Notes
    -----
    A non-negative problem is summed without a negative term [1]_, so its small entries keep their
    digits.

    References
    ----------
    .. [1] J. Xue and Q. Ye, Computing exponentials of essentially non-negative matrices entrywise
       to high relative accuracy, Math. Comp. 82, 2013.

    Examples
    --------
    >>> import numpy as np, xsketch.compat
    >>> xsketch.compat.expm_multiply(np.diag([0.0, 1.0]), np.ones(2), start=0, stop=1, num=2)
    array([[1.        , 1.        ],
           [1.        , 2.71828183]])
    """
    grid: dict[str, Any] = {"start": start, "stop": stop, "num": num, "endpoint": endpoint}
    grid = {name: value for name, value in grid.items() if value is not None}
    is_sparse = hasattr(B, "toarray")
    with choice.working_on(B):
        b = choice.as_array(B.toarray() if is_sparse else B)
    x, result = exponential_action(A, b, np.linspace(**grid) if grid else np.array(1.0))
    if result:
        _warn_if_short(result)
    with choice.working_on(b):
        return type(B)(x) if is_sparse and not grid else x


def _warn_if_short(result: Result, allowed: float | None = None) -> None:
    """Of full precision, and of this absolute error."""
    eps = _eps(result.x)
    rounding_only = result.status is Status.UNREACHABLE and result.error_estimate < eps**0.5
    if result.converged or rounding_only:
        return
    if allowed is None or not result.error_estimate * _norm(result.x) <= allowed:
        advice = "Options named here are those of xsketch.funm_multiply."
        warnings.warn(f"{result.message} {advice}", ConvergenceWarning, stacklevel=3)


def _eps(vector: Array) -> float:
    return float(np.finfo(floating_type(vector.dtype, "b")).eps)


def _norm(vector: Array) -> float:
    xp = array_namespace(vector)
    with choice.working_on(vector):
        wide = xp.abs(xp.astype(vector, getattr(xp, floating_type(vector.dtype, "b").name)))
        peak = float(xp.max(wide)) if wide.shape[0] else 0.0
        return peak * float(xp.linalg.vector_norm(wide / peak)) if 0 < peak < np.inf else peak
